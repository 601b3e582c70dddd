"""Phase transitions: where the stable state passes from one branch to another, and of what kind.

With an energy, *the* stable state is the one of lowest energy. A discontinuous transition then lies
where two stable branches have equal energies (the Maxwell point), which Brent's method locates.
Without an energy, a state is kept for as long as it is stable while the parameter rises.
"""

import contextlib
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from noisyagg_cli.solvers.continuation.branches import Branch, Diagram, Event
from noisyagg_cli.solvers.continuation.points import Point, SavedPoint
from noisyagg_cli.solvers.continuation.problem import BifurcationProblem
from noisyagg_cli.solvers.continuation.steps import LostBranch

# As shares of the range: ends of stable pieces that are this close meet, and in a narrower window
# of hysteresis the two energies differ only by round-off.
_CLOSE, _NARROW = 1e-5, 1e-7


class WindowEnd(NamedTuple):
    """An end of a window of hysteresis. It `is_bound` unless stability is known to end there."""

    parameter: float
    is_bound: bool = False

    @classmethod
    def at(cls, point: SavedPoint) -> "WindowEnd":
        return cls(point.parameter, not point.is_event)


@dataclass(frozen=True)
class Transition:
    """The stable state passes from the branch numbered `below` to that numbered `above`.

    A discontinuous transition has a `window` in which both states are stable. Without an energy no
    `parameter` within that is special. With one, `event` holds the two states of equal energy.
    """

    parameter: float | None
    below: int
    above: int
    window: tuple[WindowEnd, WindowEnd] | None = None
    event: Event | None = None


class _StablePiece:
    """A maximal stable piece of a branch. Having no fold inside, it is a graph over [low, high]."""

    def __init__(self, problem: BifurcationProblem, branch: int, points: list[SavedPoint]) -> None:
        self.problem, self.branch = problem, branch
        self.points = sorted(points, key=lambda point: point.parameter)
        self.low, self.high = self.points[0].parameter, self.points[-1].parameter

    def at(self, parameter: float) -> Point:
        """The state at a parameter. Raises LostBranch if Newton's method does not find it."""
        for point in Branch("", self.points).states_at(self.problem, parameter):
            return point
        raise LostBranch


# An interval of the parameter, with the pieces that cover it.
_Interval = tuple[float, float, list[_StablePiece]]
# Ascending parameters, each with the piece that holds the stable state there.
_Phases = list[tuple[float, _StablePiece]]


def find_transitions(diagram: Diagram) -> list[Transition]:
    """The transitions by ascending parameter. The diagram warns of any that cannot be located."""
    problem, intervals, transitions = diagram.problem, _intervals(diagram), []
    phases = (_lowest_in_energy if problem.has_energy else _by_persistence)(diagram, intervals)
    for (left, below), (right, above) in itertools.pairwise(phases):
        if below is above or _are_copies(problem, below, above):
            continue
        if transition := _transition(diagram, below, above, left, right):
            transitions.append(transition)
        elif not _is_reported_elsewhere(diagram, below, above, left, right):
            diagram.warn(
                f"The stable state passes from branch {below.branch} to branch {above.branch} "
                f"between {problem.format(left)} and {problem.format(right)}, but Newton's method "
                "could not locate that transition. A shorter range may."
            )
    return transitions


def intervals_without_stable_state(diagram: Diagram) -> list[tuple[float, float]]:
    """The parts of the range in which no stable state is known."""
    return [(low, high) for low, high, pieces in _intervals(diagram) if not pieces]


def _intervals(diagram: Diagram) -> list[_Interval]:
    """The range, cut at both ends of every stable piece."""
    problem, pieces = diagram.problem, []
    for number, branch in enumerate(diagram.branches):
        # An event has the count of its stabler side, so both ends of a segment are asked.
        groups = itertools.groupby(branch.segments(), lambda s: any(x.unstable_modes for x in s))
        runs = [list(dict.fromkeys(itertools.chain(*run))) for grows, run in groups if not grows]
        if len(runs) > 1 and runs[0][0].unknowns is runs[-1][-1].unknowns:  # a closed loop
            runs[0] += runs.pop()[:-1]
        pieces += [_StablePiece(problem, number, run) for run in runs]
    cuts = {problem.low, problem.high} | {x.low for x in pieces} | {x.high for x in pieces}
    return [
        (low, high, [piece for piece in pieces if piece.low <= low and high <= piece.high])
        for low, high in itertools.pairwise(sorted(cuts))
        if high - low > _CLOSE * problem.span
    ]


def _lowest_in_energy(diagram: Diagram, intervals: list[_Interval]) -> _Phases:
    """The piece of lowest energy, near the ends of each interval and every tenth of the range."""
    problem, margin = diagram.problem, _CLOSE * diagram.problem.span / 4
    phases: _Phases = []
    for low, high, pieces in (interval for interval in intervals if interval[2]):
        count = 2 + round(10 * (high - low) / problem.span)
        for parameter in np.linspace(low + margin, high - margin, count).tolist():
            with contextlib.suppress(LostBranch):
                energies = [x.at(parameter).energy for x in pieces] if len(pieces) > 1 else [0]
                phases.append((parameter, pieces[int(np.argmin(energies))]))
        if not (phases and phases[-1][0] > low):
            diagram.warn(
                f"The energies from {problem.format(low)} to {problem.format(high)} could not be "
                "compared, since Newton's method did not converge there. Lower "
                "solver.bifurcation.step."
            )
    return phases


