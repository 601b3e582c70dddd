"""Evaluates a formula on arrays, as a straight-line program on a list of registers.

A time step evaluates its formulas several times. On small arrays that costs mostly calls, and on
large ones mostly memory. So all that can be decided beforehand is: equal parts are computed once,
and a result takes the register, and if it can the array, of an argument that is no longer needed.
"""

from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from noisyagg_cli.formulas.operations import OPERATIONS

# From this size on, an array's memory costs more than the calls that would spare it.
LARGE = 2048


class Instruction(NamedTuple):
    """An `operation` on the results of earlier instructions; or a number or variable `leaf`."""

    operation: str
    leaf: str | float
    arguments: tuple[int, ...]


def evaluator(program: Sequence[Instruction]) -> Callable[[Mapping[str, Any]], Any]:
    """The map from the values of the variables to the result of the last instruction."""
    initial = [np.array(leaf, float) if kind == "number" else None for kind, leaf, _ in program]
    inputs = [(i, str(leaf)) for i, (kind, leaf, _) in enumerate(program) if kind == "variable"]
    last_use = {a: i for i, instruction in enumerate(program) for a in instruction.arguments}
    register, free, steps = list(range(len(program))), list[int](), []
    for i, (operation, _, arguments) in enumerate(program):
        if not arguments:
            continue
        function, sources = OPERATIONS[operation].value, [register[a] for a in arguments]
        spent = {register[a] for a in arguments if last_use[a] == i and program[a].arguments}
        free += sorted(spent)
        register[i] = free.pop() if free else i
        fetch = itemgetter(*sources if len(sources) > 1 else [slice(sources[0], sources[0] + 1)])
        steps.append((function, fetch, register[i], bool(spent) and isinstance(function, np.ufunc)))

    @np.errstate(all="ignore")
    def evaluate(values: Mapping[str, Any]) -> Any:
        registers: list[Any] = initial.copy()
        for index, name in inputs:
            registers[index] = values[name]
        for function, fetch, target, may_overwrite in steps:
            arguments, old = fetch(registers), registers[target]
            if may_overwrite and old.size >= LARGE and _can_hold_result(old, arguments):
                function(*arguments, out=old)
            else:
                registers[target] = function(*arguments)
        return registers[register[-1]]

    return evaluate


def _can_hold_result(array: Any, arguments: Sequence[Any]) -> bool:
    return array.dtype == float and np.broadcast(array, *arguments).shape == array.shape
