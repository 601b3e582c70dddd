"""The operations that a formula may use: their values, derivatives and branches."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Operation:
    """An operator or a function of formulas.

    `value` computes it on arrays. `partials` are its derivatives by each argument, as formulas in
    the arguments a, b and c. If it has branches, the sign of the formula `switch` picks one.
    """

    value: Callable[..., Any]
    partials: tuple[str, ...]
    switch: str | None = None

    @property
    def is_step(self) -> bool:
        """Whether the operation is constant between its jumps, as a comparison is."""
        return set(self.partials) == {"0"}


def _erf(a: Any) -> Any:
    from scipy.special import erf

    return erf(a)


def _comparison(test: Callable[..., Any]) -> Operation:
    return Operation(lambda a, b: 1.0 * test(a, b), ("0", "0"), "a - b")


def _chain(factor: Any, change: Any) -> Any:
    """The chain rule's product, in which 0 · ∞ = 0: a branch that is not taken adds nothing."""
    product = np.multiply(factor, change)
    if np.count_nonzero(np.isnan(product)):
        return np.where((factor == 0) | (change == 0), 0.0, product)
    return product


COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}

OPERATORS: dict[str, Operation] = {
    "+": Operation(np.add, ("1", "1")),
    "-": Operation(np.subtract, ("1", "-1")),
    "*": Operation(np.multiply, ("b", "a")),
    "/": Operation(np.divide, ("1/b", "-a/b^2")),
    "^": Operation(np.power, ("b*a^(b - 1)", "a^b*log(a)")),
    **{sign: _comparison(test) for sign, test in COMPARISONS.items()},
    "&": Operation(lambda a, b: 1.0 * np.logical_and(a, b), ("0", "0")),
    "|": Operation(lambda a, b: 1.0 * np.logical_or(a, b), ("0", "0")),
    # The product of the chain rule, which only derivatives hold.
    "chain": Operation(_chain, ("b", "a")),
    # Only compiled passes hold these. `rarely` is a `where` whose first branch is seldom taken.
    "floor": Operation(np.floor, ("0",)),
    "rint": Operation(np.rint, ("0",)),
    "signed": Operation(lambda a, b: a * np.copysign(1.0, b), ("sign(b)", "0")),
    "rarely": Operation(np.where, ("0", "a != 0", "a == 0")),
}

FUNCTIONS: dict[str, Operation] = {
    "exp": Operation(np.exp, ("exp(a)",)),
    "expm1": Operation(np.expm1, ("exp(a)",)),
    "log": Operation(np.log, ("1/a",)),
    "log1p": Operation(np.log1p, ("1/(1 + a)",)),
    "log2": Operation(np.log2, ("1/(a*log(2))",)),
    "log10": Operation(np.log10, ("1/(a*log(10))",)),
    "sqrt": Operation(np.sqrt, ("0.5/sqrt(a)",)),
    "sin": Operation(np.sin, ("cos(a)",)),
    "cos": Operation(np.cos, ("-sin(a)",)),
    "tan": Operation(np.tan, ("cos(a)^-2",)),
    "asin": Operation(np.arcsin, ("(1 - a^2)^-0.5",)),
    "acos": Operation(np.arccos, ("-(1 - a^2)^-0.5",)),
    "atan": Operation(np.arctan, ("1/(1 + a^2)",)),
    "atan2": Operation(np.arctan2, ("b/(a^2 + b^2)", "-a/(a^2 + b^2)")),
    "sinh": Operation(np.sinh, ("cosh(a)",)),
    "cosh": Operation(np.cosh, ("sinh(a)",)),
    "tanh": Operation(np.tanh, ("1 - tanh(a)^2",)),
    "sech": Operation(lambda a: 1 / np.cosh(a), ("-tanh(a)/cosh(a)",)),
    "erf": Operation(_erf, ("2/sqrt(pi)*exp(-a^2)",)),
    "pow": OPERATORS["^"],
    "abs": Operation(np.abs, ("sign(a)",), "a"),
    "sign": Operation(np.sign, ("0",), "a"),
    "heaviside": Operation(lambda a: np.heaviside(a, 0.5), ("0",), "a"),
    "min": Operation(np.minimum, ("a < b", "a >= b"), "a - b"),
    "max": Operation(np.maximum, ("a > b", "a <= b"), "a - b"),
    "where": Operation(np.where, ("0", "a != 0", "a == 0")),
}

OPERATIONS = OPERATORS | FUNCTIONS
