"""The error of a spectral run, from an auxiliary solution that carries that error magnified.

A spectral error has no fixed order, so each interval is planned from the run's tail. Where the
tail is small, the auxiliary solution takes the grid and the tolerance that make its errors about a
hundred times the run's. That is cheap, and the difference between the two is scaled back.
Otherwise it takes a finer grid, and the difference is most of the run's error itself.

The error so far is carried into each interval at that interval's magnification, so that it grows
as the equation makes it. This rescaling of the gap between two nearby solutions is the one by
which Lyapunov exponents are computed. Source: the page "Lyapunov Exponents" of ChaosTools.jl.
"""

import itertools
import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from noisyagg_cli.accuracy import constants
from noisyagg_cli.accuracy.constants import LINEAR_REGIME, MAGNIFICATION, SAFETY, TIME_ERROR
from noisyagg_cli.accuracy.estimator import ErrorEstimator
from noisyagg_cli.accuracy.goal import Shape
from noisyagg_cli.accuracy.tails import Tails, smoothing
from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.bases.basis import Basis
from noisyagg_cli.discretisation.diagnostics.norms import relative_max_norm
from noisyagg_cli.discretisation.grid import fast_size
from noisyagg_cli.errors import InputError
from noisyagg_cli.solvers.stepping.controller_state import ControllerState
from noisyagg_cli.solvers.stepping.controllers import AdaptiveSteps
from noisyagg_cli.solvers.stepping.driver import Integrator

# On the finer grid, the auxiliary solution lies between the run and the truth.
_FINER_MAGNIFICATION = -constants.REMOVED_BY_FINER_GRID


class IntervalStart(NamedTuple):
    """The run's `time` and `state` where an interval began, and what was known of its error.

    That is its `coefficients` on the run's grid, its size `error`, and the `worst` at a saved time.
    """

    time: float
    state: Array
    coefficients: Array
    error: float
    worst: float


