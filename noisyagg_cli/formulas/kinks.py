"""Where a formula changes branch along a line, and whether its value jumps there."""

from collections.abc import Callable, Iterable

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.derivatives import switches
from noisyagg_cli.formulas.tree import Formula, Values

Line = Callable[[Array], Values]


def find_kinks(formula: Formula, line: Line, samples: Array) -> tuple[float, ...]:
    """The places between the ascending `samples` at which a branch switches, to round-off."""
    quantities = switches(formula)

    def sides_at(places: Array) -> Array:
        return np.array([quantity.value(line(places)) > 0 for quantity in quantities])

    sides = sides_at(samples)
    if not sides.size:
        return ()
    switch, before = np.nonzero(sides[:, 1:] != sides[:, :-1])
    if not len(switch):
        return ()
    low, high, start = samples[before], samples[before + 1], sides[switch, before]
    for _ in range(52):
        middle = (low + high) / 2
        same = sides_at(middle)[switch, np.arange(len(switch))] == start
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    found = np.sort(high)
    distinct = np.diff(found, prepend=-np.inf) > 1e-13 * np.ptp(samples)
    return tuple(found[distinct].tolist())


def find_jumps(formula: Formula, line: Line, kinks: Iterable[float], span: float) -> list[float]:
    """The kinks across which the change of value does not shrink with the distance."""
    jumps = []
    for kink in kinks:
        values = formula.value(line(kink + span * np.array([-1e-7, -1e-12, 1e-12, 1e-7])))
        wide, narrow = np.ptp(values), abs(values[2] - values[1])
        if narrow > 0.5 * wide and narrow > 1e-10 * np.abs(values).max():
            jumps.append(kink)
    return jumps
