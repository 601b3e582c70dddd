"""A user's formula as a tree of known operations, with exact derivatives by the chain rule."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array

Values = Mapping[str, Any]


@dataclass(frozen=True)
class Node:
    """An operation on child nodes, or a leaf: a `variable` or a `number`."""

    operation: str
    children: tuple["Node", ...] = ()
    leaf: str | float = 0.0

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()


@dataclass(frozen=True)
class Operation:
    """A function, its partial derivatives, and the quantity whose sign picks its branch."""

    value: Callable[..., Any]
    partials: tuple[Callable[..., Any] | None, ...]
    switch: Callable[..., Any] | None = None


def _erf(a: Any) -> Any:
    from scipy.special import erf

    return erf(a)


def _comparison(test: Callable[..., Any]) -> Operation:
    return Operation(lambda a, b: 1.0 * test(a, b), (None, None), np.subtract)


OPERATORS: dict[str, Operation] = {
    "+": Operation(np.add, (lambda a, b: 1.0, lambda a, b: 1.0)),
    "-": Operation(np.subtract, (lambda a, b: 1.0, lambda a, b: -1.0)),
    "*": Operation(np.multiply, (lambda a, b: b, lambda a, b: a)),
    "/": Operation(np.divide, (lambda a, b: 1 / b, lambda a, b: -a / b**2)),
    "^": Operation(
        lambda a, b: a**b, (lambda a, b: b * a ** (b - 1), lambda a, b: a**b * np.log(a))
    ),
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "&": Operation(lambda a, b: 1.0 * np.logical_and(a, b), (None, None)),
    "|": Operation(lambda a, b: 1.0 * np.logical_or(a, b), (None, None)),
}

FUNCTIONS: dict[str, Operation] = {
    "exp": Operation(np.exp, (np.exp,)),
    "expm1": Operation(np.expm1, (np.exp,)),
    "log": Operation(np.log, (lambda a: 1 / a,)),
    "log1p": Operation(np.log1p, (lambda a: 1 / (1 + a),)),
    "log2": Operation(np.log2, (lambda a: 1 / (a * math.log(2)),)),
    "log10": Operation(np.log10, (lambda a: 1 / (a * math.log(10)),)),
    "sqrt": Operation(np.sqrt, (lambda a: 0.5 / np.sqrt(a),)),
    "sin": Operation(np.sin, (np.cos,)),
    "cos": Operation(np.cos, (lambda a: -np.sin(a),)),
    "tan": Operation(np.tan, (lambda a: np.cos(a) ** -2,)),
    "asin": Operation(np.arcsin, (lambda a: (1 - a**2) ** -0.5,)),
    "acos": Operation(np.arccos, (lambda a: -((1 - a**2) ** -0.5),)),
    "atan": Operation(np.arctan, (lambda a: 1 / (1 + a**2),)),
    "atan2": Operation(
        np.arctan2, (lambda a, b: b / (a**2 + b**2), lambda a, b: -a / (a**2 + b**2))
    ),
    "sinh": Operation(np.sinh, (np.cosh,)),
    "cosh": Operation(np.cosh, (np.sinh,)),
    "tanh": Operation(np.tanh, (lambda a: 1 - np.tanh(a) ** 2,)),
    "sech": Operation(lambda a: 1 / np.cosh(a), (lambda a: -np.tanh(a) / np.cosh(a),)),
    "erf": Operation(_erf, (lambda a: 2 / math.sqrt(math.pi) * np.exp(-(a**2)),)),
    "pow": OPERATORS["^"],
    "abs": Operation(np.abs, (np.sign,), np.positive),
    "sign": Operation(np.sign, (None,), np.positive),
    "heaviside": Operation(lambda a: np.heaviside(a, 0.5), (None,), np.positive),
    "min": Operation(np.minimum, (np.less, np.greater_equal), np.subtract),
    "max": Operation(np.maximum, (np.greater, np.less_equal), np.subtract),
    "where": Operation(np.where, (None, lambda c, a, b: c != 0, lambda c, a, b: c == 0)),
}

OPERATIONS = OPERATORS | FUNCTIONS


def _evaluate(node: Node, values: Values, rates: Values) -> tuple[Any, Any]:
    """A node's value and its rate of change, which is None where it is plainly zero."""
    if node.operation == "number":
        return np.float64(node.leaf), None
    if node.operation == "variable":
        return values[str(node.leaf)], rates.get(str(node.leaf))
    operation = OPERATIONS[node.operation]
    arguments, changes = zip(*(_evaluate(c, values, rates) for c in node.children), strict=True)
    total = None
    for partial, change in zip(operation.partials, changes, strict=True):
        if partial is None or change is None:
            continue
        factor = partial(*arguments)
        term = factor * change
        if np.isnan(term).any():
            # A branch that is not taken, or does not move, adds nothing even if it is infinite.
            term = np.where((factor == 0) | (change == 0), 0.0, term)
        total = term if total is None else total + term
    return operation.value(*arguments), total


@dataclass(frozen=True)
class Formula:
    """Results have the broadcast shape of the variables, and NaN where they are undefined."""

    tree: Node

    @property
    def variables(self) -> set[str]:
        return {str(node.leaf) for node in self.tree.walk() if node.operation == "variable"}

    def value(self, values: Values) -> Array:
        with np.errstate(all="ignore"):
            return _spread(_evaluate(self.tree, values, {})[0], values)

    def derivative(self, values: Values, rates: Values) -> Array:
        """The rate of change of the formula when its variables change at `rates`."""
        with np.errstate(all="ignore"):
            rate = _evaluate(self.tree, values, rates)[1]
        return _spread(0.0 if rate is None else rate, values)

    def branches(self, values: Values) -> list[Array]:
        """For each abs, min, max and comparison, the side that every point is on."""
        sides = []
        for node in self.tree.walk():
            operation = OPERATIONS.get(node.operation)
            if operation and operation.switch:
                arguments = [Formula(child).value(values) for child in node.children]
                with np.errstate(all="ignore"):
                    sides.append(operation.switch(*arguments) > 0)
        return sides


def _spread(result: Any, values: Values) -> Array:
    shape = np.broadcast_shapes(*(np.shape(value) for value in values.values()))
    return np.broadcast_to(np.asarray(result, dtype=float), shape)
