"""Collects the numbers and the powers of r in a formula's products, as one would by hand.

The force of r²/2 − ln r is its slope over r, times the gap. That quotient becomes 1 − 1/r², which
takes one division and no root. The result differs from the formula by round-off, for r > 0.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from noisyagg_cli.formulas.tree import ONE, Node, combine, number

DISTANCE = "r"
# A longer sum is kept as one term, so that the work stays bounded.
_MOST_TERMS = 8


class _Term(NamedTuple):
    """factor · r^power · rest."""

    factor: float = 1.0
    power: float = 0.0
    rest: Node = ONE

    def scaled(self, other: "_Term") -> "_Term":
        return _Term(self.factor * other.factor, self.power + other.power, self.rest)


_Sum = list[_Term]


def with_powers_collected(tree: Node, r: Node, square: Node) -> Node:
    """With the given nodes in place of r and of r²."""
    collector = _Collector(r, square)
    sums: dict[int, _Sum] = {}
    with np.errstate(all="ignore"):
        for node in tree.walk():
            sums[id(node)] = collector.terms(node, *(sums[id(child)] for child in node.children))
    return collector.node(sums[id(tree)])


def _is_monomial(terms: _Sum) -> bool:
    return len(terms) == 1 and terms[0].rest is ONE


class _Collector(NamedTuple):
    r: Node
    square: Node

    def terms(self, node: Node, *children: _Sum) -> _Sum:
        operation = node.operation
        if operation == "number":
            return [_Term(np.float64(node.leaf))]
        if operation == "variable":
            return [_Term(power=1) if node.leaf == DISTANCE else _Term(rest=node)]
        a, b = children[0], children[-1]
        if operation in ("+", "-") and len(a) + len(b) <= _MOST_TERMS:
            return a + [term.scaled(_Term(-1.0 if operation == "-" else 1.0)) for term in b]
        if operation in ("*", "chain"):
            return self._product(operation, a, b)
        if operation == "/":
            return self._quotient(a, self._one(b))
        if operation == "^" and _is_monomial(a) and _is_monomial(b):
            base, exponent = a[0], b[0]
            if base.factor > 0 and not exponent.power:
                return [_Term(np.power(base.factor, exponent.factor), base.power * exponent.factor)]
        return [_Term(rest=Node(node.operation, tuple(map(self.node, children))))]

    def _quotient(self, terms: _Sum, below: _Term) -> _Sum:
        terms = [term.scaled(_Term(np.reciprocal(below.factor), -below.power)) for term in terms]
        if below.rest is ONE:
            return terms
        above = self._one(terms)
        return [above._replace(rest=combine("/", above.rest, below.rest))]

    def _product(self, operation: str, a: _Sum, b: _Sum) -> _Sum:
        for factor, other in ((a, b), (b, a)):
            if _is_monomial(factor):
                return [term.scaled(factor[0]) for term in other]
        first, second = self._one(a), self._one(b)
        return [first.scaled(second)._replace(rest=combine(operation, first.rest, second.rest))]

    def _one(self, terms: _Sum) -> _Term:
        return terms[0] if len(terms) == 1 else _Term(rest=self.node(terms))

    def node(self, terms: _Sum) -> Node:
        return reduce(lambda a, b: combine("+", a, b), map(self._built, terms))

    def _built(self, term: _Term) -> Node:
        base, power = (self.r, term.power) if term.power % 2 else (self.square, term.power / 2)
        if power < 0:
            base = combine("/", ONE, base)
        varying = combine("*", combine("^", base, number(abs(power))), term.rest)
        return combine("*", number(float(term.factor)), varying)
