"""One attempt at a solution in time: an integrator, with its monitor and its error estimator."""

import copy
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from noisyagg_cli.accuracy import constants, storing
from noisyagg_cli.accuracy.estimator import ErrorEstimator, RichardsonEstimator
from noisyagg_cli.accuracy.goal import Shape
from noisyagg_cli.accuracy.monitor import Diagnostics, Monitor
from noisyagg_cli.accuracy.spectral_estimator import IntervalStart, SpectralEstimator
from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.bounds import bounds_of
from noisyagg_cli.discretisation.diagnostics.edge import edge_height
from noisyagg_cli.discretisation.diagnostics.norms import error_norm, relative_max_norm
from noisyagg_cli.discretisation.diagnostics.validity import negative_mobility
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.methods import system_for
from noisyagg_cli.discretisation.resampling import interpolate
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.model.capacity import capacities
from noisyagg_cli.solvers.stepping.controller_state import ControllerState
from noisyagg_cli.solvers.stepping.controllers import AdaptiveSteps, FixedSteps
from noisyagg_cli.solvers.stepping.dense_output import DenseOutput
from noisyagg_cli.solvers.stepping.driver import Integrator
from noisyagg_cli.solvers.stepping.euler import SemiImplicitEuler

# The map that takes a stored density from an earlier grid to the present one.
Regrid = Callable[[Array], Array]


@dataclass(frozen=True)
class Plan:
    """The method, the grids and the steps of one attempt. Checkpoints store these fields by name.

    The solver works on `shape` points, and its density is stored on `stored` points. They differ
    only for polynomials, whose own points are uneven.
    """

    method: str
    shape: Shape
    stored: Shape
    # The tolerance of adaptive steps, and the fixed step of the method `semi-implicit`.
    tolerance: float
    dt: float = 0.0
    # With `points: auto`: the tail at which the grid is refined, and the attempts before this one.
    tail: float = 0.0
    attempts: int = 0
    # With `points: auto`: the tolerance as the error so far has adjusted it, or 0 if it is to stay
    # fixed; and how often the estimator's present interval has been repeated.
    adjusted_tolerance: float = 0.0
    repeats: int = 0
    # Whether steps may pass saved times. A checkpoint that does not say so goes on as it began.
    dense_output: bool = False
    # The scheme of finite volumes, as a key of `SCHEMES`; and whether they have taken over from a
    # series at the fronts of a noisy model.
    scheme: str = "fitted"
    at_fronts: bool = False

    def __post_init__(self) -> None:
        if self.method not in ("spectral", "semi-implicit", "finite-volume"):
            raise ValueError(f"There is no method {self.method!r}.")

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Plan":
        plan = cls(**stored)
        return replace(plan, shape=tuple(plan.shape), stored=tuple(plan.stored))

    @property
    def present_tolerance(self) -> float:
        return self.adjusted_tolerance or self.tolerance

    @property
    def is_spectral(self) -> bool:
        """Whether the density is a series, as it is for `semi-implicit` too."""
        return self.method != "finite-volume"

    @property
    def has_limiters(self) -> bool:
        """Whether the plan is one of finite volumes with limited slopes."""
        return not self.is_spectral and self.scheme != "fitted"


@dataclass
class AdditionalErrors:
    """The errors that the estimator cannot see, at their largest so far and relative to the peak.

    They come from the edge of a free box, from storing a polynomial, and from the last step before
    each of the `saved_times` so far. Checkpoints store these fields by name.
    """

    edge: float = 0.0
    storing: float = 0.0
    step: float = 0.0
    saved_times: int = 0


