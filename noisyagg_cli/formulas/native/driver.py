"""The machine code that calls a program's passes, for each step of each run.

A table lists the passes that come before the steps, those of a step, and those after the steps.
Each of the three lists starts with its length. A pass is its address, its numbers of operands and
of lanes, and for each operand an array and an offset in bytes. An array is its address, and its
strides along the steps and the runs. A run halts once the first number of the first array is not 0.
"""

import ctypes
from collections.abc import Callable
from functools import cache

from llvmlite import ir

from noisyagg_cli.formulas.native.board import share
from noisyagg_cli.formulas.native.machine import (
    DOUBLE,
    INTEGER,
    POINTER,
    VOID,
    Function,
    Value,
    integer,
)

_ZERO, _ONE = integer(0), integer(1)


class _Driver(Function):
    """A function of a table, the arrays, a board, the most operands of a pass, and two counts."""

    def __init__(self) -> None:
        super().__init__(ir.FunctionType(VOID, [POINTER] * 3 + [INTEGER] * 3))
        self.table, self._arrays, self._board, most, *self.counts = self.arguments
        self._operands = self.alloca(POINTER, most)
        self._operands.type = POINTER  # older llvmlite makes it a typed pointer, which is invalid
        self.halt = self.inttoptr(self._entry(self._arrays, 0), POINTER)

    def _entry(self, table: Value, index: int) -> Value:
        return self.read(table, index, INTEGER)

    def next_list(self, passes: Value) -> Value:
        return self.at(passes, self._entry(passes, 0), INTEGER)

    def goes_on(self, index: Value, end: Value) -> Value:
        running = self.fcmp_ordered("==", self.read(self.halt, 0), DOUBLE(0))
        return self.and_(self.below(index, end), running)

    def call_list(self, passes: Value, step: Value, run: Value) -> None:
        end = self._entry(passes, 0)
        self.repeat(
            [_ONE],
            lambda at: self.goes_on(at, end),
            lambda at: [self.add(at, self._call_pass(self.at(passes, at, INTEGER), step, run))],
        )

    def _call_pass(self, entry: Value, step: Value, run: Value) -> Value:
        """Write the call of the pass at `entry`, and return its length in the table."""
        task, count, lanes = (self._entry(entry, index) for index in range(3))

        def place(index: Value) -> Value:
            return self.add(self.mul(index, integer(2)), integer(3))

        def locate(index: Value) -> None:
            operand = self.at(entry, place(index), INTEGER)
            array = self.at(self._arrays, self.mul(self._entry(operand, 0), integer(3)), INTEGER)
            address = self.add(self._entry(array, 0), self._entry(operand, 1))
            for column, number in ((1, step), (2, run)):
                address = self.add(address, self.mul(self._entry(array, column), number))
            self.store(self.inttoptr(address, POINTER), self.at(self._operands, index, POINTER))

        self.for_range(_ZERO, count, _ONE, locate)
        with self.if_else(self.below(_ONE, lanes)) as (several, single):
            with several:
                share(self, self._board, task, self._operands, lanes)
            with single:
                self.call_address(task, [self._operands, _ZERO])
        return place(count)

    def for_python(self) -> Callable[..., None]:
        return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 6)(self.compile())


@cache
def driver() -> Callable[..., None]:
    """Runs a whole program: (table, arrays, board, most operands of a pass, steps, runs)."""
    function = _Driver()
    steps, runs = function.counts
    stepping = function.next_list(function.table)
    closing = function.next_list(stepping)

    def each_run(run: Value) -> None:
        def each_step(step: Value) -> list[Value]:
            function.call_list(stepping, step, run)
            return [function.add(step, _ONE)]

        function.store(DOUBLE(0), function.halt)
        function.call_list(function.table, _ZERO, run)
        function.repeat([_ZERO], lambda step: function.goes_on(step, steps), each_step)
        function.store(DOUBLE(0), function.halt)
        function.call_list(closing, _ZERO, run)

    function.for_range(_ZERO, runs, _ONE, each_run)
    return function.for_python()


@cache
def list_driver() -> Callable[..., None]:
    """Runs one list of passes once: (list, arrays, board, most operands of a pass, step, run)."""
    function = _Driver()
    function.call_list(function.table, *function.counts)
    return function.for_python()


@cache
def as_pass(address: int, count: int) -> int:
    """The address of a pass that calls a C function of `count` pointers."""
    function = Function()
    function.call_address(integer(address), [function.operand(index) for index in range(count)])
    return function.compile()
