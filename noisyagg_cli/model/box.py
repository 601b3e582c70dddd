"""The box in which a model lives, and what happens at its boundary."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from noisyagg_cli.arrays import Array

Boundary = Literal["periodic", "free", "no-flux"]

AXIS_NAMES = ("x", "y", "z")

# By dimension, the points on each axis of `Box.samples`: a few thousand at most, in all.
_SAMPLES = {1: 256, 2: 48, 3: 16}
# An irrational offset keeps samples off special points, such as a singularity in the middle.
_SAMPLE_OFFSET = 2**-0.5


@dataclass(frozen=True)
class Box:
    """A torus (`periodic`), a window on ℝᵈ (`free`), or a room with walls (`no-flux`)."""

    bounds: tuple[tuple[float, float], ...]
    boundary: Boundary

    @property
    def dimension(self) -> int:
        return len(self.bounds)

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

    @property
    def volume(self) -> float:
        return math.prod(self.lengths.tolist())

    @property
    def diameter(self) -> float:
        """The largest distance between two points of the box."""
        return math.sqrt(self.lengths @ self.lengths) / (2 if self.periodic else 1)

    @cached_property
    def samples(self) -> tuple[Array, ...]:
        """Coordinates all over the box, one array for each axis, at which to classify a formula."""
        count = _SAMPLES[self.dimension]
        shares = (np.arange(count) + _SAMPLE_OFFSET) / count
        return np.ix_(*(low + (high - low) * shares for low, high in self.bounds))

    @property
    def gaps(self) -> "Box":
        """The box of all differences x − y of two points; on a torus, to the nearest image."""
        halves = (self.lengths / (2 if self.periodic else 1)).tolist()
        return Box(tuple((-half, half) for half in halves), self.boundary)

    def contains(self, positions: Array) -> Array:
        """Whether each of the positions (…, axis) lies in the closed box."""
        inside = np.ones(positions.shape[:-1], dtype=bool)
        for axis, (low, high) in enumerate(self.bounds):
            inside &= (low <= positions[..., axis]) & (positions[..., axis] <= high)
        return inside

    def confine(self, positions: Array) -> Array:
        """Wrap or reflect positions (…, axis) into the box, in place. A free box moves none."""
        if self.boundary == "free":
            return positions
        for axis, (low, high) in enumerate(self.bounds):
            x = positions[..., axis]
            if not x.size or (low <= x.min() and x.max() < high):
                continue
            outside = self.is_beyond(x, axis)
            x[outside] = self.folded(x[outside], axis)
        return positions

    def unwrapped(self, x: Array, axis: int, around: Array | float | None = None) -> Array:
        """The periodic images of the coordinates `x` along an axis that are nearest to `around`.

        By default that is the circular mean of each row of `x`. Other boxes return `x` as it is.
        """
        if not self.periodic:
            return x
        turn = 2 * np.pi / self.lengths[axis]
        if around is None:
            phases = np.exp(1j * turn * (x - self.middle[axis])).mean(axis=-1, keepdims=True)
            around = self.middle[axis] + np.angle(phases) / turn
        return x - self.lengths[axis] * np.rint((x - around) / self.lengths[axis])

    def is_beyond(self, x: Array, axis: int) -> Array:
        """Whether each coordinate `x` lies outside the half-open range of an axis."""
        low, high = self.bounds[axis]
        return (x < low) | (x >= high)

    def folded(self, x: Array, axis: int) -> Array:
        """The coordinates `x` along an axis, wrapped into a torus or reflected into other boxes."""
        low, high = self.bounds[axis]
        length = high - low
        if self.periodic:
            return low + (x - low) % length
        return high - np.abs((x - low) % (2 * length) - length)
