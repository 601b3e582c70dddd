"""Functions of position: external potentials F, and formulas for the noise and the start."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.kinks import Line, find_jumps, find_kinks
from noisyagg_cli.formulas.tree import Formula, Values
from noisyagg_cli.model.grid import AXIS_NAMES, Grid

Coordinates = Sequence[Array]


def squared_norm(x: Coordinates) -> Array:
    return np.asarray(sum(part**2 for part in x))


class Field(ABC):
    """A scalar function of position, which is given as one array for each axis."""

    @abstractmethod
    def value(self, x: Coordinates) -> Array: ...

    @abstractmethod
    def gradient(self, x: Coordinates) -> list[Array]: ...

    def is_smooth(self, grid: Grid) -> bool:
        return True

    def on_faces(self, grid: Grid, axis: int) -> Array:
        """The values on the box's two faces across an axis, stacked along that axis."""
        x = list(grid.coordinates)
        x[axis] = np.reshape(grid.bounds[axis], [-1 if a == axis else 1 for a in range(len(x))])
        return self.value(x)

    def jumps_at_seam(self, grid: Grid) -> bool:
        """Whether the values differ between opposite faces of a periodic box."""
        if not grid.periodic:
            return False
        steps = (np.diff(self.on_faces(grid, axis), axis=axis) for axis in range(grid.dimension))
        spread = np.ptp(self.value(grid.coordinates))
        return any(np.abs(step).max() > 1e-6 * spread + 1e-14 for step in steps)


@dataclass(frozen=True)
class QuadraticWell(Field):
    """F = γ|x|²."""

    gamma: float

    def value(self, x: Coordinates) -> Array:
        return self.gamma * squared_norm(x)

    def gradient(self, x: Coordinates) -> list[Array]:
        return [2 * self.gamma * part for part in x]


@dataclass(frozen=True)
class DoubleWell(Field):
    """F = |x|⁴/4 − |x|²/2."""

    def value(self, x: Coordinates) -> Array:
        square = squared_norm(x)
        return square**2 / 4 - square / 2

    def gradient(self, x: Coordinates) -> list[Array]:
        factor = squared_norm(x) - 1
        return [factor * part for part in x]


@dataclass(frozen=True)
class FieldSum(Field):
    terms: tuple[Field, ...] = ()

    def value(self, x: Coordinates) -> Array:
        zero = np.zeros(np.broadcast_shapes(*(part.shape for part in x)))
        return sum((term.value(x) for term in self.terms), zero)

    def gradient(self, x: Coordinates) -> list[Array]:
        total = [np.zeros_like(part) for part in x]
        for term in self.terms:
            total = [a + b for a, b in zip(total, term.gradient(x), strict=True)]
        return total

    def is_smooth(self, grid: Grid) -> bool:
        return all(term.is_smooth(grid) for term in self.terms)


@dataclass(frozen=True)
class FormulaField(Field):
    """A formula in x, y, z and r = |x|."""

    formula: Formula

    def value(self, x: Coordinates) -> Array:
        return self.formula.value(self._variables(x))

    def gradient(self, x: Coordinates) -> list[Array]:
        values = self._variables(x)
        gradient = []
        for name, part in zip(AXIS_NAMES, x, strict=False):
            rates: dict[str, Array | float] = {name: 1.0}
            if "r" in values:
                rates["r"] = part / np.where(values["r"] > 0, values["r"], 1.0)
            gradient.append(self.formula.derivative(values, rates))
        return gradient

    def is_smooth(self, grid: Grid) -> bool:
        if any(find_kinks(self.formula, line, t) for line, t in self._lines(grid)):
            return False
        # r has a kink of its own at the origin, unless the formula is flat there.
        if "r" not in self.formula.variables or any(a > 0 or b < 0 for a, b in grid.bounds):
            return True
        steps = grid.lengths[0] * np.array([1e-9, 1e-4])
        x = [np.concatenate([steps, -steps])] + [np.zeros(4)] * (grid.dimension - 1)
        slopes = self.gradient(x)[0]
        near, far = np.abs(slopes[:2] - slopes[2:])
        return bool(near <= 0.01 * far + 1e-12)

    def jumps(self, grid: Grid) -> bool:
        return any(
            find_jumps(self.formula, line, find_kinks(self.formula, line, t), float(np.ptp(t)))
            for line, t in self._lines(grid)
        )

    def _variables(self, x: Coordinates) -> Values:
        values = dict(zip(AXIS_NAMES, x, strict=False))
        if "r" in self.formula.variables:
            values["r"] = np.sqrt(squared_norm(x))
        return values

    def _lines(self, grid: Grid) -> Iterator[tuple[Line, Array]]:
        """Lines across the box, parallel to each axis, and sample points on them."""

        def line(axis: int, through: Array, t: Array) -> Values:
            x = [t if other == axis else np.full_like(t, at) for other, at in enumerate(through)]
            return self._variables(x)

        crossings = [0.5] if grid.dimension == 1 else np.linspace(0.1, 0.9, 9)
        for axis, (low, high) in enumerate(grid.bounds):
            for crossing in crossings:
                through = grid.lower + crossing * grid.lengths
                yield partial(line, axis, through), np.linspace(low, high, 4000)[1:-1]
