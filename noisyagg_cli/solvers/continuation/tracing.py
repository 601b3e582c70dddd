"""Tracing one branch: the loop over steps, the control of their length, and where the branch ends.

A rejected step is halved, and an accepted one lets the next grow by half. The branch that is being
traced is always the last one of the diagram.
"""

from dataclasses import replace

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.solvers.continuation.arclength import polish, tangent
from noisyagg_cli.solvers.continuation.branches import Bifurcation, Branch, Diagram, Event
from noisyagg_cli.solvers.continuation.points import CRITICAL, Direction, Point, SavedPoint
from noisyagg_cli.solvers.continuation.steps import LostBranch, Step, cross_kink, take_step
from noisyagg_cli.solvers.failures import FAILURES, as_sentence

# Arclengths. The first step is short, since nothing is yet known of the branch's curvature. If the
# corrector fails even on the shortest, the cause is not the length of the step.
FIRST_STEP, _SHORTEST_STEP = 0.02, 1e-6
# A branch that comes this close to a known branch point ends there. Any closer, the equations are
# too nearly singular to tell the two branches apart.
_JOINING_DISTANCE = 3e-4
# A branch ends within this arclength of the states on which a mobility is negative.
_LAST_STEP = 1e-3


def trace_branch(diagram: Diagram, point: Point, heading: Array) -> None:
    """Finish the diagram's last branch, from its last `point` towards the vector `heading`."""
    problem, branch = diagram.problem, diagram.branches[-1]
    _trace_half(diagram, point, heading)
    if branch.needs_second_half:
        start = problem.restored(branch.points[0])
        if len(branch.points) > 1:
            heading = problem.restored(branch.points[1]).position - start.position
        branch.points.reverse()
        branch.needs_second_half = False
        branch.first_stop_reason, branch.stop_reason = branch.stop_reason, ""
        _trace_half(diagram, start, -heading)
    branch.unfinished = False
    diagram.on_branch(branch)


def _trace_half(diagram: Diagram, point: Point, heading: Array) -> None:
    """Step on in one direction until the range or the branch ends, or something stops it."""
    problem, branch = diagram.problem, diagram.branches[-1]
    length = min(FIRST_STEP, diagram.max_step)
    try:
        beyond = cross_kink(problem, point, heading)
        point, direction = beyond or (point, tangent(problem, point, heading))
        last = problem.high if direction.parameter > 0 else problem.low
        # A branch from a checkpoint may have reached its end already.
        if point.parameter == last or branch.points[-1].is_event:
            return
        # A start may lie just beyond the place where another branch gave out, and lead onto it.
        # So the first step, and only that, is compared with the other branches.
        others = [] if branch.points[0].is_event else diagram.branches[:-1]
        while not (reason := _stop_reason(diagram, point, length)):
            if _join_branch_point(diagram, point, direction):
                return
            try:
                step = take_step(problem, point, direction, length)
                if negative := step.end.state.negative_mobility():
                    if length > _LAST_STEP:
                        raise LostBranch
                    reason = f"Just beyond, {negative}"
                    break
                has_ended = _add_step(diagram, step)
            except LostBranch:
                length /= 2
                continue
            point, direction = step.end, step.end_tangent
            is_at_an_end = point.parameter in (problem.low, problem.high)
            if has_ended or is_at_an_end or diagram.has(point, others):
                return
            others, heading = [], point.vector(direction)
            point, direction = cross_kink(problem, point, heading) or (point, direction)
            length = min(1.5 * length, diagram.max_step)
    except FAILURES as error:
        reason = f"It failed there: {as_sentence(error)}"
    branch.stop_reason = f"ended at {problem.format(point.parameter)}. {reason}"


def _stop_reason(diagram: Diagram, point: Point, length: float) -> str | None:
    if length < _SHORTEST_STEP:
        return "Newton's method did not converge even on the shortest step."
    if len(diagram.branches[-1].points) >= diagram.max_points:
        return "It reached solver.bifurcation.max_points."
    return point.resolution_warning()


