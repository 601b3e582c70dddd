"""The errors of a bifurcation diagram, to first order in what a finer grid changes."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.equilibrium import estimates
from noisyagg_cli.equilibrium.arclength import Point
from noisyagg_cli.equilibrium.branches import Event, Record
from noisyagg_cli.equilibrium.continuation import Diagram
from noisyagg_cli.equilibrium.hessian import Hessian
from noisyagg_cli.equilibrium.state import State
from noisyagg_cli.space.resampling import interpolate
from noisyagg_cli.space.resolution import edge_height

# The points of each branch that are examined, besides its highest peak.
_SAMPLE = 5
# As shares of the range: how well an event is located on its own grid, and a step for derivatives.
_LOCATED, _NUDGE = 1e-9, 1e-5
_NULL = 1e-5


class DiagramErrors:
    def __init__(self, diagram: Diagram, observe: Callable[[], None]) -> None:
        self.diagram, self.family, self._observe = diagram, diagram.family, observe
        self._finer_at = lru_cache(4)(lambda p: estimates.finer_model(self.family.gridded_at(p)))

    def _state(self, record: Record, nudge: float = 0.0) -> State:
        self._observe()
        return State(self.family.gridded_at(record.parameter + nudge), record.log_density)

    def _carried(self, record: Record) -> State:
        finer = self._finer_at(record.parameter)
        return State(finer, estimates.logarithm_on(finer, self._state(record)))

    def _corrected(self, record: Record) -> State | None:
        return estimates.corrected(self._state(record), self._finer_at(record.parameter))

    def _nudge(self, record: Record) -> float:
        inwards = 1 if record.parameter < self.family.low + self.family.span / 2 else -1
        return inwards * _NUDGE * self.family.span

    def of_densities(self) -> tuple[float, float]:
        """The largest among a sample, and the height at the edge of a free box.

        Points beside an event are left out, since there the error is one of the parameter.
        """
        error = edge = 0.0
        for branch in self.diagram.branches:
            own = branch.records
            clear = [
                r
                for i, r in enumerate(own)
                if not any(n.is_event for n in own[max(i - 1, 0) : i + 2])
            ]
            if not clear:
                continue
            places = set(np.linspace(0, len(clear) - 1, _SAMPLE).astype(int).tolist())
            places.add(int(np.argmax([record.log_density.max() for record in clear])))
            for record in (clear[place] for place in sorted(places)):
                state = self._state(record)
                error = max(error, estimates.density_error(state, self._corrected(record)))
                edge = max(edge, edge_height(state.density, state.grid))
        return error, edge

    def of_event(self, event: Event) -> float:
        """That of its parameter."""
        record, span = event.record, self.family.span
        if event.rival:
            shift = self._of_equal_energy(record, event.rival)
        else:
            own = self.diagram.branches[event.branch].records
            index = next(i for i, each in enumerate(own) if each is record)
            before, after = own[max(index - 1, 0)], own[min(index + 1, len(own) - 1)]
            of_kind = self._of_fold if event.kind == "fold" else self._of_branch_point
            shift = of_kind(before, record, after)
        removed = estimates.share_removed(
            self._state(record).gridded, self._finer_at(record.parameter)
        )
        return float(np.clip(np.nan_to_num(abs(shift), nan=span) / removed, _LOCATED * span, span))

    def _of_equal_energy(self, one: Record, other: Record) -> float:
        """An energy is stationary, so it needs no corrected state."""
        nudge, pair = self._nudge(one), (one, other)
        changes = [self._carried(r).energy - self._state(r).energy for r in pair]
        slopes = [(self._state(r, nudge).energy - self._state(r).energy) / nudge for r in pair]
        return _ratio(changes[0] - changes[1], slopes[0] - slopes[1])

    def _of_fold(self, before: Record, fold: Record, after: Record) -> float:
        """The parameter must absorb the part of the defect that lies along the branch."""
        state, fine, nudge = self._state(fold), self._carried(fold), self._nudge(fold)
        along = after.log_density - before.log_density

        def part(of: State, change: Array) -> float:
            return of.grid.integrate(of.density * change * of.gridded.diffusion * of.defect)

        defect = part(fine, interpolate(along, state.grid, fine.grid, 6))
        return _ratio(defect, (part(self._state(fold, nudge), along) - part(state, along)) / nudge)

    def _of_branch_point(self, before: Record, fork: Record, after: Record) -> float:
        """The shift of the curvature that passes through zero, over its slope along the branch."""
        state, sides = self._state(fork), [self._state(before), self._state(after)]
        fine, gap = self._carried(fork), after.parameter - before.parameter
        if all(each.is_uniform for each in (state, *sides)):
            own, finer, low, high = (Point(s, 0.0).curvatures for s in (state, fine, *sides))
            index = int(np.abs(own).argmin())
            return _ratio(finer[index], (high[index] - low[index]) / gap)
        # Newton's method is singular at the point itself, so it borrows its neighbours' correction.
        corrections = [
            better.log_density - self._carried(record).log_density
            for record in (before, after)
            if record is not fork and (better := self._corrected(record))
        ]
        if corrections:
            fine = fine.moved(np.mean(corrections, axis=0))
        values, vectors = Point(state, fork.parameter).eigenpairs
        null = np.abs(values) <= max(_NULL, np.abs(values).min())
        shapes = [Hessian(state).log_change(psi, 0.0) for psi in vectors[null]]
        rises = [_curvature(sides[1], shape) - _curvature(sides[0], shape) for shape in shapes]
        crossing = int(np.abs(rises).argmax())
        shape = interpolate(shapes[crossing], state.grid, fine.grid, 10)
        return _ratio(_curvature(fine, shape), _ratio(rises[crossing], gap))


def _curvature(state: State, log_change: Array) -> float:
    hessian = Hessian(state)
    psi = hessian.mass_free(hessian.from_log * log_change.ravel())
    return float(psi @ hessian.pinned(psi) / (psi @ psi))


def _ratio(a: float, b: float) -> float:
    return a / b if b else np.inf
