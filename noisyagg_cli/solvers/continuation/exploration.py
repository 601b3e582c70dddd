"""A whole bifurcation diagram: every branch that starting points, switching and deflation reach."""

import itertools
from collections.abc import Iterator

import numpy as np

from noisyagg_cli.solvers.continuation.branches import Bifurcation, Branch, Diagram, Event
from noisyagg_cli.solvers.continuation.deflation import Deflation
from noisyagg_cli.solvers.continuation.points import CRITICAL, Direction, Point
from noisyagg_cli.solvers.continuation.switching import switch_branches
from noisyagg_cli.solvers.continuation.tracing import trace_branch
from noisyagg_cli.solvers.equilibria.starts import varied_starts

# A steady state from which a branch is traced, after the words that say where it comes from.
StartingPoint = tuple[str, Point]

# The shares of the range at which deflation is tried, coarsest first and off round values.
SEARCH_SHARES = (0.0, 1.0, 0.5, 0.23, 0.77)
# The starts tried at each share: one cycle of `varied_starts`. Several species get two cycles.
_STARTS = 8


def explore(diagram: Diagram, starts: list[StartingPoint]) -> None:
    """Trace the branch through each start, and then as many that leave them as are allowed."""
    for number, (origin, point) in enumerate(starts):
        _trace_through(diagram, origin, point, is_starting_point=True)
        # A branch is best found from its bifurcation, so switch before the next start meets it.
        # Numbers below `max_branches` are reserved for the branches of the starts, past and future.
        reserved = sum(branch.from_starting_point for branch in diagram.branches)
        reserved += sum(not diagram.has(later) for _, later in starts[number + 1 :])
        switch_branches(diagram, diagram.max_branches - reserved)
    switch_branches(diagram, diagram.max_branches)


def search(diagram: Diagram) -> None:
    """Look for disconnected branches by deflation, at each of the `SEARCH_SHARES` not yet done."""
    problem = diagram.problem
    while diagram.searches_done < len(SEARCH_SHARES) and not diagram.is_full:
        share = SEARCH_SHARES[diagram.searches_done]
        parameter = (1 - share) * problem.low + share * problem.high
        place = problem.format(parameter)
        with diagram.warning_on_failure(f"The search at {place}"):
            for point in _new_states(diagram, parameter):
                if diagram.counted_branches >= diagram.max_branches:
                    diagram.is_full = True
                    return
                _trace_through(diagram, f"a state that the search found at {place}", point)
                switch_branches(diagram, diagram.max_branches)
        diagram.searches_done += 1


def resume(diagram: Diagram) -> None:
    """Queue the bifurcations of a diagram that was read from a file, and finish its last branch."""
    problem = diagram.problem
    for event in diagram.events:
        if event.kind != Event.FOLD:
            before, after = diagram.branches[event.branch].neighbours(event.point)
            chord = Direction(after.unknowns - before.unknowns, after.parameter - before.parameter)
            point, from_arm = problem.restored(event.point), event.point in (before, after)
            diagram.pending.append(Bifurcation(point, point.normalised(chord), from_arm))
    for branch in diagram.branches:
        if not branch.unfinished:
            diagram.on_branch(branch)
    if diagram.branches and diagram.branches[-1].unfinished:
        if len(points := diagram.branches[-1].points) == 1:
            diagram.branches.pop()  # its start will be found again
        else:
            previous, last = map(problem.restored, points[-2:])
            trace_branch(diagram, last, last.position - previous.position)


def _trace_through(
    diagram: Diagram, origin: str, point: Point, is_starting_point: bool = False
) -> None:
    """Add and trace the branch through a steady state, unless the diagram has that state."""
    problem = diagram.problem
    with diagram.warning_on_failure(f"The branch from {origin}"):
        if negative := point.state.negative_mobility():
            diagram.warn(f"No branch starts from {origin}. In that state, {negative}")
        elif not diagram.has(point):
            branch = Branch(origin, [point.saved(point.unstable_modes)])
            branch.from_starting_point = is_starting_point
            branch.needs_second_half = problem.low < point.parameter < problem.high
            diagram.branches.append(branch)
            sign = 1.0 if point.parameter == problem.low else -1.0
            trace_branch(diagram, point, point.parameter_axis(sign))


def _new_states(diagram: Diagram, parameter: float) -> Iterator[Point]:
    """The steady states at a parameter that deflation finds, and the diagram does not yet have.

    The diagram may grow between one and the next. States with a neutral mode are left out, since
    clusters that are too far apart to feel each other have a whole continuum of them.
    """
    problem, gridded = diagram.problem, diagram.problem.model_at(parameter)
    deflation, deflated_branches = Deflation(problem), 0
    starts = varied_starts(gridded, diagram.searches_done)
    for density in itertools.islice(starts, _STARTS * min(len(gridded.mass), 2)):
        for _ in range(2):  # once a state is deflated, the same start may find another
            for branch in diagram.branches[deflated_branches:]:
                for known in branch.states_at(problem, parameter):
                    deflation.add(known)
            deflated_branches = len(diagram.branches)
            with np.errstate(all="ignore"):
                point = deflation.solve(problem.relaxed(parameter, density))
            if not point:
                break
            deflation.add(point)
            is_valid = not (point.resolution_warning() or point.state.negative_mobility())
            is_new = is_valid and not diagram.has(point)
            if is_new and np.abs(point.test_functions).min() > CRITICAL:
                yield point
