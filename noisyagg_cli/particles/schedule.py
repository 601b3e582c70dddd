"""Where particles' steps land, and are shorter, to follow the jumps and pulses of formulas in t."""

from typing import NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.bisection import is_bracket


class Leg(NamedTuple):
    """A run of equal steps up to the time `end`, none of them longer than `longest`."""

    end: float
    longest: float


def next_leg(breakpoints: Array, time: float, target: float, dt: float, fewest: int) -> Leg:
    """The steps from `time` towards `target`, at least `fewest` between any two breakpoints.

    The ascending breakpoints end with infinity. Where they are that many steps apart anyway, the
    steps take no notice of them.
    """
    first, last = breakpoints.searchsorted(time, "right"), breakpoints.searchsorted(target)
    ends = breakpoints[first : max(first, last) + 1]
    starts = np.append(breakpoints[first - 1] if first else 0.0, ends[:-1])
    (short,) = np.nonzero(ends - starts < fewest * dt)
    if not len(short):
        return Leg(target, dt)
    if (first_short := short[0]) > 0:
        return Leg(float(starts[first_short]), dt)
    longest = dt if is_bracket(starts[0], ends[0]) else float(ends[0] - starts[0]) / fewest
    return Leg(min(float(ends[0]), target), longest)
