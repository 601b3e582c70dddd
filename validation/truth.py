"""The true error of a result, against a much finer solution that makes no use of the estimate."""

import warnings
from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from noisyagg_cli import Result, config_from_dict, run_experiment
from noisyagg_cli.accuracy.tails import Tails, smoothing
from noisyagg_cli.discretisation.grid import fast_size
from noisyagg_cli.discretisation.methods import choose_method, system_for
from noisyagg_cli.discretisation.system import System
from noisyagg_cli.model.traits import has_kinked_kernel
from noisyagg_cli.running.start import gridded_model_of
from noisyagg_cli.solvers.stepping.controllers import AdaptiveSteps
from noisyagg_cli.solvers.stepping.driver import Integrator
from validation.cells import CellMeans, l1_distance
from validation.models import Case

# By dimension: the points with which a spectral solution starts, the most that it may take as a
# Fourier series and as polynomials, the tail at which it takes more, and its tolerance.
_FIRST, _MOST_WAVES, _MOST_POLYNOMIALS = {1: 256, 2: 64}, {1: 8192, 2: 384}, {1: 500, 2: 150}
_TAIL, _TOLERANCE = {1: 1e-9, 2: 1e-7}, {1: 3e-9, 2: 3e-7}
# A jump is resolved once diffusion damps the last wavenumber this many times e-fold.
_DAMPING = 150
# Finite volumes are compared with at least three times as many cells, and in 1D with this many.
_CELLS = 1000


def _set_up(case: Case, points: int) -> tuple[System, list[float]]:
    config = config_from_dict(case.on(points))
    return system_for(gridded_model_of(config), "spectral"), config.settings.time.saved_times()[1:]


def cell_means(result: Result) -> CellMeans:
    """A result's density (time, species, x…) at each saved time after 0."""
    return CellMeans(result.with_species_axis(result["density"])[1:], result.grid.axes)


def by_cells(case: Case, points: int) -> CellMeans:
    """The solution by finite volumes on given points, with tight steps and no estimate."""
    solver = {"pde": {"method": "finite-volume", "tolerance": case.precision or 1e-6}}
    config = case.on(points, accuracy="off", solver=solver)
    with warnings.catch_warnings(action="ignore"):
        return cell_means(run_experiment("solve-pde", config, output=False, threads=1))


def by_series(case: Case) -> list[np.ndarray]:
    """The spectral density at each saved time after 0, on points that are refined as it goes."""
    dimension = case.settings["dimension"]
    tail = case.precision or _TAIL[dimension]
    system, times = _set_up(case, _FIRST[dimension])
    points, most = (
        _FIRST[dimension],
        (_MOST_WAVES if system.grid.even else _MOST_POLYNOMIALS)[dimension],
    )

    def more(points: int) -> int:
        return min(fast_size(1.5 * points), most)

    def is_ready(system: System) -> bool:
        if system.gridded.starts_rough:
            return smoothing(system.gridded, times[0]) < np.exp(-_DAMPING / dimension)
        return Tails(system.gridded, system.start()).at() < tail

    while points < most and not is_ready(system):
        system = _set_up(case, points := more(points))[0]
    # A layer at a wall makes for many short steps, whose errors soon decay.
    tolerance = case.precision or _TOLERANCE[dimension] * (1 if system.grid.even else 30)
    controller, frames = AdaptiveSteps(tolerance), []
    run = Integrator(system, system.start(tapered=True), controller=controller)
    for time in times:
        while run.time < time:
            run.attempt_step(time)
            gridded = run.system.gridded
            passing = 1.0 if gridded.starts_rough else 0.0 if gridded.grid.even else 1e-5
            allowed = tail + passing * smoothing(gridded, run.time)
            if (
                points < most
                and not run.progress.steps % 3
                and Tails(gridded, run.state).at() > allowed
            ):
                system = _set_up(case, points := more(points))[0]
                state = gridded.basis.resized(run.state, system.grid.shape)
                run = Integrator(system, state, controller=controller, progress=run.progress)
        frames.append(run.frame.density)
    return frames


