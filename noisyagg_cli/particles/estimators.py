"""From particles to a density and its standard error."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.space import fourier
from noisyagg_cli.space.grid import Grid
from noisyagg_cli.space.initial_data import blur
from noisyagg_cli.space.observables import count_clusters, resultant
from noisyagg_cli.space.resampling import block_means

# In each dimension: the kernel estimate is made on this many cells to a bin, along each axis.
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

    def __call__(self, positions: Array, part: slice = slice(None)) -> tuple[Array, Array]:
        """The density of some of the particles, with mass 1, and its error.

        The error is the spread between realizations; for a single one, that of counting.
        """
        realizations, particles = positions[:, part].shape[:2]
        mean, squares = np.zeros(self.grid.shape), np.zeros(self.grid.shape)
        bandwidth = self._bandwidth(positions[:, part]) if self.method == "kde" else np.zeros(1)
        for count, x in enumerate(positions, start=1):
            density = self._estimate(self._recentred(x)[part], bandwidth)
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

    def clusters(self, positions: Array) -> int:
        """The median over some realizations, each blurred until its peak is well sampled."""
        grid, counts = self._bin_grid, []
        for x in positions[:15]:
            histogram = _histogram(x, grid)
            for cells in (0, 0.6, 0.85, 1.2, 1.7, 2.4, 3.4, 5, 7, 10):
                density = blur(histogram, grid, cells * grid.spacing)
                window = grid.cell_volume * max(2 * math.sqrt(math.pi) * cells, 1) ** grid.dimension
                if density.max() * window * len(x) >= min(150, len(x) / 4):
                    break
            counts.append(
                count_clusters(density, grid, 1 / (window * len(x))) if density.any() else 0
            )
        return sorted(counts)[len(counts) // 2]

    def has_centre(self, x: Array) -> Array:
        """For each axis: on a periodic box, spread-out or opposed masses have no clear centre."""
        return (resultant(x, self.box) > 0.4) | (not self.box.periodic)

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
        if self.centre is None:
            return x
        return self.box.confine(np.where(self.has_centre(x), self._offsets(x) + self.centre, x))

    def _bandwidth(self, positions: Array) -> Array:
        """Silverman's rule, narrowed by cross-validation if there are several peaks."""
        if self.bandwidth:
            return np.full(self.box.dimension, self.bandwidth)
        x, power = positions[0], -1 / (self.box.dimension + 4)
        widest = 1.06 * self._offsets(x[:100_000]).std(axis=0) * len(x) ** power
        fine = self._bin_grid.refined(_KDE_SUBDIVISION[self.box.dimension])
        strength = np.abs(fourier.forward(_histogram(x, fine), fine.shape) * fine.cell_volume) ** 2
        exponent = sum((k * h) ** 2 for k, h in zip(fourier.wavenumbers(fine), widest, strict=True))

        def risk(factor: float) -> float:
            kernel = np.exp(-0.5 * factor**2 * exponent)
            terms = strength * kernel * (kernel - 2) + 2 * kernel / len(x)
            return float(2 * terms.sum() - terms[..., 0].sum())  # the other half of the spectrum

        return min(0.7 ** np.arange(12), key=risk) * widest * len(positions) ** power


def _histogram(x: Array, grid: Grid) -> Array:
    """Particles outside a free box count towards N, but fall in no bin."""
    seen = x[grid.contains(x)] if grid.boundary == "free" else x
    index = ((seen - grid.lower) / grid.spacing).astype(np.int64)
    counts = np.bincount(np.ravel_multi_index(tuple(index.T), grid.shape, "clip"), None, grid.size)
    return counts.reshape(grid.shape) / (len(x) * grid.cell_volume)
