"""Where a formula changes branch along a line, and whether its value jumps there.

A kink is a root of one of the formula's switching functions. It is bracketed by a change of sign
between two samples, and located by multisection: bisection into many parts at once.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.derivatives import switches
from noisyagg_cli.formulas.tree import Formula, Values

# Maps places along a line to the values of a formula's variables there.
Line = Callable[[Array], Values]

# As many as a float has bits, so that the bracket shrinks to round-off.
_BISECTIONS = 52
# A formula costs little more at this many places than at one.
_PLACES = 512
# Kinks that are closer than this share of the line are one, seen by two switching functions.
_DISTINCT = 1e-13


def _branches(switching: list[Formula], line: Line, places: Array) -> Array:
    """Whether each switching function is positive at each place: an array (function, place)."""
    values = line(places)
    signs = [function.value(values) > 0 for function in switching]
    return np.reshape(signs, (len(switching), len(places)))


def changes_branch(formula: Formula, line: Line, samples: Array) -> bool:
    """Whether `find_kinks` would find any kink, at a small part of its cost."""
    return bool(np.diff(_branches(switches(formula), line, samples)).any())


def find_kinks(formula: Formula, line: Line, samples: Array) -> tuple[float, ...]:
    """The places between the ascending `samples` at which a branch switches, to round-off."""
    switching = switches(formula)
    branches = _branches(switching, line, samples)
    function, before = np.nonzero(np.diff(branches))
    if not len(function):
        return ()
    low, high, first_branch = samples[before], samples[before + 1], branches[function, before, None]
    halvings, rows = max((_PLACES // len(low)).bit_length() - 1, 1), np.arange(len(low))
    shares = np.linspace(0, 1, 2**halvings + 1)
    for _ in range(math.ceil(_BISECTIONS / halvings)):
        places = low[:, None] + (high - low)[:, None] * shares
        places[:, -1] = high
        branches = _branches(switching, line, places[:, 1:].ravel())
        switched = branches.reshape(len(switching), len(low), -1)[function, rows] != first_branch
        switched[:, -1] = True
        first = switched.argmax(axis=1)
        low, high = places[rows, first], places[rows, first + 1]
    kinks = np.sort(high)
    return tuple(kinks[np.diff(kinks, prepend=-np.inf) > _DISTINCT * np.ptp(samples)].tolist())


def find_jumps(formula: Formula, line: Line, kinks: Iterable[float], span: float) -> list[float]:
    """The kinks across which the change of value does not shrink with the distance.

    `span` is the length of the line, which sets the two distances that are compared.
    """
    jumps = []
    for kink in kinks:
        values = formula.value(line(kink + span * np.array([-1e-7, -1e-12, 1e-12, 1e-7])))
        wide, narrow = np.ptp(values), abs(values[2] - values[1])
        if narrow > 0.5 * wide and narrow > 1e-10 * np.abs(values).max():
            jumps.append(kink)
    return jumps
