"""Initial densities: their values on a grid, and particles drawn from them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import TypeAlias

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.bases import fourier
from noisyagg_cli.discretisation.cell_means import cell_means, quadrature_samples
from noisyagg_cli.discretisation.grid import Grid, cached_on_small_grids
from noisyagg_cli.discretisation.resampling import cloud_in_cell
from noisyagg_cli.errors import InputError
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.fields import Field

# The most points of the finer grid on which rough starts are sampled: 16 MB for each array.
_FINE_POINTS = 2**21
# A formula that differs between opposite faces of a torus by this share of its range has a jump.
_SEAM_JUMP = 0.01
# Samples of a Gaussian whose deviation is this share of their spacing miss its mass by 1e-6.
_NARROW = 0.85
# By dimension, the last mode of a uniform start's perturbation, which a coarse grid must resolve.
_HIGHEST_WAVE = {1: 12, 2: 6, 3: 3}
# Those waves may exceed their largest sample, of 24 to the shortest period, by about this at most.
_UNSAMPLED_PEAK = 1.02

# The centres and the widths of the cells along one axis.
Cells = tuple[Array, Array]
# In quotes, since only particles need `numpy.random`, which is slow to import.
Generator: TypeAlias = "np.random.Generator"


def oversampling(grid: Grid) -> int:
    """An affordable factor by which to refine a grid. It is odd, so that points stay points."""
    factor = min(63, int((_FINE_POINTS / grid.size) ** (1 / grid.dimension)))
    return max(1, factor - 1 + factor % 2)


class InitialDensity(ABC):
    """A probability density, or *start*, that can be put on any grid or drawn from."""

    @abstractmethod
    def values(self, grid: Grid) -> Array:
        """The density up to a factor: samples if it is smooth, and cell averages if it is rough."""

    def is_narrow(self, grid: Grid) -> bool:
        """Whether the density has a peak that samples on this grid could miss."""
        return False

    def is_rough(self, grid: Grid) -> bool:
        """Whether the density is narrow on this grid, or has jumps, kinks or point masses."""
        return False

    def is_uncertain(self, grid: Grid) -> bool:
        """Whether the density has a pole, or more narrow features than can be integrated."""
        return False

    def reaches_beyond(self, grid: Grid) -> bool:
        """Whether a box without periodicity cuts off some of the density's mass."""
        return False

    def density(self, grid: Grid) -> Array:
        """The `values`, scaled to a mass of 1. Raises InputError if they are no density."""
        values = self.values(grid)
        low, high = values.min(), values.max()
        if not (math.isfinite(low) and math.isfinite(high)):
            raise InputError("is infinite or undefined somewhere in the box")
        if low < -1e-12 * high:
            raise InputError("is negative somewhere in the box. max(0, …) would cut that off")
        values = np.maximum(values, 0, out=np.empty(grid.shape))
        if not 1e-200 < (mass := grid.integrate(values)) < math.inf:
            raise InputError("has no mass at the points of the grid. Move it into grid.bounds")
        return values / mass

    def band_limited(self, grid: Grid) -> Array:
        """The function on `grid` with the density's own Fourier coefficients.

        It rings at a jump, but diffusion then gives the right solution; cell averages would leave
        an error of second order for all time.
        """
        if not self.is_rough(grid):
            return self.density(grid)
        factor = oversampling(grid)
        fine = grid.refined(factor)
        modes = fourier.mode_numbers(grid.shape)
        spectrum = fourier.forward(self.density(fine), fine.shape)[modes]
        return fourier.inverse(spectrum, grid.shape) / factor**grid.dimension

    def draw(self, rng: Generator, shape: tuple[int, int], grid: Grid) -> Array:
        """Random positions (realization, particle, axis), of which `shape` counts the first two."""
        fine = grid.refined(oversampling(grid))
        cells = [(x, np.full_like(x, h)) for x, h in zip(fine.axes, fine.spacing, strict=True)]
        return grid.confine(_draw_from_cells(rng, shape, self.density(fine), cells))


