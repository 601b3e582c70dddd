"""A formula as an expression tree of known operations, and its evaluation on arrays."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.evaluation import LARGE, Instruction, evaluator
from noisyagg_cli.formulas.operations import OPERATIONS

# The values of a formula's variables, by their names.
Values = Mapping[str, Any]
# Positions in a list of nodes.
Indices = tuple[int, ...]
Result = TypeVar("Result")


@dataclass(frozen=True)
class Node:
    """An operation on child nodes, or a leaf: a `variable` or a `number`."""

    operation: str
    children: tuple["Node", ...] = ()
    leaf: str | float = 0.0

    def walk(self) -> list["Node"]:
        """Each node of the tree once, after its children.

        A derivative shares many nodes and can be very deep, so this does not recurse.
        """
        seen: dict[int, Node] = {}
        stack = [self]
        while stack:
            if unseen := [child for child in stack[-1].children if id(child) not in seen]:
                stack += unseen
            else:
                seen[id(stack[-1])] = stack[-1]
                stack.pop()
        return list(seen.values())


def number(value: float) -> Node:
    return Node("number", leaf=value)


def variable(name: str) -> Node:
    return Node("variable", leaf=name)


ZERO, ONE = number(0.0), number(1.0)


def is_number(node: Node, value: float) -> bool:
    return node.operation == "number" and node.leaf == value


def fold(operation: str, *children: Node) -> Node:
    """The node for an operation, or its value if all the arguments are numbers."""
    if any(child.operation != "number" for child in children):
        return Node(operation, children)
    with np.errstate(all="ignore"):
        return number(float(OPERATIONS[operation].value(*(np.float64(c.leaf) for c in children))))


def combine(operation: str, *children: Node) -> Node:
    """The node for an operation, in which constants, zeros and ones are worked out."""
    first, last = children[0], children[-1]
    constant = [child.operation == "number" for child in children]
    if all(constant):
        return fold(operation, *children)
    if operation in ("*", "chain"):
        if is_number(first, 0) or is_number(last, 0):
            return ZERO
        if is_number(first, 1) or is_number(last, 1):
            return last if is_number(first, 1) else first
        return Node("*" if any(constant) else operation, children)
    if operation == "+" and (is_number(first, 0) or is_number(last, 0)):
        return last if is_number(first, 0) else first
    if operation == "^" and (is_number(last, 0) or is_number(last, 1)):
        return ONE if is_number(last, 0) else first
    return Node(operation, children)


def _node(operation: str, *children: Node) -> Node:
    return Node(operation, children)


class Traced:
    """A stand-in for an array whose values are not yet known. `symbols.Symbol` is its subclass."""

    def __init__(self, node: Node) -> None:
        self.node = node


def node_of(value: Any) -> Node:
    """The tree of a traced value, or the leaf for a plain number."""
    return value.node if isinstance(value, Traced) else number(float(value))


def distinct_nodes(trees: Sequence[Node]) -> tuple[list[tuple[Node, Indices]], Indices]:
    """Eliminate the common subexpressions of some trees.

    Returns a list of the distinct nodes, each after its children and with their indices in that
    list; and the indices of the trees themselves.
    """
    nodes: list[tuple[Node, Indices]] = []
    by_content: dict[object, int] = {}
    by_identity: dict[int, int] = {}
    for node in Node("all", tuple(trees)).walk()[:-1]:
        arguments = tuple(by_identity[id(child)] for child in node.children)
        index = by_content.setdefault((node.operation, node.leaf, arguments), len(nodes))
        if index == len(nodes):
            nodes.append((node, arguments))
        by_identity[id(node)] = index
    return nodes, tuple(by_identity[id(tree)] for tree in trees)


def _cheaper(operation: str, *children: Node) -> Node:
    """The node for an operation, with its signs and factors merged and small powers multiplied out.

    Its value differs by round-off at most.
    """
    first, last = children[0], children[-1]
    if operation == "^" and last.operation == "number" and last.leaf in (2, 3, 4):
        square = _node("*", first, first)
        return square if last.leaf == 2 else _node("*", square, first if last.leaf == 3 else square)
    if operation == "^" and is_number(last, 0.5):
        return _node("sqrt", first)
    if operation in ("+", "-") and last.operation == "*" and is_number(last.children[0], -1):
        return _node("-" if operation == "+" else "+", first, last.children[1])
    if operation == "*" and last.operation == "number":
        first, last = children = last, first
    if operation == "*" and first.operation == "number":
        if last.operation == "-" and first.leaf == -1:
            return _node("-", *last.children[::-1])
        if last.operation == "*" and last.children[0].operation == "number":
            factor = float(first.leaf) * float(last.children[0].leaf)
            if 1e-300 < abs(factor) < 1e300:
                return combine("*", number(factor), last.children[1])
    return Node(operation, children)


@dataclass(frozen=True)
class Formula:
    """A function of named variables, given by its `tree`. Where it is undefined, it is NaN."""

    tree: Node

    @cached_property
    def nodes(self) -> list[Node]:
        """Each node of the tree once, after its children."""
        return self.tree.walk()

    @cached_property
    def variables(self) -> frozenset[str]:
        return frozenset(str(node.leaf) for node in self.nodes if node.operation == "variable")

    @property
    def constant(self) -> float | None:
        """The formula's value if it is a single number, and otherwise None."""
        return float(self.tree.leaf) if self.tree.operation == "number" else None

    @cached_property
    def known_derivatives(self) -> dict[object, "Formula"]:
        """The cache of `derivatives.derivative`. A global one would hash very deep trees."""
        return {}

    @cached_property
    def evaluate(self) -> Callable[[Values], Any]:
        """`evaluate(values)` has the broadcast shape of only those variables that are used."""
        nodes = distinct_nodes([self.substituted({}, _cheaper).tree])[0]
        return evaluator([Instruction(node.operation, node.leaf, used) for node, used in nodes])

    def value(self, values: Values) -> Array:
        """The formula's values, in the broadcast shape of all the given `values`.

        The result may be one of those arrays, so never change it. If any of them is traced, so is
        the result.
        """
        for value in values.values():
            if isinstance(value, Traced):
                nodes = {name: node_of(values[name]) for name in self.variables}
                return cast(Array, type(value)(self.substituted(nodes).tree))
        result = np.asarray(self.evaluate(values), dtype=float)
        shape = result.shape
        for value in values.values():
            if getattr(value, "shape", ()) != shape:
                shape = np.broadcast(result, *values.values()).shape
                break
        if result.shape == shape:
            return result
        is_small = math.prod(shape) < LARGE  # a small copy is quicker to make than a view
        return np.full(shape, result) if is_small else np.broadcast_to(result, shape)

    def traverse(self, visit: Callable[[Node, list[Result]], Result]) -> Result:
        """Call `visit(node, the results for its children)` bottom-up, and return the root's."""
        results: dict[int, Result] = {}
        for node in self.nodes:
            results[id(node)] = visit(node, [results[id(child)] for child in node.children])
        return results[id(self.tree)]

    def substituted(
        self, trees: Mapping[str, Node], build: Callable[..., Node] = _node
    ) -> "Formula":
        """The formula with the given trees in place of some of its variables.

        Each operation is made anew by `build(operation, *children)`, which may simplify it.
        """

        def visit(node: Node, children: list[Node]) -> Node:
            if children:
                return build(node.operation, *children)
            return trees.get(str(node.leaf), node) if node.operation == "variable" else node

        return Formula(self.traverse(visit))

    def folded(self, trees: Mapping[str, Node]) -> "Formula":
        """The formula with trees in place of some variables, and its constant parts worked out."""
        return self.substituted(trees, fold)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(self.tree)

    def __getstate__(self) -> dict[str, Node]:
        return {"tree": self.tree}  # the caches hold functions that cannot be pickled
