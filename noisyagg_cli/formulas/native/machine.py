"""Writes one function in LLVM's language, and compiles it for this processor."""

import os
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from llvmlite import binding, ir

from noisyagg_cli.errors import ComputationError

Value = Any

INTEGER, DOUBLE, VOID = ir.IntType(64), ir.DoubleType(), ir.VoidType()
# LLVM's pointers are opaque: each access, and not the pointer, states the type of its element.
POINTER = ir.PointerType()
# Every pass takes the list of its operands' addresses, and the number of a lane of its work.
PASS = ir.FunctionType(VOID, [POINTER, INTEGER])

_lock = threading.Lock()
# Machine code lives only as long as the engine that made it.
_engines: list[Any] = []


def integer(value: int) -> Value:
    return ir.Constant(INTEGER, value)


def require_executable_memory() -> None:
    """Raise if the system forbids code compiled at run time, which would crash when called."""
    try:
        binding.check_jit_execution()
    except OSError as error:
        raise ComputationError(
            "Particles are stepped by code that is compiled at run time, but this process is "
            f"refused executable memory ({os.strerror(error.errno or 0)}). Run it without that "
            "restriction, which may come from systemd's MemoryDenyWriteExecute or from SELinux. "
            "The other commands need no such memory."
        ) from None


class _Callee(ir.FormattedConstant):
    """A pointer to a function with its signature, which llvmlite needs for an indirect call."""

    def __init__(self, pointer: Value, signature: Any) -> None:
        super().__init__(POINTER, pointer.get_reference())
        self.function_type = signature


class Function(ir.IRBuilder):
    def __init__(self, signature: Any = PASS) -> None:
        super().__init__(ir.Function(ir.Module(), signature, "entry").append_basic_block())
        self.arguments = self.function.args

    def at(self, pointer: Value, index: Value | int, element: Any = DOUBLE) -> Value:
        """The address of an element of an array."""
        offset = integer(index) if isinstance(index, int) else index
        return self.gep(pointer, [offset], source_etype=element)

    def read(self, pointer: Value, index: Value | int, element: Any = DOUBLE) -> Value:
        return self.load(self.at(pointer, index, element), typ=element)

    def read_integer(self, numbers: Value, index: int) -> Value:
        """A whole number that is stored as a float."""
        return self.fptosi(self.read(numbers, index), INTEGER)

    def operand(self, index: int) -> Value:
        return self.read(self.arguments[0], index, POINTER)

    def below(self, a: Value, b: Value) -> Value:
        return self.icmp_signed("<", a, b)

    def call_by_name(self, name: str, arguments: Sequence[Value], result: Any = None) -> Value:
        """A function of LLVM or the C library. By default its result is like its arguments."""
        if name not in self.module.globals:
            types = [argument.type for argument in arguments]
            ir.Function(self.module, ir.FunctionType(result or types[0], types), name)
        return self.call(self.module.globals[name], arguments)

    def call_address(self, address: Value, arguments: Sequence[Value]) -> None:
        """Call the function at an integer address, which returns nothing."""
        signature = ir.FunctionType(VOID, [argument.type for argument in arguments])
        self.call(_Callee(self.inttoptr(address, POINTER), signature), arguments)

    def repeat(
        self,
        first: Sequence[Value],
        goes_on: Callable[..., Value],
        body: Callable[..., Sequence[Value]],
    ) -> list[Value]:
        """A while loop. `body` takes the carried values to the next ones; the last are returned."""
        before = self.block
        head, inside, after = (self.append_basic_block() for _ in range(3))
        self.branch(head)
        self.position_at_end(head)
        carried = [self.phi(value.type) for value in first]
        self.cbranch(goes_on(*carried), inside, after)
        self.position_at_end(inside)
        for value, start, following in zip(carried, first, body(*carried), strict=True):
            value.add_incoming(start, before)
            value.add_incoming(following, self.block)
        self.branch(head)
        self.position_at_end(after)
        return carried

    def for_range(
        self, start: Value, stop: Value, step: Value, body: Callable[..., Any], *first: Value
    ) -> list[Value]:
        """`body` takes the index and any carried values. Returns the last index, and those."""

        def advance(index: Value, *carried: Value) -> list[Value]:
            following = body(index, *carried) or ()
            return [self.add(index, step), *following]

        return self.repeat([start, *first], lambda index, *_: self.below(index, stop), advance)

    def compile(self) -> int:
        """The address of the finished function."""
        self.ret_void()
        with _lock:
            target, processor, features = _host()
            machine = target.create_target_machine(processor, features, opt=2, jit=True)
            module = binding.parse_assembly(str(self.module), binding.create_context())
            module.verify()
            engine = binding.create_mcjit_compiler(module, machine)
            engine.finalize_object()
            _engines.append(engine)
            return int(engine.get_function_address("entry"))


@cache
def _host() -> tuple[Any, str, str]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not tell
        features = ""
    target = binding.Target.from_triple(binding.get_process_triple())
    return target, binding.get_host_cpu_name(), features