class Solution:
    """A run of a model by a plan. It has an error estimator if `estimated`.

    `stored` is the model on the points of the result. Call `start` or `restore` before any step.
    """

    def __init__(self, gridded: GriddedModel, plan: Plan, estimated: bool) -> None:
        self._set_up(gridded, plan, None, ControllerState())
        system, first_peak = self.run.system, float(self.stored.initial_density().max())
        self.monitor, self.errors = Monitor(system, Diagnostics(first_peak)), AdditionalErrors()
        self.estimator: ErrorEstimator | None = None
        if estimated and plan.is_spectral:
            self.estimator = SpectralEstimator(system, plan.present_tolerance)
        elif estimated:
            norm = error_norm(self.stored, plan.at_fronts)
            self.estimator = RichardsonEstimator(system, plan.present_tolerance, norm)

    def _set_up(
        self, gridded: GriddedModel, plan: Plan, state: Array | None, progress: ControllerState
    ) -> None:
        self.plan, self.stored = plan, gridded.with_shape(plan.stored)
        system = system_for(self.stored.with_shape(plan.shape), plan.method, plan.scheme)
        self._bounds = bounds_of(system.gridded)
        if state is None:
            state = system.start(tapered=bool(plan.tail))
        if plan.method == "semi-implicit":
            self.run = Integrator(system, state, SemiImplicitEuler, FixedSteps(plan.dt), progress)
        else:
            controller = AdaptiveSteps(plan.present_tolerance)
            self.run = Integrator(system, state, None, controller, progress)

    def start(self) -> None:
        """Start the estimator, and inspect the initial density."""
        if self.estimator:
            self.estimator.start(self.run.state)
        self.monitor.inspect(self.run.frame, saved=False)

    @property
    def density(self) -> Array:
        """The present density at the solver's own points."""
        return storing.reported_density(self.run.frame)

    @property
    def estimator_is_behind(self) -> bool:
        """True until the error estimator's auxiliary solution reaches this run's time."""
        return bool(self.estimator and self.estimator.state.behind)

    def inspect(self, saved: bool) -> None:
        """After a step, make those checks of the density that are due."""
        gridded, time, steps = self.run.system.gridded, self.run.time, self.run.progress.steps
        on_breakpoint = gridded.model.timed and time in gridded.model.breakpoints
        if saved or on_breakpoint or not steps % self.monitor.interval:
            self.monitor.inspect(self.run.frame, saved)
        edge_is_due = saved or not steps % constants.STEPS_BETWEEN_EDGE_CHECKS
        if edge_is_due and gridded.grid.boundary == "free":
            self.errors.edge = max(self.errors.edge, edge_height(gridded, self.density, time))

        if gridded.model.mobilities and (saved or not steps % self.monitor.interval):
            self._check_mobilities()

    @property
    def overshoot(self) -> float:
        """The fraction by which the density passes a capacity that the start keeps, or else 0."""
        return self._bounds.overshoot(self.density) if self._bounds.ceilings else 0.0

    def _check_mobilities(self) -> None:
        """Raise ComputationError if a mobility is negative, beyond the error of the density."""
        gridded, slack = self.run.system.gridded, constants.SLACK_OF_MOBILITY
        if capacities(gridded.model):
            slack = constants.SLACK_WITHIN_CAPACITY + 2 * self.overshoot
        if message := negative_mobility(gridded, self.density, self.run.time, slack):
            raise ComputationError(message)

    def note_saved_time(self) -> None:
        """Add the errors that are measured at each saved time."""
        errors = self.errors
        errors.saved_times += 1
        errors.step = max(errors.step, constants.LEFT_BY_A_STEP * self.run.progress.step_error)
        errors.storing = max(errors.storing, storing.storing_error(self.run.frame, self.stored))

    def discretisation_error(self, final: bool) -> float:
        """The error of the grid and the steps at the saved times. `final`: this is the last one."""
        assert self.estimator
        seen = self.estimator.final_error(self.run) if final else self.estimator.state.worst
        return max(seen, self.errors.step) + self.errors.storing

    def adjust_steps(self, plan: Plan) -> None:
        """Go on by a plan that differs only in the tolerance of its steps."""
        assert self.estimator and isinstance(self.run.controller, AdaptiveSteps)
        self.run.progress.explicit_dt *= (
            min(plan.present_tolerance / self.plan.present_tolerance, 1) ** 0.25
        )
        self.plan, self.estimator.tolerance = plan, plan.present_tolerance
        self.run.controller = replace(self.run.controller, tolerance=plan.present_tolerance)

    def go_back(self, start: IntervalStart) -> None:
        """Take a spectral run back to the start of its estimator's last interval."""
        assert isinstance(self.estimator, SpectralEstimator)
        progress = replace(self.run.progress, time=start.time, step_error=0.0)
        progress.implicit_dt /= 2
        self.run = copy.copy(self.run)  # by which the driver sees that the time has changed
        self.run.state, self.run.progress, self.run.ahead = start.state, progress, None
        self.estimator.go_back(start)

    def refine(self, plan: Plan) -> Regrid | None:
        """Go on from the present state of a spectral run, with more points.

        Returns the map for the earlier frames, or None if it would be too inaccurate.
        """
        before, old, old_stored = self.run.frame, self.run.system, self.stored
        state = old.gridded.basis.resized(before.state, plan.shape)
        self._set_up(self.stored, plan, state, self.run.progress)
        self.monitor, stored = Monitor(self.run.system, self.monitor.diagnostics), self.stored
        if self.run.system.grid != old.grid:
            assert isinstance(self.estimator, SpectralEstimator)
            self.estimator = self.estimator.on_finer_run(self.run)
        if old.grid.even:
            basis = old_stored.basis
            return lambda density: basis.sample(basis.encode(density), stored.grid)
        if stored.grid == old_stored.grid or not self.errors.saved_times:
            return lambda density: density

        def regrid(density: Array) -> Array:
            moved = interpolate(density, old_stored.grid, stored.grid, constants.REGRIDDING_STENCIL)
            return storing.normalised(moved, stored)

        # The density that has just outgrown the grid is the hardest to interpolate.
        hardest = storing.stored_density(before, old_stored)
        error = relative_max_norm(
            regrid(hardest) - storing.stored_density(self.run.frame, stored), hardest
        )
        return regrid if error < plan.tail else None

    def snapshot(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """All that a checkpoint needs, as plain data and flat arrays. The keys must not change."""
        data: dict[str, Any] = {
            "plan": asdict(self.plan),
            "clock": asdict(self.run.progress),
            "findings": asdict(self.monitor.diagnostics),
            "errors": asdict(self.errors),
        }
        arrays = {"state": self.run.state}
        if ahead := self.run.ahead:
            data["dense_output"], arrays["dense_output"] = ahead[:2], ahead.coefficients
        if self.estimator:
            data["companion"] = self.estimator.snapshot()
            arrays |= {f"companion_{name}": a for name, a in self.estimator.arrays.items()}
        data["arrays"] = {name: (a.shape, a.dtype.name) for name, a in arrays.items()}
        return data, {n: np.ascontiguousarray(a).view(float).ravel() for n, a in arrays.items()}

    def restore(self, data: dict[str, Any], read: Callable[[str], Array]) -> None:
        """Go on from a `snapshot`, whose arrays `read` gives by name.

        A checkpoint of version 0.1 has no estimator, and gets one that starts from t = 0.
        """
        start = self.run.state
        self.run.state = read("state").view(start.dtype).reshape(start.shape)
        self.run.progress = ControllerState(**data["clock"])
        self.monitor.diagnostics = Diagnostics.restore(data["findings"])
        self.errors = AdditionalErrors(**data.get("errors", {}))
        arrays = {
            name: read(name).view(dtype).reshape(shape)
            for name, (shape, dtype) in data.get("arrays", {}).items()
            if name != "state"
        }
        if "dense_output" in data:
            began, end = data["dense_output"]
            self.run.ahead = DenseOutput(began, end, arrays.pop("dense_output"))
        if self.estimator and "companion" in data:
            arrays = {name.removeprefix("companion_"): array for name, array in arrays.items()}
            self.estimator.restore(data["companion"], arrays)
        elif self.estimator:
            self.estimator.start(start)
