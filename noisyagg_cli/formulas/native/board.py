"""Shares the lanes of a pass among threads, through a few integers in memory.

Waking a Python thread can take as long as a whole step. So helpers stay awake while a program
runs, and each takes the next lane that is free. Whoever posts a pass takes lanes too, so it gets
done even if no helper ever comes.
"""

import ctypes
from collections.abc import Callable
from functools import cache

from llvmlite import ir

from noisyagg_cli.formulas.native.machine import INTEGER, POINTER, VOID, Function, Value, integer

# Lanes are counted over all passes so far. The next three describe the present pass.
_POSTED, _TAKEN, _DONE, _FIRST, _PASS, _OPERANDS, CLOSED = range(7)
SIZE = 8


def _read(function: Function, board: Value, index: int) -> Value:
    return function.load_atomic(function.at(board, index, INTEGER), "acquire", 8, typ=INTEGER)


def _work_until(function: Function, board: Value, finished: Callable[[], Value]) -> None:
    def work() -> list[Value]:
        ticket = _read(function, board, _TAKEN)
        is_free = function.below(ticket, _read(function, board, _POSTED))
        with function.if_else(is_free) as (free, idle):
            with free:
                following = function.add(ticket, integer(1))
                taken, done = (function.at(board, i, INTEGER) for i in (_TAKEN, _DONE))
                won = function.cmpxchg(taken, ticket, following, "seq_cst")
                with function.if_then(function.extract_value(won, 1)):
                    first, task, operands = (
                        function.read(board, i, INTEGER) for i in (_FIRST, _PASS, _OPERANDS)
                    )
                    arguments = [
                        function.inttoptr(operands, POINTER),
                        function.sub(ticket, first),
                    ]
                    function.call_address(task, arguments)
                    function.atomic_rmw("add", done, integer(1), "seq_cst")
            with idle:
                function.call_by_name("sched_yield", [], ir.IntType(32))
        return []

    function.repeat([], lambda: function.not_(finished()), work)


def share(function: Function, board: Value, task: Value, operands: Value, lanes: Value) -> None:
    """Writes the code that posts a pass, and works on it until all its lanes are done."""
    first = function.read(board, _POSTED, INTEGER)
    end = function.add(first, lanes)
    for index, value in (
        (_FIRST, first),
        (_PASS, task),
        (_OPERANDS, function.ptrtoint(operands, INTEGER)),
    ):
        function.store(value, function.at(board, index, INTEGER))
    function.atomic_rmw("add", function.at(board, _POSTED, INTEGER), lanes, "release")
    _work_until(
        function, board, lambda: function.icmp_signed("==", _read(function, board, _DONE), end)
    )


@cache
def helper() -> Callable[[int], None]:
    """It takes the address of a board, and helps until that is closed."""
    function = Function(ir.FunctionType(VOID, [POINTER]))
    (board,) = function.arguments
    _work_until(function, board, lambda: function.below(integer(0), _read(function, board, CLOSED)))
    return ctypes.CFUNCTYPE(None, ctypes.c_int64)(function.compile())
