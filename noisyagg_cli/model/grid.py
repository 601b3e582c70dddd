"""The box, its boundary, and the evenly spaced points on which densities live."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from noisyagg_cli.arrays import Array

Boundary = Literal["periodic", "free", "no-flux"]

AXIS_NAMES = ("x", "y", "z")
EDGE_FRACTION = 0.04


@dataclass(frozen=True)
class Grid:
    """Points start on the lower bound, except between walls and on bins, where they are centres."""

    bounds: tuple[tuple[float, float], ...]
    shape: tuple[int, ...]
    boundary: Boundary = "periodic"
    binned: bool = False

    @property
    def dimension(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    @cached_property
    def lower(self) -> Array:
        return np.array([low for low, _ in self.bounds], dtype=float)

    @cached_property
    def lengths(self) -> Array:
        return np.array([high - low for low, high in self.bounds], dtype=float)

    @cached_property
    def middle(self) -> Array:
        return self.lower + self.lengths / 2

    @cached_property
    def spacing(self) -> Array:
        return self.lengths / self.shape

    @cached_property
    def cell_volume(self) -> float:
        return float(np.prod(self.spacing))

    @property
    def volume(self) -> float:
        return float(np.prod(self.lengths))

    @property
    def diameter(self) -> float:
        """The largest distance between two points of the box."""
        return float(np.linalg.norm(self.lengths)) / (2 if self.periodic else 1)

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
        return Grid(bounds, tuple(2 * n for n in self.shape))

    def contains(self, positions: Array) -> Array:
        inside = np.ones(positions.shape[:-1], dtype=bool)
        for axis, (low, high) in enumerate(self.bounds):
            inside &= (low <= positions[..., axis]) & (positions[..., axis] <= high)
        return inside

    def confine(self, positions: Array) -> Array:
        """Wrap or reflect positions (…, axis) into the box, in place. Free ones stay."""
        if self.boundary == "free":
            return positions
        for axis, (low, high) in enumerate(self.bounds):
            x = positions[..., axis]
            if not x.size or (low <= x.min() and x.max() < high):
                continue
            outside, length = (x < low) | (x >= high), high - low
            if self.periodic:
                x[outside] = low + (x[outside] - low) % length
            else:
                x[outside] = high - np.abs((x[outside] - low) % (2 * length) - length)
        return positions
