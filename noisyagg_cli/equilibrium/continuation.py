"""A bifurcation diagram of V + D ln ρ = λ, by continuation with branch switching.

It follows every branch that can be reached from a few seeds, and records the events on them.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.equilibrium.arclength import Direction, Family, Point
from noisyagg_cli.equilibrium.branches import Branch, Event, Record, is_known, same_state
from noisyagg_cli.equilibrium.events import LostBranch, Step, departures
from noisyagg_cli.equilibrium.state import State
from noisyagg_cli.space.resolution import edge_mass, edge_warning

# The shortest step along a branch, and its first.
_SHORTEST = 1e-5
_FIRST = 0.02
# The least cosine of the angle by which a branch may turn within one step.
_STRAIGHT = 0.97


@dataclass(frozen=True)
class Limits:
    step: float = 0.05
    max_branches: int = 12
    max_points: int = 500


@dataclass
class Diagram:
    """Grows in place, so that it is usable whenever `observe` interrupts the work."""

    family: Family
    limits: Limits
    observe: Callable[[], None] = lambda: None
    branches: list[Branch] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    unexplored: deque[tuple[Point, Direction]] = field(default_factory=deque)

    def explore(self, seeds: list[tuple[str, Point]]) -> None:
        """Seeds lie at the ends of the range. Each is followed, whatever the limit on branches."""
        for position, (origin, seed) in enumerate(seeds):
            self._follow_seed(origin, seed)
            # A branch is best found from its origin, so switch before the next seed meets it.
            reserved = sum(not self._is_known(s) for _, s in seeds[position:])
            self._switch(self.limits.max_branches - reserved)
        self._switch(self.limits.max_branches)

    def reopen(self) -> None:
        """Go on with restored branches and events: finish the last branch, and queue the forks."""
        for event in self.events:
            if event.kind == "branch-point":
                records = self.branches[event.branch].records
                index = next(i for i, record in enumerate(records) if record is event.record)
                before, after = (
                    records[max(index - 1, 0)],
                    records[min(index + 1, len(records) - 1)],
                )
                fork = self._point(event.record)
                along = Direction(
                    after.log_density - before.log_density, after.parameter - before.parameter
                )
                self._queue(fork, self.family.unit(fork, along), joined=after is event.record)
        if self.branches and self.branches[-1].growing:
            branch = self.branches[-1]
            if len(branch.records) == 1:
                self.branches.pop()
                return
            earlier, last = map(self._point, branch.records[-2:])
            self._extend(branch, last, self.family.position(last) - self.family.position(earlier))

    def _point(self, record: Record) -> Point:
        gridded = self.family.gridded_at(record.parameter)
        return Point(State(gridded, record.log_density), record.parameter)

    def _queue(self, fork: Point, along: Direction, joined: bool = False) -> None:
        """Note the ways out of a branch point.

        If we `joined` it from the side of a pitchfork, they are those of the stem, along the
        parameter.
        """
        still = Direction(np.zeros_like(fork.state.root), self.family.span)
        ways = [still, still.scaled(-1)] if joined else departures(self.family, fork, along)
        self.unexplored += [(fork, direction) for direction in ways]

    def _follow_seed(self, origin: str, seed: Point) -> None:
        if self._is_known(seed):
            return
        heading = np.zeros(seed.state.density.size + 1)
        heading[-1] = 1.0 if seed.parameter == self.family.low else -1.0
        self._follow(Branch(origin), seed, heading)

    def _switch(self, limit: int) -> None:
        while self.unexplored:
            self.observe()
            fork, direction = self.unexplored[0]
            steps = (self.family.step(fork, direction, _FIRST / n) for n in (1, 4))
            first = next((point for point in steps if point), None)
            if first and self._moved_sideways(fork, first) and not self._is_known(first):
                if len(self.branches) >= limit:
                    return
                origin = f"the branch point at {self.family.show(fork.parameter)}"
                branch = Branch(origin, [Record.of(fork, first.unstable_modes, is_event=True)])
                self._follow(
                    branch, first, self.family.position(first) - self.family.position(fork)
                )
            self.unexplored.popleft()

    def _is_known(self, point: Point) -> bool:
        return is_known(self.family, point, self.branches)

    def _moved_sideways(self, fork: Point, first: Point) -> bool:
        """False for a jump to a distant state, and for a slide along a neutral direction."""
        distance = np.linalg.norm(self.family.position(first) - self.family.position(fork))
        slid = same_state(Record.of(fork, 0), Record.of(first, 0), fork.state.gridded, 1e-9)
        return bool(distance < 10 * _FIRST) and not slid

    def _follow(self, branch: Branch, point: Point, heading: Array) -> None:
        self.branches.append(branch)
        branch.records.append(Record.of(point, point.unstable_modes))
        self._extend(branch, point, heading)

    def _extend(self, branch: Branch, point: Point, heading: Array) -> None:
        family = self.family
        direction, length = family.tangent(point, heading), min(_FIRST, self.limits.step)
        while not (trouble := self._trouble(branch, point, length)):
            self.observe()
            taken = self._try_step(point, direction, length)
            try:
                if taken is None:
                    raise LostBranch
                step, onward = taken
                finished = self._record(branch, step, onward)
            except LostBranch:
                length /= 2
                continue
            if finished or step.end.parameter in (family.low, family.high):
                break
            point, direction, length = step.end, onward, min(1.5 * length, self.limits.step)
        branch.growing = False
        if trouble:
            branch.trouble = f"ended at {family.show(point.parameter)}. {trouble}"

    def _trouble(self, branch: Branch, point: Point, length: float) -> str | None:
        if length < _SHORTEST:
            return "Newton's method did not converge even on the shortest step."
        if len(branch.records) >= self.limits.max_points:
            return "It reached solver.bifurcation.max_points."
        state = point.state
        return edge_warning(edge_mass(state.density, state.grid)) or state.coarseness()

    def _try_step(
        self, start: Point, direction: Direction, length: float
    ) -> tuple[Step, Direction] | None:
        family = self.family
        heading = family.vector(start, direction)
        predicted = start.parameter + 1.2 * length * direction.parameter
        bound = min(max(predicted, family.low), family.high)
        if bound == predicted:
            end = family.step(start, direction, length)
        else:
            share = (bound - start.parameter) / direction.parameter
            end = family.solve_at(bound, start.state.log_density + share * direction.log_density)
        if end is None:
            return None
        chord = family.position(end) - family.position(start)
        onward = family.tangent(end, heading)
        # A sharp bend may be a jump to another branch, or hide a pair of events.
        bend = min(family.vector(end, onward) @ heading, chord @ heading / np.linalg.norm(chord))
        if not bend > _STRAIGHT or np.linalg.norm(chord) > 2 * length:
            return None
        end.guess = start.known_vectors
        return Step(family, start, direction, float(chord @ heading), end), onward

    def _record(self, branch: Branch, step: Step, onward: Direction) -> bool:
        """Add a step and its events to the branch. True if the branch ends within the step."""
        crossings = step.crossings()
        turned = step.direction.parameter * onward.parameter < 0
        fold = None
        if turned:
            turn = step.turning_point(onward)
            close = 1e-6 * self.family.span
            fold = next((p for p in crossings if abs(p.parameter - turn.parameter) < close), None)
            if fold is None or self._meets_branch(turn):
                # Turning back without a change of stability is a pitchfork, seen from its side.
                # What lies ahead is the mirror image of what lies behind.
                if crossings and step.length > 1e-3:
                    raise LostBranch
                self._join(branch, turn, step)
                return True
        for point in crossings:
            record = Record.of(point, point.unstable_modes, is_event=True)
            branch.records.append(record)
            kind = "fold" if point is fold else "branch-point"
            if not self._add_event(kind, record, point):
                if self._is_known(step.end):
                    return True
            elif kind == "branch-point":
                self._queue(point, step.direction)
        branch.records.append(Record.of(step.end, step.end.unstable_modes))
        return False

    def _meets_branch(self, point: Point) -> bool:
        known = self._event_at(Record.of(point, 0), point)
        return known is not None and known.kind == "branch-point"

    def _join(self, branch: Branch, turn: Point, step: Step) -> None:
        record = Record.of(turn, step.start.unstable_modes, is_event=True)
        branch.records.append(record)
        if self._add_event("branch-point", record, turn):
            self._queue(turn, step.direction, joined=True)

    def _event_at(self, record: Record, point: Point) -> Event | None:
        for event in self.events:
            close = abs(event.record.parameter - record.parameter) < 1e-5 * self.family.span
            if close and same_state(event.record, record, point.state.gridded, 1e-3):
                return event
        return None

    def _add_event(self, kind: str, record: Record, point: Point) -> bool:
        """False if the event is known already."""
        if self._event_at(record, point):
            return False
        self.events.append(Event(kind, len(self.branches) - 1, record))
        return True
