"""From particles to a density and its standard error."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from noisyagg_cli.model.grid import Array, Grid
from noisyagg_cli.model.initial_data import blur
from noisyagg_cli.model.resampling import block_means

_KDE_SUBDIVISION = {1: 15, 2: 5, 3: 3}


@dataclass(frozen=True)
class Estimator:
    """`histogram` and `kde` give values on the bins, and `spline` at the points of `box`.

    With a `centre`, each realization is first shifted so that its own centre lies there.
    """

    box: Grid
    bins: tuple[int, ...]
    method: str = "histogram"
    bandwidth: float | None = None
    centre: tuple[float, ...] | None = None

    @cached_property
    def _bin_grid(self) -> Grid:
        return replace(self.box, shape=self.bins, binned=True)

    @property
    def grid(self) -> Grid:
        return self.box if self.method == "spline" else self._bin_grid

    def __call__(self, positions: Array) -> tuple[Array, Array]:
        """The error is the spread between realizations; for a single one, that of counting."""
        realizations, particles = positions.shape[:2]
        mean, squares = np.zeros(self.grid.shape), np.zeros(self.grid.shape)
        bandwidth = self._bandwidth(positions) if self.method == "kde" else np.zeros(1)
        for count, x in enumerate(positions, start=1):
            density = self._estimate(self._recentred(x), bandwidth)
            deviation = density - mean
            mean += deviation / count
            squares += deviation * (density - mean)
        if realizations > 1:
            variance = np.maximum(squares, 0) / (realizations * (realizations - 1))
        else:
            window = np.prod(np.maximum(2 * math.sqrt(math.pi) * bandwidth, self._bin_grid.spacing))
            variance = np.maximum(mean * (1 / window - mean), 0) / particles
        if self.method == "spline" and mean.any():
            # A spline undershoots beside empty bins.
            mass, mean = self.grid.integrate(mean), np.maximum(mean, 0)
            mean *= mass / self.grid.integrate(mean)
        return mean, np.sqrt(variance)

    def _estimate(self, x: Array, bandwidth: Array) -> Array:
        if self.method == "kde":
            factor = _KDE_SUBDIVISION[self.box.dimension]
            fine = self._bin_grid.refined(factor)
            smooth = blur(_histogram(x, fine), fine, bandwidth)
            return block_means(smooth, factor)
        counts = _histogram(x, self._bin_grid)
        return self._spline(counts) if self.method == "spline" else counts

    def _spline(self, values: Array) -> Array:
        from scipy.interpolate import CubicSpline

        mass = self._bin_grid.integrate(values)
        for axis, (x, points) in enumerate(zip(self._bin_grid.axes, self.box.axes, strict=True)):
            if self.box.periodic:
                x = np.append(x, x[0] + self.box.lengths[axis])
                values = np.concatenate([values, values.take([0], axis)], axis)
            values = CubicSpline(x, values, axis, "periodic" if self.box.periodic else "natural")(
                points
            )
        total = self.box.integrate(values)
        return values * mass / total if total > 0 else np.zeros_like(values)

    def _offsets(self, x: Array) -> Array:
        """Positions relative to their centre, which on a periodic box is the circular mean."""
        if not self.box.periodic:
            return x - x.mean(axis=0)
        turn = 2 * np.pi / self.box.lengths
        phases = np.exp(1j * turn * x)
        return np.angle(phases * phases.mean(axis=0).conj()) / turn

    def _recentred(self, x: Array) -> Array:
        return x if self.centre is None else self.box.confine(self._offsets(x) + self.centre)

    def _bandwidth(self, positions: Array) -> Array:
        """Silverman's rule, from the first realization's spread and the number of all particles."""
        if self.bandwidth:
            return np.full(self.box.dimension, self.bandwidth)
        offsets = self._offsets(positions[0, :100_000])
        quartiles = np.ptp(np.quantile(offsets, [0.25, 0.75], axis=0), axis=0)
        spread = np.minimum(offsets.std(axis=0), quartiles / 1.349)
        return 0.9 * spread * math.prod(positions.shape[:2]) ** (-1 / (self.box.dimension + 4))


def _histogram(x: Array, grid: Grid) -> Array:
    """Particles outside a free box count towards N, but fall in no bin."""
    seen = x[grid.contains(x)] if grid.boundary == "free" else x
    index = ((seen - grid.lower) / grid.spacing).astype(np.int64)
    counts = np.bincount(np.ravel_multi_index(tuple(index.T), grid.shape, "clip"), None, grid.size)
    return counts.reshape(grid.shape) / (len(x) * grid.cell_volume)
