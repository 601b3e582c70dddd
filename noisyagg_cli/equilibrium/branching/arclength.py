"""Curves of steady states along a parameter, by pseudo-arclength continuation.

Here are their points, tangents and the Newton corrector. Length is measured in √ρ, which is a
unit vector however peaked ρ is, and in the parameter as a fraction of its range. A family says what
the unknowns and the equations are.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.equilibrium.hessian import NEUTRAL
from noisyagg_cli.equilibrium.symmetries import amplitude_unit
from noisyagg_cli.space.gridded import GriddedModel
from noisyagg_cli.space.invariance import free_axes
from noisyagg_cli.space.resolution import edge_mass, edge_warning

TOLERANCE = 1e-10
# At a located crossing, curvatures below this belong to the null space.
NULL = 1e-5
_MAX_CORRECTIONS = 14
# Once a curvature is above this, all that could cross zero have been found.
_CLEARLY_POSITIVE = 1e-3


@dataclass(frozen=True)
class Direction:
    """A change of the unknowns and of the parameter."""

    change: Array
    parameter: float

    def scaled(self, factor: float) -> "Direction":
        return Direction(factor * self.change, factor * self.parameter)


class Point(ABC):
    """A candidate for a steady state, at one value of the parameter.

    Its `curvatures` ascend, and each that is negative stands for a growing mode. `guess` holds the
    modes of a point nearby, and within a step lacks none. `root` is √ρ, or as good as that.
    """

    parameter: float
    gridded: GriddedModel
    unknowns: Array
    density: Array
    root: Array
    guess: Array | None = None
    guess_is_whole = False

    @property
    @abstractmethod
    def residual(self) -> float:
        """Without a unit."""

    @property
    def mismatch(self) -> float:
        """The same, but for the tails."""
        return self.residual

    @property
    @abstractmethod
    def converged(self) -> bool: ...

    @property
    @abstractmethod
    def is_uniform(self) -> bool: ...

    @property
    @abstractmethod
    def level(self) -> float:
        """The energy, or a number like it that translates and mirror images share."""

    @property
    def speed(self) -> float:
        return 0.0

    @property
    def frequency(self) -> float:
        """That of its neutral modes."""
        return 0.0

    @abstractmethod
    def root_change(self, change: Array) -> Array:
        """That of `root`, to first order in a change of the unknowns."""

    @abstractmethod
    def newton_step(self) -> Array: ...

    @abstractmethod
    def coarseness(self) -> str | None:
        """A warning if the grid plainly does not resolve it."""

    @abstractmethod
    def _lowest(self, count: int, guess: Array | None) -> tuple[Array, Array]:
        """At least that many curvatures, if there are, with their modes as rows."""

    @abstractmethod
    def _uniform_curvatures(self) -> Array: ...

    @abstractmethod
    def null_changes(self) -> list[Array]:
        """At an event: changes of the unknowns along which other branches may leave."""

    def trouble(self) -> str | None:
        """Why a branch cannot go on from here, if so."""
        return edge_warning(edge_mass(self.density, self.gridded.grid)) or self.coarseness()

    def unfollowed(self) -> str:
        """At a Hopf point: a sentence on what is born there but not followed."""
        return ""

    @cached_property
    def eigenpairs(self) -> tuple[Array, Array]:
        """Up to a curvature that is clearly positive."""
        guess = self.guess
        count = 4 if guess is None else max(len(guess) - self.guess_is_whole, 3)
        while True:
            values, vectors = self._lowest(count, guess)
            if values[-1] > _CLEARLY_POSITIVE or len(values) < count:
                self.guess = None
                return values, vectors
            count, guess = count + max(4, count // 2), vectors

    @property
    def known_vectors(self) -> Array | None:
        """The modes that matter, if they have been computed: a `guess` for the next point."""
        if "eigenpairs" not in vars(self):
            return None
        values, vectors = self.eigenpairs
        return vectors[: np.searchsorted(values, 0.03) + 2]

    @cached_property
    def curvatures(self) -> Array:
        return self._uniform_curvatures() if self.is_uniform else self.eigenpairs[0]

    def curvature(self, index: int) -> float:
        if index < len(self.curvatures):
            return float(self.curvatures[index])
        return float(self._lowest(index + 1, self.eigenpairs[1])[0][index])

    @property
    def unstable_modes(self) -> int:
        return int((self.curvatures < -NEUTRAL).sum())

    @property
    def neutral_modes(self) -> int:
        return int((np.abs(self.curvatures) <= NEUTRAL).sum())

    @cached_property
    def unit(self) -> Array:
        """The factor on each species' √ρ that makes them count alike, and all a unit vector."""
        mass = self.gridded.mass
        return (self.gridded.grid.cell_volume / (mass * len(mass))) ** 0.5