def _by_persistence(diagram: Diagram, intervals: list[_Interval]) -> _Phases:
    """The pieces that the state visits, if it keeps to each while the parameter rises.

    It starts on the piece that ends first, and jumps to the one that lasts longest. If the first
    lasts throughout, another piece may still end as the parameter falls, and is listed after it.
    """
    phases: _Phases = []
    for low, _, pieces in intervals:
        if pieces and not (phases and phases[-1][1] in pieces):
            phases.append((low, (max if phases else min)(pieces, key=lambda piece: piece.high)))
    later = [
        (low, x) for low, _, pieces in intervals for x in pieces if x.low > diagram.problem.low
    ]
    return phases + later[:1] if len(phases) == 1 else phases


def _are_copies(problem: BifurcationProblem, first: _StablePiece, second: _StablePiece) -> bool:
    """Whether two pieces overlap, and hold the same states where they do.

    Two parameters are tried, since distinct branches may be mirror images of each other at one.
    """
    low, high = max(first.low, second.low), min(first.high, second.high)
    with contextlib.suppress(LostBranch):
        return high - low > _CLOSE * problem.span and all(
            second.at(parameter).is_like(first.at(parameter), 1e-7)
            for parameter in (low + share * (high - low) for share in (0.4, 0.7))
        )
    return False


def _is_reported_elsewhere(
    diagram: Diagram, below: _StablePiece, above: _StablePiece, left: float, right: float
) -> bool:
    """Whether the stable state changes across a gap, or where a branch stopped early.

    Each of those has a message of its own.
    """
    for piece, end in ((below, below.high), (above, above.low)):
        branch = diagram.branches[piece.branch]
        if (branch.stop_reason or branch.first_stop_reason) and left <= end <= right:
            return True
    return above.low > below.high + _CLOSE * diagram.problem.span


def _transition(
    diagram: Diagram, below: _StablePiece, above: _StablePiece, left: float, right: float
) -> Transition | None:
    """The transition from one piece to the next between `left` and `right`, or None if unknown."""
    problem, last, first = diagram.problem, below.points[-1], above.points[0]
    folds = [e.point for e in diagram.events if e.kind == Event.FOLD and e.point in (last, first)]
    overlap, numbers = (below.high - above.low) / problem.span, (below.branch, above.branch)
    if abs(overlap) < _CLOSE and not folds:  # the pieces meet, so there is no hysteresis
        if not (last.is_event and first.is_event):
            return None
        end, is_discontinuous = WindowEnd(below.high), _jumps(problem, last, first)
        return Transition(below.high, *numbers, (end, end) if is_discontinuous else None)
    if overlap <= 0:
        return None
    low = max(below.points[0], first, key=lambda point: point.parameter)
    high = min(last, above.points[-1], key=lambda point: point.parameter)
    window = WindowEnd.at(low), WindowEnd.at(high)
    if not problem.has_energy:
        return Transition(None, *numbers, window)
    parameter = None if overlap < _NARROW else _maxwell_point(below, above, left, right)
    if parameter is None and overlap < _CLOSE:
        # As in Landau's expansion, it lies three quarters of the way to the fold.
        parameter = (below.high + above.low + 2 * folds[0].parameter) / 4
    if parameter is None:
        return None
    event = None
    with contextlib.suppress(LostBranch):
        states = below.at(parameter).saved(0), above.at(parameter).saved(0)
        event = Event(Event.EQUAL_ENERGY, below.branch, *states)
    return Transition(parameter, *numbers, window, event)


def _jumps(problem: BifurcationProblem, before: SavedPoint, after: SavedPoint) -> bool:
    """Whether the passage between two states at one parameter is discontinuous.

    With an energy, that is whether dE/dp jumps. It does so when a field changes its sign, though
    the state only turns into its mirror image.
    """
    here = before.parameter
    first, second = (problem.point(here, saved.unknowns) for saved in (before, after))
    if not problem.has_energy:
        return not first.is_like(after, 1e-3)
    there = here + problem.difference_step(here, 1e-5)
    rises = [problem.point(there, x.unknowns).energy - x.energy for x in (first, second)]
    scale = (first.gridded.temperature * first.gridded.mass).sum()
    return bool(abs(rises[0] - rises[1]) > 1e-7 * scale)


def _maxwell_point(
    below: _StablePiece, above: _StablePiece, left: float, right: float
) -> float | None:
    """The parameter at which two pieces have equal energies, or None if it cannot be located."""
    from scipy.optimize import brentq

    def difference(parameter: float) -> float:
        return below.at(parameter).energy - above.at(parameter).energy

    left, right = max(left, above.low), min(right, below.high)
    with contextlib.suppress(LostBranch):
        if left < right and difference(left) * difference(right) <= 0:
            xtol = 1e-11 * below.problem.span
            root, outcome = brentq(difference, left, right, xtol=xtol, full_output=True, disp=False)
            return float(root) if outcome.converged else None
    return None