def _add_step(diagram: Diagram, step: Step) -> bool:
    """Add a step and its events to the diagram, and return whether the branch ends within it.

    Nothing is changed until all is computed, since any computation may fail or be checkpointed.
    """
    branch, number = diagram.branches[-1], len(diagram.branches) - 1
    crossings, turn = step.crossings(), step.turning_point()
    fold = _crossing_at(turn, crossings) if turn else None
    # A turn is a pitchfork if no stability changes there, or if another branch has shown it as one.
    if turn and (not fold or ((known := diagram.event_at(turn)) and known.kind != Event.FOLD)):
        if crossings and step.length > 1e-3:  # a shorter step tells them from the turn
            raise LostBranch
        _end_at_pitchfork(diagram, step, turn)
        return True
    if not crossings and _has_changed_branch(diagram, step):
        raise LostBranch
    points, events, pending, has_ended = [], [], [], False
    for point in crossings:
        saved = point.saved(int((point.test_functions < -CRITICAL).sum()), is_event=True)
        if not (step.start.state.speed or step.end.state.speed):
            saved = replace(saved, speed=0.0)  # round-off is amplified at an event
        points.append(saved)
        if diagram.event_at(point):
            if has_ended := diagram.has(step.end):  # what lies beyond is known too
                break
        elif point is fold:
            events.append(Event(Event.FOLD, number, saved))
        else:
            kind = Event.HOPF if point.frequency else Event.BRANCH_POINT
            remark = point.hopf_remark() if point.frequency else ""
            events.append(Event(kind, number, saved, frequency=point.frequency, remark=remark))
            pending.append(Bifurcation(point, step.tangent))
    if not has_ended:
        points.append(step.end.saved(step.end.unstable_modes))
    if _closes_loop(diagram, points[-1]):
        points[-1], branch.needs_second_half, has_ended = replace(branch.points[0]), False, True
    branch.points += points
    diagram.events += events
    diagram.pending += pending
    return has_ended


def _crossing_at(turn: Point, crossings: list[Point]) -> Point | None:
    """The crossing that coincides with a turning point, and so is a fold, if there is one.

    The parameter is stationary there, so its tolerance is the square of that of the state.
    """
    offsets = [point.position - turn.position for point in crossings]
    gaps = [max(np.linalg.norm(offset) / 1e-3, abs(offset[-1]) / 1e-6) for offset in offsets]
    return crossings[int(np.argmin(gaps))] if gaps and min(gaps) < 1 else None


def _end_at_pitchfork(diagram: Diagram, step: Step, turn: Point) -> None:
    """End the branch where it turns back without a change of stability.

    That is a pitchfork, seen from one of its arms, and ahead lies the mirror image of that arm.
    """
    saved = turn.saved(step.start.unstable_modes, is_event=True)
    if turn.state.is_uniform:  # which has no speed of its own
        saved = replace(saved, speed=step.start.state.speed)
    diagram.branches[-1].points.append(saved)
    if not diagram.event_at(turn):
        diagram.events.append(Event(Event.BRANCH_POINT, len(diagram.branches) - 1, saved))
        diagram.pending.append(Bifurcation(turn, step.tangent, from_arm=True))


def _join_branch_point(diagram: Diagram, point: Point, direction: Direction) -> bool:
    """End the branch at a branch point of another, and return True, if one lies just ahead."""
    problem, number = diagram.problem, len(diagram.branches) - 1
    for event in diagram.events:
        near = abs(event.point.parameter - point.parameter) < _JOINING_DISTANCE * problem.span
        if near and event.kind == Event.BRANCH_POINT and event.branch != number:
            way = problem.restored(event.point).position - point.position
            if np.linalg.norm(way) < _JOINING_DISTANCE and way @ point.vector(direction) > 0:
                end = replace(event.point, unstable_modes=point.unstable_modes)
                diagram.branches[-1].points.append(end)
                return True
    return False


def _has_changed_branch(diagram: Diagram, step: Step) -> bool:
    """Whether a step passed a known branch point, and ended on the other branch through it.

    The tip of a flat loop is too small to show as a bend, and the branch beyond it is as stable.
    """
    problem, (low, high) = diagram.problem, sorted((step.start.parameter, step.end.parameter))
    passed = {
        e.branch for e in diagram.events if e.kind != Event.FOLD and low < e.point.parameter < high
    }
    if not (others := [diagram.branches[n] for n in passed - {len(diagram.branches) - 1}]):
        return False
    end = polish(problem, step.end, step.end.parameter_axis())
    return diagram.has(end, others) and not diagram.has(step.start, others)


def _closes_loop(diagram: Diagram, end: SavedPoint) -> bool:
    """Whether the segment up to `end` brings the branch back to its start, so it is an isola."""
    problem, branch = diagram.problem, diagram.branches[-1]
    if not branch.needs_second_half or len(branch.points) < 4 or end.is_event:
        return False
    segment = Branch("", [branch.points[-1], end])
    return diagram.has(problem.restored(branch.points[0]), [segment])