def _draw_from_cells(
    rng: Generator, shape: tuple[int, int], masses: Array, cells: list[Cells]
) -> Array:
    """Positions in cells with these `masses`. `cells` has their centres and widths on each axis."""
    cumulative = np.cumsum(masses)
    chosen = np.searchsorted(cumulative, rng.random(shape) * cumulative[-1], side="right")
    by_axis = zip(cells, np.unravel_index(chosen, masses.shape), strict=True)
    centres, widths = np.stack([[x[index], h[index]] for (x, h), index in by_axis], axis=-1)
    return centres + widths * (rng.random(centres.shape) - 0.5)


def _outer(factors: list[Array]) -> Array:
    return reduce(np.multiply.outer, factors)


@dataclass(frozen=True)
class Uniform(InitialDensity):
    """Flat on `bounds`, times 1 + `perturbation` · (smooth random waves that stay within ±1)."""

    bounds: tuple[tuple[float, float], ...] | None = None
    perturbation: float = 0.0
    seed: int = 0

    def is_rough(self, grid: Grid) -> bool:
        return self.bounds not in (None, grid.bounds)

    def reaches_beyond(self, grid: Grid) -> bool:
        return not grid.contains(np.transpose(self.bounds or grid.bounds)).all()

    def values(self, grid: Grid) -> Array:
        waves = 1 + self.perturbation * _random_waves(self.seed, grid) if self.perturbation else 1.0
        if self.bounds is None or not self.is_rough(grid):
            return np.ones(grid.shape) * waves
        shares = []
        for axis, (low, high) in enumerate(self.bounds):
            h, length = grid.spacing[axis], grid.lengths[axis]
            x = grid.axes[axis] + length * np.array([[-1], [0], [1]] if grid.periodic else [[0]])
            overlap = np.minimum(x + h / 2, high) - np.maximum(x - h / 2, low)
            shares.append(np.maximum(overlap, 0).sum(axis=0) / h)
        return _outer(shares) * waves

    def draw(self, rng: Generator, shape: tuple[int, int], grid: Grid) -> Array:
        if self.perturbation:
            return super().draw(rng, shape, grid)
        low, high = np.transpose(self.bounds or grid.bounds)
        if grid.boundary == "no-flux":
            low, high = np.maximum(low, grid.lower), np.minimum(high, grid.lower + grid.lengths)
        return grid.confine(rng.uniform(low, high, (*shape, grid.dimension)))


def _random_waves(seed: int, grid: Grid) -> Array:
    """A random Fourier series within ±1, which is the same function on every grid of a box."""
    top = _HIGHEST_WAVE[grid.dimension]
    modes = np.arange(-top, top + 1)
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *[len(modes)] * grid.dimension))
    coefficients = real + 1j * imaginary
    coefficients[(top,) * grid.dimension] = 0

    def series(fractions: list[Array]) -> Array:
        total = coefficients
        for fraction in fractions:
            total = np.tensordot(total, np.exp(2j * np.pi * np.outer(modes, fraction)), (0, 0))
        return total.real

    height = np.abs(series([np.arange(24 * top) / (24 * top)] * grid.dimension)).max()
    sides = zip(grid.axes, grid.lower, grid.lengths, strict=True)
    return series([(x - low) / length for x, low, length in sides]) / (_UNSAMPLED_PEAK * height)


@dataclass(frozen=True)
class Gaussian(InitialDensity):
    """A normal density, wrapped around a periodic box and cut off at walls.

    A standard deviation of 0 gives a point mass along that axis.
    """

    center: tuple[float, ...]
    std: tuple[float, ...]

    def is_narrow(self, grid: Grid) -> bool:
        return any(0 < std < _NARROW * h for std, h in zip(self.std, grid.spacing, strict=True))

    def is_rough(self, grid: Grid) -> bool:
        return self.is_narrow(grid) or not all(self.std)

    def reaches_beyond(self, grid: Grid) -> bool:
        return not grid.contains(np.outer([-5, 5], self.std) + self.center).all()

    def values(self, grid: Grid) -> Array:
        return _outer([self._along(grid, axis) for axis in range(grid.dimension)])

    def _along(self, grid: Grid, axis: int) -> Array:
        """The Gaussian's factor along one axis, up to a constant."""
        mean, std, length = self.center[axis], self.std[axis], grid.lengths[axis]
        if std < _NARROW * grid.spacing[axis]:
            line = replace(grid, bounds=(grid.bounds[axis],), shape=(grid.shape[axis],))
            deviations = np.linspace(-8, 8, 1024)[:, None]
            inside = grid.periodic | line.contains(places := mean + std * deviations)
            return cloud_in_cell(places, inside * np.exp(-0.5 * deviations[:, 0] ** 2), line)
        offsets = (grid.axes[axis] - mean)[None]
        if grid.periodic:
            std = min(std, 2 * length)  # already flat to round-off
            images = math.ceil(9 * std / length) + 1
            offsets = offsets % length + length * np.arange(-images, images)[:, None]
        return np.exp(-0.5 * (offsets / std) ** 2).sum(axis=0)

    def draw(self, rng: Generator, shape: tuple[int, int], grid: Grid) -> Array:
        size = (*shape, grid.dimension)
        if grid.boundary != "no-flux":
            return grid.confine(rng.normal(self.center, self.std, size))
        from scipy.stats import truncnorm

        low, high = (np.transpose(grid.bounds) - self.center) / [std or 1 for std in self.std]
        return truncnorm.rvs(low, high, size=size, random_state=rng) * self.std + self.center