class SpectralEstimator(ErrorEstimator):
    """The estimator for the spectral method.

    `arrays["anchor"]` is the run's state where the interval began, and `arrays["error"]` holds the
    coefficients of its error there.
    """

    longest_interval = constants.LONGEST_SPECTRAL_INTERVAL
    # So short an interval would cost as much as the run, and magnify its error beyond the plan.
    compares_each_implicit_step = False

    def start(self, state: Array) -> None:
        self.state.shape, self.state.magnification = self._finer, _FINER_MAGNIFICATION
        self.arrays["anchor"] = state
        try:
            start = self._integrator(self._finer).system.start(tapered=True)
        except InputError:  # the start falls between the finer points
            start = self.system.gridded.basis.resized(state, self._finer)
        self._set_error(start, state)
        basis = self._basis(self._finer)
        self.state.error = relative_max_norm(
            basis.decode(self.arrays["error"]), basis.decode(start)
        )

    def on_finer_run(self, run: Integrator) -> "SpectralEstimator":
        """The estimator for a run that goes on with more points, from the end of an interval."""
        shape, moved = run.system.grid.shape, SpectralEstimator(run.system, self.tolerance)
        error = self._basis(self._error_shape).resized(self.arrays["error"], shape)
        moved.state, moved.arrays = self.state, {"anchor": run.state, "error": error}
        moved.state.shape = shape
        return moved

    def interval_start(self) -> IntervalStart:
        """The start of the interval in which the auxiliary solution is behind."""
        state, anchor = self.state, self.arrays["anchor"]
        error = self._basis(self._error_shape).resized(self.arrays["error"], self.system.grid.shape)
        return IntervalStart(state.began, anchor, error, state.error, state.worst)

    def go_back(self, start: IntervalStart) -> None:
        """Forget the last interval, because the run repeats it."""
        state, self.arrays = self.state, {"anchor": start.state, "error": start.coefficients}
        state.shape, state.error, state.worst = self.system.grid.shape, start.error, start.worst
        state.time = state.progress.time = start.time

    def _begin_interval(self, run: Integrator) -> None:
        gridded, state = self.system.gridded, self.state
        first, last = (Tails.with_potential(gridded, c) for c in (self.arrays["anchor"], run.state))
        steps, duration = run.progress.steps - state.steps, run.time - state.time
        adaptive = isinstance(run.controller, AdaptiveSteps)
        # No step is longer than one that spans the interval, so two of half its length check it.
        halved = adaptive and steps == 1 and duration > constants.LONG_STEP * run.time
        if adaptive and not halved and (coarse := self._coarse_choice([first, last], steps)):
            self._start_auxiliary(*coarse)
            return
        # What a rough start leaves in the tail is soon gone, while errors of the steps would stay.
        lasting = last.at() - SAFETY * self._initial_tail * smoothing(gridded, state.time)
        tolerance = max(SAFETY * self.tolerance, lasting / constants.TAIL_OVER_TOLERANCE)
        self._start_auxiliary(self._finer, tolerance, _FINER_MAGNIFICATION)
        if halved:
            state.progress.explicit_dt = min(state.progress.explicit_dt, duration / 2)

    def _coarse_choice(self, tails: list[Tails], steps: int) -> tuple[Shape, float, float] | None:
        """A coarser grid, its tolerance and its magnification; None if no such grid would do.

        `tails` are the run's at both ends of the interval, which it crossed in that many `steps`.
        """

        @cache
        def tail(shape: Shape | None = None) -> float:
            return max(series.at(shape) for series in tails + self._frozen_tails) + 1e-300

        of_run, of_steps = tail(), TIME_ERROR * self.tolerance
        factor = min(MAGNIFICATION, LINEAR_REGIME / max(self.state.error / SAFETY, of_run))
        if factor < constants.LEAST_MAGNIFICATION or self._has_unseen_errors or not self._coarser:
            return None
        loosening = max(constants.LOOSEST_TOLERANCE / self.tolerance, constants.LEAST_LOOSENING)
        factor = min(factor, loosening)
        # Steps grow by the fourth root of the factor on their error, but must fit the interval.
        fewer_steps = steps * factor**-0.25 + constants.LOST_IN_LANDING
        achievable = max((steps / fewer_steps) ** 4, SAFETY)
        allowed = max(achievable / SAFETY * of_run, of_steps)
        candidates = (shape for shape in self._coarser if tail(shape) <= allowed)
        fitting = list(itertools.islice(candidates, 2)) or self._coarser[-1:]
        # In 1D a new grid costs more than it saves, so the last one stays while it is about right.
        stays = self.system.grid.dimension == 1 and self.state.shape in fitting
        shape = self.state.shape if stays else fitting[0]
        if (of_coarse := max(tail(shape), 2 * of_run)) > LINEAR_REGIME:
            return None
        tolerance = max(factor * self.tolerance, TIME_ERROR * of_coarse)
        # The grid sets the magnification as far as its errors outweigh those of the steps.
        magnification = min(achievable, max(SAFETY * of_coarse, achievable * of_steps) / of_run)
        return shape, tolerance, max(magnification / SAFETY, constants.REMOVED_BY_FINER_GRID)

    def _start_auxiliary(self, shape: Shape, tolerance: float, magnification: float) -> None:
        """Start the auxiliary solution on a grid, from the anchor plus the magnified error."""
        state, arrays = self.state, self.arrays
        error = self._basis(self._error_shape).resized(arrays["error"], shape)
        anchor = self.system.gridded.basis.resized(arrays["anchor"], shape)
        arrays["state"] = anchor + magnification * error
        if state.tolerance:
            state.progress.explicit_dt *= min(tolerance / state.tolerance, 1) ** 0.25
        state.shape, state.tolerance, state.magnification = shape, tolerance, magnification
        # The error is kept in the basis of this interval, in case that has to be begun again.
        arrays["error"] = self._basis(shape).resized(error, self._error_shape)
        state.began = state.progress.time

    def _recover(self) -> bool:
        if self.state.magnification < 0:  # it has failed on the finer grid already
            return False
        self.state.progress = ControllerState(self.state.began)
        self._start_auxiliary(self._finer, SAFETY * self.tolerance, _FINER_MAGNIFICATION)
        return True

    def _compare(self, run: Integrator) -> float:
        self._set_error(self.arrays.pop("state"), run.state)
        self.arrays["anchor"] = run.state
        error = self._basis(self._error_shape).decode(self.arrays["error"])
        return relative_max_norm(error, run.frame.density)

    def _set_error(self, auxiliary: Array, state: Array) -> None:
        """Set the error from the states of the auxiliary solution and of the run, at one time."""
        shape = self._error_shape
        of_run = self.system.gridded.basis.resized(state, shape)
        difference = self._basis(self.state.shape).resized(auxiliary, shape) - of_run
        self.arrays["error"] = difference / self.state.magnification

    def _basis(self, shape: Shape) -> Basis:
        system = self.system if shape == self.system.grid.shape else self._integrator(shape).system
        return system.gridded.basis

    @property
    def _error_shape(self) -> Shape:
        """The grid on which the error is held: the finer of the two along each axis."""
        return tuple(map(max, self.state.shape, self.system.grid.shape))

    @cached_property
    def _finer(self) -> Shape:
        return tuple(fast_size(constants.FINER_GRID * n) for n in self.system.grid.shape)

    @cached_property
    def _coarser(self) -> list[Shape]:
        """The coarser grids that the auxiliary solution may take, from the coarsest up."""
        grid = self.system.grid
        size = fast_size if grid.even else math.ceil
        shapes = dict.fromkeys(
            tuple(min(size(fraction * n), n) for n in grid.shape)
            for fraction in constants.COARSER_GRIDS
        )
        fewest = constants.FEWEST_AUXILIARY_POINTS
        return [shape for shape in shapes if min(shape) >= fewest and math.prod(shape) < grid.size]

    @cached_property
    def _frozen_tails(self) -> list[Tails]:
        gridded = self.system.gridded
        frozen = np.array(list(gridded.frozen.values()))
        return [Tails(gridded, gridded.basis.encode(frozen))] if len(frozen) else []

    @cached_property
    def _initial_tail(self) -> float:
        return Tails(self.system.gridded, self.system.start()).at()

    @cached_property
    def _has_unseen_errors(self) -> bool:
        """Whether a mean field may have an error of second order, however small the tails are."""
        model, grid = self.system.gridded.model, self.system.grid
        on_walls = model.used_mean_fields and not grid.even and grid.dimension > 1
        return bool(on_walls) or any(
            weight.has_kink_at_seam(model.box) for _, weight in model.weights
        )
