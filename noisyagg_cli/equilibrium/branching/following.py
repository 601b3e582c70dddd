"""One step along a branch: the corrector, the checks on it, and the events within it."""

from typing import NamedTuple

import numpy as np

from noisyagg_cli.equilibrium.branching.arclength import Direction, Family, Point
from noisyagg_cli.equilibrium.branching.events import LostBranch, Step

# The least cosine of the angle by which a branch may turn within one step.
_STRAIGHT = 0.97


class Stride(NamedTuple):
    """A step, and the tangent at its end. If the parameter turns within it, that is at `turn`.

    `fold` is the one among the crossings that lies there.
    """

    step: Step
    onward: Direction
    crossings: list[Point]
    turn: Point | None
    fold: Point | None


def stride(family: Family, start: Point, direction: Direction, length: float) -> Stride:
    """Raises LostBranch if a shorter step is called for."""
    step, onward = _step(family, start, direction, length)
    if (
        step.end.neutral_modes > start.neutral_modes
        and family.low < step.end.parameter < family.high
    ):
        step, onward = _step(family, start, direction, 0.8 * length)  # it may be right on an event
    if (excursion := step.excursion()) is not None:
        step, onward = _step(family, start, direction, excursion)
    crossings, turn, fold = step.crossings(), None, None
    step.end.trend = step.change_of_curvatures / step.length
    if direction.parameter * onward.parameter < 0:
        turn = step.turning_point(onward)
        places = [family.position(point) - family.position(turn) for point in crossings]
        gaps = [max(np.linalg.norm(own) / 1e-3, abs(own[-1]) / 1e-6) for own in places]
        if gaps and min(gaps) < 1:
            fold = crossings[int(np.argmin(gaps))]
    return Stride(step, onward, crossings, turn, fold)


def _step(
    family: Family, start: Point, direction: Direction, length: float
) -> tuple[Step, Direction]:
    heading = family.vector(start, direction)
    predicted = start.parameter + 1.2 * length * direction.parameter
    stops = family.stops if start.is_uniform else ()
    low = max([family.low, *(stop for stop in stops if stop < start.parameter)])
    high = min([family.high, *(stop for stop in stops if stop > start.parameter)])
    bound = min(max(predicted, low), high)
    if bound == predicted:
        end = family.step(start, direction, length)
    else:
        share = (bound - start.parameter) / direction.parameter
        end = family.solve_at(bound, start.unknowns + share * direction.change)
    if end is None or (start.speed and not end.speed and not end.is_uniform):  # it has jumped
        raise LostBranch
    chord = family.position(end) - family.position(start)
    onward = family.tangent(end, heading)
    # A sharp bend may be a jump to another branch, or hide a pair of events.
    bend = min(family.vector(end, onward) @ heading, chord @ heading / np.linalg.norm(chord))
    if not bend > _STRAIGHT or np.linalg.norm(chord) > 2 * length:
        raise LostBranch
    end.guess = start.known_vectors
    return Step(family, start, direction, float(chord @ heading), end), onward
