"""The loop that calls a program's passes, for each step of each run.

A table lists the passes that come before the steps, those of a step, and those after the steps.
Each of the three lists starts with its length. A pass is its address, its numbers of operands and
of lanes, and for each operand an array and an offset in bytes. An array is its address, and its
strides along the steps and the runs. A run halts once the first number of the first array is not 0.
"""

import ctypes
from collections.abc import Callable
from functools import cache

from llvmlite import ir

from noisyagg_cli.formulas.native.board import INTEGERS, share
from noisyagg_cli.formulas.native.machine import (
    DOUBLE,
    INTEGER,
    NUMBERS,
    PASS,
    VOID,
    Function,
    Value,
    integer,
)


@cache
def driver() -> Callable[..., None]:
    """It takes the table, the arrays, a board, the most operands of a pass, runs and steps."""
    function = Function(ir.FunctionType(VOID, [INTEGERS] * 3 + [INTEGER] * 3))
    table, arrays, board, most, runs, steps = function.arguments
    operands, zero, one = function.alloca(NUMBERS, most), integer(0), integer(1)
    halt = function.inttoptr(function.read(arrays, 0), NUMBERS)

    def goes_on(index: Value, end: Value) -> Value:
        running = function.fcmp_ordered("==", function.load(halt), DOUBLE(0))
        return function.and_(function.below(index, end), running)

    def call(passes: Value, at: Value, step: Value, run: Value) -> list[Value]:
        entry = function.at(passes, at)
        task, count, lanes = (function.read(entry, index) for index in range(3))

        def place(index: Value) -> Value:
            return function.add(function.mul(index, integer(2)), integer(3))

        def locate(index: Value) -> None:
            operand = function.at(entry, place(index))
            array = function.at(arrays, function.mul(function.read(operand, 0), integer(3)))
            address = function.add(function.read(array, 0), function.read(operand, 1))
            for column, number in ((1, step), (2, run)):
                address = function.add(address, function.mul(function.read(array, column), number))
            function.store(function.inttoptr(address, NUMBERS), function.at(operands, index))

        function.for_range(zero, count, one, locate)
        with function.if_else(function.below(one, lanes)) as (several, single):
            with several:
                share(function, board, task, operands, lanes)
            with single:
                function.call(function.inttoptr(task, PASS.as_pointer()), [operands, zero])
        return [function.add(at, place(count))]

    def call_all(passes: Value, step: Value, run: Value) -> None:
        end = function.read(passes, 0)
        function.repeat([one], lambda at: goes_on(at, end), lambda at: call(passes, at, step, run))

    def each_run(run: Value) -> None:
        def each_step(step: Value) -> list[Value]:
            call_all(stepping, step, run)
            return [function.add(step, one)]

        function.store(DOUBLE(0), halt)
        call_all(table, zero, run)
        function.repeat([zero], lambda step: goes_on(step, steps), each_step)
        function.store(DOUBLE(0), halt)
        call_all(closing, zero, run)

    stepping = function.at(table, function.read(table, 0))
    closing = function.at(stepping, function.read(stepping, 0))
    function.for_range(zero, runs, one, each_run)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 6)(function.compile())


@cache
def as_pass(address: int, count: int) -> int:
    """From a C function that takes that many pointers."""
    function = Function()
    signature = ir.FunctionType(VOID, [NUMBERS] * count).as_pointer()
    operands = [function.operand(index) for index in range(count)]
    function.call(function.inttoptr(integer(address), signature), operands)
    return function.compile()
