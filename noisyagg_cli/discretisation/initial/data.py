"""Initial densities made from data: an earlier result, a table of values, or a set of positions."""

from dataclasses import dataclass

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.initial.densities import Generator, InitialDensity
from noisyagg_cli.discretisation.resampling import cloud_in_cell, is_rough, resample


class _FromData(InitialDensity):
    """A density from data, which is put on a grid as it is, and not projected from a finer one."""

    def band_limited(self, grid: Grid) -> Array:
        return self.density(grid)


@dataclass(frozen=True, eq=False)
class Regridded(_FromData):
    """A density whose values are `stored` on another grid, the `source`."""

    source: Grid
    stored: Array

    def is_rough(self, grid: Grid) -> bool:
        return is_rough(self.stored, self.source)

    def values(self, grid: Grid) -> Array:
        return np.maximum(resample(self.stored, self.source, grid), 0)


@dataclass(frozen=True, eq=False)
class Tabulated(_FromData):
    """A `table` of values at ascending, possibly uneven, points on each axis; zero beyond them.

    Cubic splines join smooth data. Where they would turn negative, shape-preserving cubics (PCHIP)
    do.
    """

    axes: tuple[Array, ...]
    table: Array

    def is_rough(self, grid: Grid) -> bool:
        return is_rough(self.density(grid), grid)

    def values(self, grid: Grid) -> Array:
        from scipy.interpolate import CubicSpline, PchipInterpolator

        values = self.table
        for axis, (x, points) in enumerate(zip(self.axes, grid.axes, strict=True)):
            # A table that ends within one of its steps from the box's side is taken to fill it.
            low, high = grid.bounds[axis]
            start = low if x[0] - low <= 1.01 * (x[1] - x[0]) else x[0]
            end = high if high - x[-1] <= 1.01 * (x[-1] - x[-2]) else x[-1]
            at = np.clip(points, x[0], x[-1])
            joined = CubicSpline(x, values, axis)(at)
            if joined.min() < -1e-6 * values.max():
                joined = PchipInterpolator(x, values, axis)(at)
            slack = 1e-9 * (high - low)
            np.moveaxis(joined, axis, 0)[(points < start - slack) | (points > end + slack)] = 0
            values = np.maximum(joined, 0)
        return values


@dataclass(frozen=True, eq=False)
class Samples(_FromData):
    """Point masses at `positions` (row, axis), each blurred by a Gaussian of `bandwidth`.

    The masses are equal, or in proportion to `weights`.
    """

    positions: Array
    bandwidth: float = 0.0
    weights: Array | None = None

    @property
    def _masses(self) -> Array:
        """The rows' masses, scaled so that no sum of them can overflow or vanish."""
        if self.weights is None:
            return np.ones(len(self.positions))
        return self.weights / self.weights.max()

    def is_rough(self, grid: Grid) -> bool:
        return True

    def values(self, grid: Grid) -> Array:
        return blur(cloud_in_cell(self.positions, self._masses, grid), grid, self.bandwidth)

    def draw(self, rng: Generator, shape: tuple[int, int], grid: Grid) -> Array:
        """Positions in which every row has its share of the particles, rounded at random."""
        choose = self._equal_rows if self.weights is None else self._weighted_rows
        positions = self.positions[np.array([choose(rng, shape[1]) for _ in range(shape[0])])]
        return grid.confine(positions + self.bandwidth * rng.standard_normal(positions.shape))

    def _equal_rows(self, rng: Generator, count: int) -> Array:
        """`count` indices of rows, which take each row equally often, but for a random rest."""
        rows = len(self.positions)
        rounds, rest = divmod(count, rows)
        return np.append(np.tile(np.arange(rows), rounds), rng.choice(rows, rest, replace=False))

    def _weighted_rows(self, rng: Generator, count: int) -> Array:
        """`count` indices of rows, by systematic resampling of the rows in random order."""
        masses = self._masses
        order = rng.permutation(np.flatnonzero(masses))
        ends = np.cumsum(masses[order])
        marks = (np.arange(count) + rng.random()) / count * ends[-1]
        return order[np.searchsorted(ends[:-1], marks, side="right")]


def blur(values: Array, grid: Grid, bandwidth: float | Array) -> Array:
    """Values convolved with a Gaussian, which wraps around or reflects as a particle would."""
    if not np.any(bandwidth):
        return values
    from scipy.ndimage import gaussian_filter

    mode = {"periodic": "wrap", "no-flux": "reflect", "free": "constant"}[grid.boundary]
    width = np.minimum(bandwidth, grid.lengths) / grid.spacing
    return gaussian_filter(values, width, mode=mode, truncate=6, axes=grid.space_axes)
