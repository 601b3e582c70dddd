"""A box with the evenly spaced points on which densities live."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, wraps
from typing import Any, ClassVar

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.box import Box

# The outer layer of a free box is this share of each side: wide enough to hold a few points.
EDGE_FRACTION = 0.04
# Results on up to this many points are cached. Larger ones would add to the peak of memory.
_CACHED_SIZE = 2**16

# A face of a box: its axis, and 0 for the lower one or −1 for the upper one.
Face = tuple[int, int]


@dataclass(frozen=True)
class Grid(Box):
    """A box with `shape` equally spaced points. A `binned` grid holds a histogram.

    The points start on the lower bound, except between walls and on bins, where they are the
    centres of the cells.
    """

    shape: tuple[int, ...]
    binned: bool = False

    # Whether the points are equally spaced, which those of a `GaussGrid` are not.
    even: ClassVar[bool] = True

    @classmethod
    def on(cls, box: Box, shape: tuple[int, ...]) -> "Grid":
        """The grid of that shape on a box, or on the box of another grid."""
        return cls(box.bounds, box.boundary, shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def spacing(self) -> Array:
        return self.lengths / self.shape

    @cached_property
    def cell_volume(self) -> float:
        return math.prod(self.spacing.tolist())

    @cached_property
    def axes(self) -> tuple[Array, ...]:
        """The coordinates of the points along each axis."""
        offset = 0.5 if self.binned or self.boundary == "no-flux" else 0.0
        return tuple(
            low + (np.arange(n) + offset) * h
            for low, n, h in zip(self.lower, self.shape, self.spacing, strict=True)
        )

    @cached_property
    def coordinates(self) -> tuple[Array, ...]:
        """The `axes`, shaped to broadcast against a density."""
        return np.ix_(*self.axes)

    @cached_property
    def edge(self) -> Array:
        """A mask of the outer layer of the box, where a window on ℝᵈ should hold no mass."""
        return self.edge_without(())

    def edge_without(self, faces: Collection[Face]) -> Array:
        """A mask of the outer layer of the box, along every face but the given ones."""
        mask = np.zeros(self.shape, dtype=bool)
        for axis, n in enumerate(self.shape):
            depth = max(1, round(EDGE_FRACTION * n))
            layers = np.moveaxis(mask, axis, 0)
            layers[:depth] |= (axis, 0) not in faces
            layers[-depth:] |= (axis, -1) not in faces
        return mask

    @property
    def weights(self) -> Array | float:
        """The quadrature weights: the volume that each point stands for."""
        return self.cell_volume

    def integrate(self, values: Array) -> float:
        """The integral over the box, summed over any leading axes."""
        return float(values.sum()) * self.cell_volume

    @cached_property
    def space_axes(self) -> tuple[int, ...]:
        """The negative indices of the spatial axes in an array (…, species, x…)."""
        return tuple(range(-self.dimension, 0))

    @property
    def species_axis(self) -> int:
        return -self.dimension - 1

    def totals(self, values: Array) -> Array:
        """The integral of each species, shaped to broadcast against its density."""
        return values.sum(axis=self.space_axes, keepdims=True) * self.cell_volume

    def integrals(self, values: Array) -> Any:
        """The integral of each member of a batch (…, species, x…), summed over its species."""
        return self.totals(values).sum(axis=(self.species_axis, *self.space_axes))

    def per_species(self, numbers: Sequence[float]) -> Array:
        """One number for each species, shaped to broadcast against their densities."""
        return np.reshape(np.array(numbers, dtype=float), (-1, *[1] * self.dimension))

    def stack(self, parts: Sequence[Array | float]) -> Array:
        """Join one array for each species, or anything that broadcasts, into (…, species, x…)."""
        shape = np.broadcast(np.empty((1,) * self.dimension), *parts).shape
        stacked = np.empty((*shape[: -self.dimension], len(parts), *shape[-self.dimension :]))
        for row, part in zip(self.unstack(stacked), parts, strict=True):
            row[...] = part
        return stacked

    def unstack(self, values: Array) -> Array:
        """A view of an array (…, species, x…) in which the species come first."""
        if (batch := values.ndim - len(self.shape) - 1) <= 0:
            return values
        return values.transpose(batch, *range(batch), *self.space_axes)

    def with_shape(self, shape: tuple[int, ...]) -> "Grid":
        return replace(self, shape=shape)

    def refined(self, factor: int) -> "Grid":
        """The grid with `factor` times as many points along every axis."""
        return self.with_shape(tuple(factor * n for n in self.shape))

    def doubled(self) -> "Grid":
        """The periodic grid of twice the size, in which no point of this one meets an image."""
        bounds = tuple((low, 2 * high - low) for low, high in self.bounds)
        return Grid(bounds, "periodic", tuple(2 * n for n in self.shape))

    def padded(self, reach: float) -> "Grid":
        """A periodic grid in which no point of this one comes within `reach` of an image."""
        spans = zip(self.shape, np.ceil(8 * np.minimum(reach / self.lengths, 1)) / 8, strict=True)
        shape = tuple(min(fast_size(n * (1 + span)), 2 * n) for n, span in spans)
        if shape == self.doubled().shape:
            return self.doubled()
        ends = (self.lower + self.spacing * shape).tolist()
        return Grid(tuple(zip(self.lower.tolist(), ends, strict=True)), "periodic", shape)


def fast_size(least: float) -> int:
    """The first even number from `least` on with no prime factor above 5, which suits an FFT."""
    size = 2 * max(math.ceil(least / 2 - 1e-9), 2)
    while 30**40 % size:
        size += 2
    return size


def cached_on_small_grids(compute: Callable[[Any, Grid], Array]) -> Callable[[Any, Grid], Array]:
    """Decorate a costly `compute(subject, grid)` with a cache of its last few small results."""
    cached = lru_cache(maxsize=8)(compute)

    @wraps(compute)
    def choose(subject: Any, grid: Grid) -> Array:
        return (cached if grid.size <= _CACHED_SIZE else compute)(subject, grid)

    return choose
