"""A box with the evenly spaced points on which densities live."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.box import Box

EDGE_FRACTION = 0.04


@dataclass(frozen=True)
class Grid(Box):
    """Points start on the lower bound, except between walls and on bins, where they are centres."""

    shape: tuple[int, ...]
    binned: bool = False

    @classmethod
    def on(cls, box: Box, shape: tuple[int, ...]) -> "Grid":
        return cls(box.bounds, box.boundary, shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def spacing(self) -> Array:
        return self.lengths / self.shape

    @cached_property
    def cell_volume(self) -> float:
        return float(np.prod(self.spacing))

    @cached_property
    def axes(self) -> tuple[Array, ...]:
        offset = 0.5 if self.binned or self.boundary == "no-flux" else 0.0
        return tuple(
            low + (np.arange(n) + offset) * h
            for low, n, h in zip(self.lower, self.shape, self.spacing, strict=True)
        )

    @cached_property
    def coordinates(self) -> tuple[Array, ...]:
        """The axes, shaped to broadcast against a density."""
        return tuple(np.meshgrid(*self.axes, indexing="ij", sparse=True))

    @cached_property
    def edge(self) -> Array:
        """True in the outer layer of the box, where a window on ℝᵈ should hold no mass."""
        mask = np.zeros(self.shape, dtype=bool)
        for axis, n in enumerate(self.shape):
            depth = max(1, round(EDGE_FRACTION * n))
            layers = np.moveaxis(mask, axis, 0)
            layers[:depth] = layers[-depth:] = True
        return mask

    def integrate(self, values: Array) -> float:
        return float(values.sum()) * self.cell_volume

    def with_shape(self, shape: tuple[int, ...]) -> "Grid":
        return replace(self, shape=shape)

    def refined(self, factor: int) -> "Grid":
        return self.with_shape(tuple(factor * n for n in self.shape))

    def doubled(self) -> "Grid":
        """The periodic box of twice the size, in which no pair of our points meets an image."""
        bounds = tuple((low, 2 * high - low) for low, high in self.bounds)
        return Grid(bounds, "periodic", tuple(2 * n for n in self.shape))
