"""The discretisation errors of a bifurcation diagram, from its correction on a finer grid.

No branch is traced again. The parameter of an event solves one scalar equation g(p) = 0, where g is
a test function or a difference of energies. If the finer grid changes g by δg, then to first order
it moves the event by −δg/g′. The shift is scaled up as for a second-order method, which is cautious
for a spectral one.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from noisyagg_cli.accuracy import equilibria as estimates
from noisyagg_cli.accuracy.constants import DENSITY_STENCIL
from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.diagnostics.edge import edge_height
from noisyagg_cli.discretisation.resampling import interpolate
from noisyagg_cli.solvers.continuation.arclength import correct
from noisyagg_cli.solvers.continuation.branches import Diagram, Event
from noisyagg_cli.solvers.continuation.points import CRITICAL, Direction, SavedPoint
from noisyagg_cli.solvers.continuation.steps import event_tolerance
from noisyagg_cli.solvers.equilibria.dispersion import uniform_curvatures
from noisyagg_cli.solvers.equilibria.gibbs_state import GibbsState
from noisyagg_cli.solvers.equilibria.steady_state import SteadyState
from noisyagg_cli.solvers.failures import FAILURES, as_sentence

# The points of each branch that are examined, besides its highest peak. The error varies smoothly.
_SAMPLE_SIZE = 5
# The step for derivatives by the parameter, as a share of the range. They need only a few digits.
_DIFFERENCE = 1e-5


class DiagramErrors:
    """Error estimates for a diagram. `warnings` name those that could not be made."""

    def __init__(self, diagram: Diagram) -> None:
        problem = diagram.problem
        finer = lru_cache(4)(lambda value: estimates.finer_model(problem.model_at_value(value)))
        self.problem, self.finer = problem, replace(problem, model_at_value=finer)
        self.branches = diagram.branches
        self.warnings: list[str] = []

    def density_error(self) -> tuple[float, float]:
        """The largest error in a sample of the densities, and their height at a free box's edge.

        Points beside an event are left out, since there the error is one of the parameter.
        """
        error = edge = 0.0
        for branch in self.branches:
            triples = ((point, *branch.neighbours(point)) for point in branch.points)
            if regular := [triple[0] for triple in triples if not any(x.is_event for x in triple)]:
                indices = set(np.linspace(0, len(regular) - 1, _SAMPLE_SIZE).astype(int).tolist())
                indices.add(int(np.argmax([point.unknowns.max() for point in regular])))
                for point in (regular[index] for index in sorted(indices)):
                    state = self._state(point)
                    error = max(error, self._refined(point)[0])
                    edge = max(edge, edge_height(state.gridded, state.density))
        return error, edge

    def event_error(self, event: Event) -> float:
        """The error of an event's value of the parameter. If unknown, it is the whole range."""
        problem, parameter = self.problem, event.point.parameter
        try:
            shift = abs(self._shift(event))
        except FAILURES as error:
            place = f"the {event.kind} at {problem.format(parameter)}"
            self.warnings.append(f"The error of {place} is unknown: {as_sentence(error)}")
            return problem.span
        gridded, value = problem.model_at(parameter), problem.value(parameter)
        shift /= estimates.share_removed(gridded, self.finer.model_at(parameter))
        if not shift < problem.span:
            return problem.span
        shift = max(shift, event_tolerance(gridded.grid.dimension) * problem.span)
        moved = max(abs(problem.value(parameter + side * shift) - value) for side in (-1, 1))
        return max(moved, float(np.spacing(abs(value))))

    def _shift(self, event: Event) -> float:
        """How far the finer grid moves an event's parameter, up to the sign."""
        if event.other:
            return self._equal_energy_shift(event.point, event.other)
        before, after = self.branches[event.branch].neighbours(event.point)
        if not self.problem.has_energy:
            return self._corrector_shift(before, event.point, after, event.kind == Event.FOLD)
        shift = self._fold_shift if event.kind == Event.FOLD else self._branch_point_shift
        return shift(before, event.point, after)

    def _state(self, point: SavedPoint, step: float = 0.0) -> Any:
        """A point's state, of the problem's kind, in the model at a parameter `step` higher."""
        return self.problem.state(point.parameter + step, point.unknowns)

    def _interpolated(self, point: SavedPoint) -> Any:
        """The state of a point, interpolated to the finer grid."""
        return self._state(point).on(self.finer.model_at(point.parameter))

    def _refined(self, point: SavedPoint) -> tuple[float, SteadyState | None]:
        """The error of a point's density, and its state on the finer grid if that is found."""
        return estimates.refine(self._state(point), self.finer.model_at(point.parameter))

    def _corrector_shift(
        self, before: SavedPoint, event: SavedPoint, after: SavedPoint, is_fold: bool
    ) -> float:
        """The shift of an event without an energy, from the corrector on the finer grid."""
        start = self.finer.point(event.parameter, self._interpolated(event).unknowns)
        change = self._interpolated(after).unknowns - self._interpolated(before).unknowns
        chord = Direction(change, after.parameter - before.parameter)
        if not (corrected := correct(self.finer, start, start.normalised(chord), 0)):
            return np.inf
        shift = corrected.parameter - event.parameter
        if is_fold or event in (before, after):  # the latter is a pitchfork, seen from an arm
            return shift
        point, low, high = map(self.problem.restored, (event, before, after))
        index = int(np.abs(point.test_functions).argmin())
        slope = _ratio(high.test_function(index) - low.test_function(index), chord.parameter)
        return shift - _ratio(corrected.test_function(index), slope)

    def _equal_energy_shift(self, first: SavedPoint, second: SavedPoint) -> float:
        """The shift of a Maxwell point. An energy is stationary, so no state needs correcting."""
        step, pair = self.problem.difference_step(first.parameter, _DIFFERENCE), (first, second)
        changes = [self._interpolated(x).energy - self._state(x).energy for x in pair]
        slopes = [(self._state(x, step).energy - self._state(x).energy) / step for x in pair]
        return _ratio(changes[0] - changes[1], slopes[0] - slopes[1])

    def _fold_shift(self, before: SavedPoint, fold: SavedPoint, after: SavedPoint) -> float:
        """The shift of a fold with an energy, by the solvability condition.

        The parameter must absorb the part of the defect that lies along the null vector, which at
        a fold is the tangent.
        """
        state, fine = self._state(fold), self._interpolated(fold)
        step = self.problem.difference_step(fold.parameter, _DIFFERENCE)
        null = after.unknowns - before.unknowns

        def component(of: GibbsState, along: Array) -> float:
            return of.grid.integrate(of.density * along * of.gridded.temperature * of.defect)

        slope = (component(self._state(fold, step), null) - component(state, null)) / step
        fine_null = interpolate(null, state.grid, fine.grid, DENSITY_STENCIL)
        return _ratio(component(fine, fine_null), slope)

    def _branch_point_shift(
        self, before: SavedPoint, event: SavedPoint, after: SavedPoint
    ) -> float:
        """The shift of a branch point with an energy, from its null vector's Rayleigh quotient."""
        state, low, high = map(self._state, (event, before, after))
        fine, gap = self._interpolated(event), after.parameter - before.parameter
        if state.is_uniform and low.is_uniform and high.is_uniform:
            values = np.array([uniform_curvatures(x.gridded) for x in (state, low, high)])
            index = int(np.abs(values[0]).argmin())
            slope = (values[2, index] - values[1, index]) / gap
            return _ratio(uniform_curvatures(fine.gridded)[index], slope)
        # Newton's method is singular at the point itself, so it borrows its neighbours' correction.
        corrections = [
            better.unknowns - self._interpolated(point).unknowns
            for point in (before, after)
            if point is not event and (better := self._refined(point)[1])
        ]
        if corrections:
            fine = fine.moved(np.mean(corrections, axis=0))
        values, modes = self.problem.restored(event).eigenpairs
        critical = modes[np.abs(values) <= max(CRITICAL, np.abs(values).min())]
        nulls = [state.hessian.log_change(psi, 0.0) for psi in critical]
        rises = [_rayleigh_quotient(high, null) - _rayleigh_quotient(low, null) for null in nulls]
        index = int(np.abs(rises).argmax())
        null = interpolate(nulls[index], state.grid, fine.grid, 10)
        return _ratio(_rayleigh_quotient(fine, null), _ratio(rises[index], gap))


def _rayleigh_quotient(state: GibbsState, log_change: Array) -> float:
    """The second variation of the energy along a change of ln ρ, as a test function's value."""
    psi = state.hessian.mass_free(state.hessian.from_log * log_change.ravel())
    return float(psi @ state.hessian.pinned(psi) / (psi @ psi))


def _ratio(a: float, b: float) -> float:
    return a / b if b else np.inf