@dataclass(frozen=True)
class Mixture(InitialDensity):
    """A sum of densities, each of which holds its weight's share of the mass."""

    components: tuple[InitialDensity, ...]
    weights: tuple[float, ...]

    @property
    def _shares(self) -> Array:
        return np.array(self.weights) / sum(self.weights)

    def is_narrow(self, grid: Grid) -> bool:
        return any(part.is_narrow(grid) for part in self.components)

    def is_rough(self, grid: Grid) -> bool:
        return any(part.is_rough(grid) for part in self.components)

    def is_uncertain(self, grid: Grid) -> bool:
        return any(part.is_uncertain(grid) for part in self.components)

    def reaches_beyond(self, grid: Grid) -> bool:
        return any(part.reaches_beyond(grid) for part in self.components)

    def values(self, grid: Grid) -> Array:
        parts = zip(self._shares, self.components, strict=True)
        return np.asarray(sum(share * part.density(grid) for share, part in parts))

    def draw(self, rng: Generator, shape: tuple[int, int], grid: Grid) -> Array:
        chosen = rng.choice(len(self.weights), shape, p=self._shares)
        positions = np.empty((*shape, grid.dimension))
        for index, part in enumerate(self.components):
            mask = chosen == index
            if mask.any():
                positions[mask] = part.draw(rng, (1, int(mask.sum())), grid)[0]
        return positions


@dataclass(frozen=True)
class FormulaDensity(InitialDensity):
    """A density in proportion to a field."""

    field: Field

    def is_narrow(self, grid: Grid) -> bool:
        return self.field.is_narrow(grid, 2 * grid.spacing)

    def is_rough(self, grid: Grid) -> bool:
        return _has_kinks(self.field, Box(grid.bounds, grid.boundary)) or self.is_narrow(grid)

    def is_uncertain(self, grid: Grid) -> bool:
        if not (features := self.field.features(grid)):
            return False
        if features.diverges or features.may_hide_more:
            return True
        unseen = self.is_narrow(grid.refined(oversampling(grid)))
        return unseen and features.disagrees_with(grid.integrate(self.values(grid)))

    def values(self, grid: Grid) -> Array:
        if self.is_rough(grid):
            return _oversampled_means(self.field, grid)
        return self.field.value(grid.coordinates)

    def draw(self, rng: Generator, shape: tuple[int, int], grid: Grid) -> Array:
        if not self.is_narrow(grid):
            return super().draw(rng, shape, grid)
        rules, values = quadrature_samples(self.field, grid, oversampling(grid), 0.0)
        masses = np.maximum(values, 0) * _outer([rule.weights for rule in rules])
        cells = [(rule.nodes, rule.weights) for rule in rules]
        return grid.confine(_draw_from_cells(rng, shape, masses, cells))


@lru_cache(maxsize=16)
def _has_kinks(field: Field, box: Box) -> bool:
    """Whether a field has a kink or a jump, or a jump at a seam. Every grid of a run asks."""
    return not field.is_smooth(box) or field.jumps_at_seam(box, _SEAM_JUMP)


@cached_on_small_grids
def _oversampled_means(field: Field, grid: Grid) -> Array:
    """A field's cell means. They take millions of samples, and a run asks for them repeatedly."""
    return cell_means(field, grid, oversampling(grid))
