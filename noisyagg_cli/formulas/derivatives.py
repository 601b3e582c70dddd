"""Exact derivatives of a formula, as formulas, by the chain rule.

Nothing is simplified but constants, zeros and ones, so the work is bounded whatever a user types.
"""

from collections.abc import Mapping
from functools import cache

from noisyagg_cli.formulas.operations import OPERATIONS
from noisyagg_cli.formulas.parser import parse_formula
from noisyagg_cli.formulas.tree import ONE, ZERO, Formula, Node, combine, is_number

_ARGUMENTS = ("a", "b", "c")


def derivative(formula: Formula, rates: Mapping[str, Node]) -> Formula:
    """The rate of change of the formula when its variables change at `rates`."""
    changes: dict[int, Node] = {}
    for node in formula.tree.walk():
        total = rates.get(str(node.leaf), ZERO) if node.operation == "variable" else ZERO
        rules = OPERATIONS[node.operation].partials if node.children else ()
        for rule, child in zip(rules, node.children, strict=True):
            if not is_number(changes[id(child)], 0):
                term = combine("chain", _filled(parsed_rule(rule).tree, node), changes[id(child)])
                total = combine("+", total, term)
        changes[id(node)] = total
    return Formula(changes[id(formula.tree)])


def partial(formula: Formula, *names: str) -> Formula:
    """The derivative when the named variables all grow at rate 1."""
    return derivative(formula, dict.fromkeys(names, ONE))


def switches(formula: Formula) -> list[Formula]:
    """For each abs, min, max and comparison, the quantity whose sign picks its branch."""
    rules = ((n, OPERATIONS[n.operation].switch) for n in formula.tree.walk() if n.children)
    return [Formula(_filled(parsed_rule(rule).tree, node)) for node, rule in rules if rule]


def is_continuous(formula: Formula) -> bool:
    """True if the formula has no operation that could make it jump, such as a comparison."""
    return not any(OPERATIONS[n.operation].is_step for n in formula.tree.walk() if n.children)


@cache
def parsed_rule(rule: str) -> Formula:
    """An operation's derivative or switch, as a formula in its arguments a, b and c."""
    return parse_formula(rule, _ARGUMENTS)


def _filled(rule: Node, node: Node) -> Node:
    """A rule with the node's children in place of a, b and c."""
    if rule.operation == "variable":
        return node.children[_ARGUMENTS.index(str(rule.leaf))]
    if not rule.children:
        return rule
    return combine(rule.operation, *(_filled(child, node) for child in rule.children))
