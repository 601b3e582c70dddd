"""Writes one function in LLVM's language, and compiles it for this processor."""

import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from llvmlite import binding, ir

Value = Any

INTEGER, DOUBLE, VOID = ir.IntType(64), ir.DoubleType(), ir.VoidType()
NUMBERS = DOUBLE.as_pointer()
# Every pass takes the list of its operands' addresses, and the number of a lane of its work.
PASS = ir.FunctionType(VOID, [NUMBERS.as_pointer(), INTEGER])

_lock = threading.Lock()
# Machine code lives only as long as the engine that made it.
_engines: list[Any] = []


def integer(value: int) -> Value:
    return ir.Constant(INTEGER, value)


class Function(ir.IRBuilder):
    def __init__(self, signature: Any = PASS) -> None:
        super().__init__(ir.Function(ir.Module(), signature, "entry").append_basic_block())
        self.arguments = self.function.args

    def at(self, pointer: Value, index: Value | int) -> Value:
        return self.gep(pointer, [integer(index) if isinstance(index, int) else index])

    def read(self, pointer: Value, index: Value | int) -> Value:
        return self.load(self.at(pointer, index))

    def read_integer(self, numbers: Value, index: int) -> Value:
        return self.fptosi(self.read(numbers, index), INTEGER)

    def operand(self, index: int) -> Value:
        return self.read(self.arguments[0], index)

    def below(self, a: Value, b: Value) -> Value:
        return self.icmp_signed("<", a, b)

    def call_by_name(self, name: str, arguments: Sequence[Value], result: Any = None) -> Value:
        """A function of LLVM or the C library. By default its result is like its arguments."""
        if name not in self.module.globals:
            types = [argument.type for argument in arguments]
            ir.Function(self.module, ir.FunctionType(result or types[0], types), name)
        return self.call(self.module.globals[name], arguments)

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