@dataclass(frozen=True)
class Family(ABC):
    """The models along one parameter, from `low` to `high`. Long work calls `pulse`."""

    gridded_at: Callable[[float], GriddedModel]
    low: float
    high: float
    pulse: Callable[[], None] = lambda: None
    has_energy: ClassVar[bool]

    @abstractmethod
    def point(self, parameter: float, unknowns: Array) -> Point: ...

    @abstractmethod
    def of_density(self, parameter: float, density: Array) -> Point: ...

    @abstractmethod
    def relaxed(self, parameter: float, density: Array) -> Point:
        """The state in which the agents would settle, if that density made their forces."""

    @abstractmethod
    def solve_at(self, parameter: float, unknowns: Array) -> Point | None: ...

    @abstractmethod
    def correction(self, point: Point, heading: Array, gap: float, mend: bool = True) -> Direction:
        """To first order: it advances by `gap` along `heading`, and with `mend` ends the defect."""

    @cached_property
    def free_axes(self) -> tuple[int, ...]:
        """Those along which every state can be shifted."""
        low, high = (free_axes(self.gridded_at(end)) for end in (self.low, self.high))
        return tuple(axis for axis in low if axis in high)

    @cached_property
    def amplitude_unit(self) -> float:
        return amplitude_unit(self.gridded_at(self.low))

    @property
    def span(self) -> float:
        return self.high - self.low

    def show(self, parameter: float) -> str:
        return f"{parameter if abs(parameter) > 1e-8 * self.span else 0:.8g}"

    def nudge(self, parameter: float, share: float) -> float:
        """That share of the range, towards its middle."""
        return share * self.span * (1 if parameter < self.low + self.span / 2 else -1)

    def vector(self, point: Point, direction: Direction) -> Array:
        """A direction in the coordinates in which length is measured."""
        return np.append(
            point.unit * point.root_change(direction.change), direction.parameter / self.span
        )

    def position(self, point: Point) -> Array:
        return np.append(point.unit * point.root, point.parameter / self.span)

    def unit(self, point: Point, direction: Direction) -> Direction:
        return direction.scaled(1 / float(np.linalg.norm(self.vector(point, direction))))

    def tangent(self, point: Point, heading: Array) -> Direction:
        """The unit tangent on the side of the vector `heading`."""
        return self.unit(point, self.correction(point, heading, 1, mend=False))

    def moved(self, point: Point, change: Direction) -> Point | None:
        """None if that leaves the range."""
        parameter = point.parameter + change.parameter
        if not self.low - 1e-9 * self.span <= parameter <= self.high + 1e-9 * self.span:
            return None
        return self.point(min(max(parameter, self.low), self.high), point.unknowns + change.change)

    def step(
        self, start: Point, direction: Direction, length: float, guess: Direction | None = None
    ) -> Point | None:
        """The steady state on the plane `length` ahead of `start`, if Newton's method finds one.

        `guess` is the way there, if a better one is known than straight ahead.
        """
        heading, origin = self.vector(start, direction), self.position(start)
        point, change, worst = start, guess or direction.scaled(length), np.inf
        with np.errstate(all="ignore"):
            for iteration in range(_MAX_CORRECTIONS):
                if not (moved := self.moved(point, change)):
                    return None
                point, gap = moved, length - heading @ (self.position(moved) - origin)
                if point.converged and abs(gap) < 1e-9:
                    return point
                if not point.residual < worst:
                    return None
                if iteration == 0:  # Newton's method may get a little worse before it converges
                    worst = 4 * point.residual + 1e-3
                change = self.correction(point, heading, gap)
        return None