class Truth:
    """Spectral where that converges fast. Otherwise finite volumes on many more cells."""

    def __init__(self, case: Case) -> None:
        self.case, self.dimension = case, case.settings["dimension"]
        self.gridded = gridded_model_of(config_from_dict(case.on(case.points)))
        self.smooth = choose_method(self.gridded, "auto", refined=True)[0] == "spectral"
        self.walls = self.gridded.grid.boundary == "no-flux"
        self.periodic = self.gridded.grid.periodic
        self._by_cells: dict[int, CellMeans] = {}

    @cached_property
    def _series(self) -> list[np.ndarray]:
        return by_series(self.case)

    def at(self, axes: tuple[np.ndarray, ...]) -> np.ndarray:
        """The spectral solution (time, species, x…) at any points."""
        grid, frames = self.gridded.grid, []
        sides = list(zip(axes, grid.lower, grid.lengths, strict=True))

        @cache
        def matrices(count: int) -> list[np.ndarray]:
            build = _polynomial_through if self.walls else _waves_through
            return [build(count, (x - low) / length) for x, low, length in sides]

        for values in self._series:
            for matrix in matrices(values.shape[-1]):
                values = np.tensordot(values, matrix, (1, 1))
            frames.append(values)
        return np.array(frames)

    def _factor(self, count: int) -> int:
        """The odd factor on a number of cells that makes a solution much finer."""
        return 3 if self.dimension > 1 else max(3, _CELLS // count // 2 * 2 + 1)

    def _on(self, count: int) -> CellMeans:
        if count not in self._by_cells:
            self._by_cells[count] = by_cells(self.case, count)
        return self._by_cells[count]

    def finer_than(self, count: int) -> CellMeans:
        """A solution on at least three times that many cells, if possible one that is known."""
        if self.smooth and not self.case.capacity:
            axes = self.gridded.grid.with_shape(
                (self._factor(count) * count,) * self.dimension
            ).axes
            return CellMeans(self.at(axes), axes)
        finest = max(self._by_cells, default=0)
        return self._on(finest if finest >= 3 * count else self._factor(count) * count)

    def error(self, result: Result) -> float:
        """In the norm that the result names, for the worst species and saved time.

        A distance from finer cells is raised by their own error, as that norm's order predicts it.
        """
        own, norm = cell_means(result), result.summary["error_norm"]
        frames, count = own.values, own.values.shape[-1]
        if norm == "l1":
            fine = self.finer_than(count)
            return l1_distance(own, fine, self.periodic) / (1 - count / fine.values.shape[-1])
        kinked = self.walls and has_kinked_kernel(self.gridded.model) and self.dimension == 1
        # A series converges slowly under such a kernel, or at the edge of a full region.
        slow = kinked or self.case.capacity
        if self.smooth and not (slow and result.summary["method"] == "finite-volume"):
            exact = self.at(result.grid.axes)
        else:
            factor = self._factor(count)
            fine = self._on(factor * count).values
            if norm == "wasserstein":
                return max(self._carried(frames, fine, factor)) * factor / (factor - 1)
            shared = slice(factor // 2 * self.walls, None, factor)
            exact = fine[:, :, *[shared] * self.dimension]
            exact = exact + (exact - frames) / (factor**2 - 1)
        axes = tuple(range(2, frames.ndim))
        return float((np.abs(frames - exact).max(axes) / exact.max(axes)).max())

    def _carried(self, frames: np.ndarray, fine: np.ndarray, factor: int) -> Iterator[float]:
        spread = np.roll(np.repeat(frames, factor, -1), 0 if self.walls else -(factor // 2), -1)
        for own, exact in zip(*(a.reshape(-1, a.shape[-1]) for a in (spread, fine)), strict=True):
            gap = np.cumsum(own - exact) / exact.sum()
            yield float(np.abs(gap - self.periodic * np.median(gap)).mean())


def _polynomial_through(count: int, shares: np.ndarray) -> np.ndarray:
    """From values at the Gauss points to those at shares of the side."""
    nodes, weights = legendre.leggauss(count)
    terms = legendre.legvander(nodes, count - 1).T * weights
    return legendre.legvander(2 * shares - 1, count - 1) * (np.arange(count) + 0.5) @ terms


def _waves_through(count: int, shares: np.ndarray) -> np.ndarray:
    """From values at an even number of evenly spaced points to others, by the periodic sinc."""
    gaps = np.pi * (shares[:, None] - np.arange(count) / count)
    with np.errstate(all="ignore"):
        sinc = np.sin(count * gaps) / (count * np.tan(gaps))
    return np.where(np.abs(np.sin(gaps)) < 1e-11, 1.0, sinc)
