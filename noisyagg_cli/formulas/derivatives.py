"""Exact derivatives of a formula, as formulas, by the chain rule.

Nothing is simplified but constants, zeros and ones, so the work is bounded whatever a user types.
"""

from collections.abc import Mapping
from functools import cache

from noisyagg_cli.formulas.operations import OPERATIONS
from noisyagg_cli.formulas.parser import parse_formula
from noisyagg_cli.formulas.tree import Formula, Node, number

ZERO, ONE = number(0.0), number(1.0)
_ARGUMENTS = ("a", "b", "c")


def derivative(formula: Formula, rates: Mapping[str, Node]) -> Formula:
    """The rate of change of the formula when its variables change at `rates`."""
    changes: dict[int, Node] = {}
    for node in formula.tree.walk():
        total = rates.get(str(node.leaf), ZERO) if node.operation == "variable" else ZERO
        rules = OPERATIONS[node.operation].partials if node.children else ()
        for rule, child in zip(rules, node.children, strict=True):
            if not _is(changes[id(child)], 0):
                term = _combine("chain", _filled(_parsed(rule), node), changes[id(child)])
                total = _combine("+", total, term)
        changes[id(node)] = total
    return Formula(changes[id(formula.tree)])


def partial(formula: Formula, *names: str) -> Formula:
    """The derivative when the named variables all grow at rate 1."""
    return derivative(formula, dict.fromkeys(names, ONE))


def switches(formula: Formula) -> list[Formula]:
    """For each abs, min, max and comparison, the quantity whose sign picks its branch."""
    rules = ((n, OPERATIONS[n.operation].switch) for n in formula.tree.walk() if n.children)
    return [Formula(_filled(_parsed(rule), node)) for node, rule in rules if rule]


@cache
def _parsed(rule: str) -> Node:
    return parse_formula(rule, _ARGUMENTS).tree


def _filled(rule: Node, node: Node) -> Node:
    """A rule with the node's children in place of a, b and c."""
    if rule.operation == "variable":
        return node.children[_ARGUMENTS.index(str(rule.leaf))]
    if not rule.children:
        return rule
    return _combine(rule.operation, *(_filled(child, node) for child in rule.children))


def _is(node: Node, value: float) -> bool:
    return node.operation == "number" and node.leaf == value


def _combine(operation: str, *children: Node) -> Node:
    first, last = children[0], children[-1]
    constant = [child.operation == "number" for child in children]
    if all(constant):
        return number(float(Formula(Node(operation, children)).evaluate({})))
    if operation in ("*", "chain"):
        if _is(first, 0) or _is(last, 0):
            return ZERO
        if _is(first, 1) or _is(last, 1):
            return last if _is(first, 1) else first
        return Node("*" if any(constant) else operation, children)
    if operation == "+" and (_is(first, 0) or _is(last, 0)):
        return last if _is(first, 0) else first
    if operation == "^" and (_is(last, 0) or _is(last, 1)):
        return ONE if _is(last, 0) else first
    return Node(operation, children)
