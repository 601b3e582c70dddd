"""A formula as a tree of known operations, and its values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.operations import OPERATIONS

Values = Mapping[str, Any]


@dataclass(frozen=True)
class Node:
    """An operation on child nodes, or a leaf: a `variable` or a `number`."""

    operation: str
    children: tuple["Node", ...] = ()
    leaf: str | float = 0.0

    def walk(self) -> list["Node"]:
        """Each node once, after its children. A derivative shares many, and can be very deep."""
        seen: dict[int, Node] = {}
        waiting = [self]
        while waiting:
            if unseen := [child for child in waiting[-1].children if id(child) not in seen]:
                waiting += unseen
            else:
                seen[id(waiting[-1])] = waiting[-1]
                waiting.pop()
        return list(seen.values())


def number(value: float) -> Node:
    return Node("number", leaf=value)


def variable(name: str) -> Node:
    return Node("variable", leaf=name)


class _Step(NamedTuple):
    """One operation on numbered results. Those in `spent` are not needed after it."""

    place: int
    function: Callable[..., Any]
    arguments: tuple[int, ...]
    spent: list[int]


class _Program:
    """A tree as a list of steps, in which equal parts are computed once."""

    def __init__(self, tree: Node) -> None:
        self.constants: list[Any] = []
        self.variables: dict[str, int] = {}
        self.steps: list[_Step] = []
        by_content: dict[object, int] = {}
        by_identity: dict[int, int] = {}
        for node in tree.walk():
            arguments = tuple(by_identity[id(child)] for child in node.children)
            content = (node.operation, node.leaf, arguments)
            if content not in by_content:
                by_content[content] = self._add(node, arguments)
            by_identity[id(node)] = by_content[content]
        last_uses = {argument: step for step in self.steps for argument in step.arguments}
        for argument, step in last_uses.items():
            step.spent.append(argument)

    def _add(self, node: Node, arguments: tuple[int, ...]) -> int:
        place = len(self.constants)
        self.constants.append(np.float64(node.leaf) if node.operation == "number" else None)
        if node.operation == "variable":
            self.variables[str(node.leaf)] = place
        elif arguments:
            self.steps.append(_Step(place, OPERATIONS[node.operation].value, arguments, []))
        return place

    def run(self, values: Values) -> Any:
        results = self.constants.copy()
        for name, place in self.variables.items():
            results[place] = values[name]
        with np.errstate(all="ignore"):
            for place, function, arguments, spent in self.steps:
                results[place] = function(*[results[argument] for argument in arguments])
                for argument in spent:
                    results[argument] = None
        return results[-1]


@dataclass(frozen=True)
class Formula:
    """Its values are NaN where it is undefined."""

    tree: Node

    @cached_property
    def _program(self) -> _Program:
        return _Program(self.tree)

    @cached_property
    def variables(self) -> frozenset[str]:
        return frozenset(self._program.variables)

    @property
    def constant(self) -> float | None:
        return float(self.tree.leaf) if self.tree.operation == "number" else None

    def evaluate(self, values: Values) -> Any:
        """In the broadcast shape of the variables that it uses, and of no others."""
        return self._program.run(values)

    def value(self, values: Values) -> Array:
        """In the broadcast shape of all the values. It may be one of them, so never change it."""
        result = np.asarray(self.evaluate(values), dtype=float)
        shape = np.broadcast(result, *values.values()).shape
        return result if result.shape == shape else np.broadcast_to(result, shape)

    def __getstate__(self) -> dict[str, Node]:
        return {"tree": self.tree}  # the program holds functions that cannot be pickled
