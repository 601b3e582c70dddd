"""Functions of position: external potentials F, and formulas for the noise and the start."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.derivatives import ONE, derivative
from noisyagg_cli.formulas.kinks import Line, find_jumps, find_kinks
from noisyagg_cli.formulas.tree import Formula, Values, variable
from noisyagg_cli.model.box import AXIS_NAMES, Box

Coordinates = Sequence[Array]

# Relative to a field's range. It forgives a period that was typed with a few digits, as 6.283185.
_SEAM_TOLERANCE = 1e-6


def squared_norm(x: Coordinates) -> Array:
    return np.asarray(sum(part**2 for part in x))


def first_undefined(values: Array | float, x: Coordinates) -> str | None:
    """The first of the points `x` at which the values are infinite or NaN, in words."""
    bad = np.argwhere(~(np.abs(values) < 1e100))
    if not len(bad):
        return None
    places = zip(AXIS_NAMES, x, bad[0], strict=False)
    return ", ".join(f"{name} = {axis.flat[index]:.6g}" for name, axis, index in places)


class Field(ABC):
    """A scalar function of position, which is given as one array for each axis."""

    @abstractmethod
    def value(self, x: Coordinates) -> Array: ...

    @abstractmethod
    def gradient(self, x: Coordinates) -> list[Array]: ...

    def is_smooth(self, box: Box) -> bool:
        return True

    def jumps(self, box: Box) -> bool:
        """Whether the value jumps somewhere inside the box."""
        return False

    def on_faces(self, box: Box, axis: int, x: Coordinates) -> Array:
        """The values at `x` moved to the box's two faces across an axis, stacked along it."""
        x = list(x)
        x[axis] = np.reshape(box.bounds[axis], [-1 if a == axis else 1 for a in range(len(x))])
        return self.value(x)

    def jumps_at_seam(self, box: Box) -> bool:
        """Whether the values differ between opposite faces of a periodic box."""
        if not box.periodic:
            return False
        faces = [self.on_faces(box, axis, box.samples) for axis in range(box.dimension)]
        allowed = _SEAM_TOLERANCE * np.ptp(self.value(box.samples)) + 1e-14
        return any(np.abs(np.diff(pair, axis=a)).max() > allowed for a, pair in enumerate(faces))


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

    def is_smooth(self, box: Box) -> bool:
        return all(term.is_smooth(box) for term in self.terms)


@dataclass(frozen=True)
class FormulaField(Field):
    """A formula in x, y, z and r = |x|."""

    formula: Formula

    def value(self, x: Coordinates) -> Array:
        return self.formula.value(self._variables(x))

    def gradient(self, x: Coordinates) -> list[Array]:
        values = dict(self._variables(x))
        if "r" in values:
            length = np.where(values["r"] > 0, values["r"], 1.0)
            values |= {
                f"r_{name}": part / length for name, part in zip(AXIS_NAMES, x, strict=False)
            }
        return [slope.value(values) for slope in self._slopes[: len(x)]]

    @cached_property
    def _slopes(self) -> list[Formula]:
        return [derivative(self.formula, {n: ONE, "r": variable(f"r_{n}")}) for n in AXIS_NAMES]

    def is_smooth(self, box: Box) -> bool:
        if any(find_kinks(self.formula, line, t) for line, t in self._lines(box)):
            return False
        # r has a kink of its own at the origin, unless the formula is flat there.
        if "r" not in self.formula.variables or any(a > 0 or b < 0 for a, b in box.bounds):
            return True
        steps = box.lengths[0] * np.array([1e-9, 1e-4])
        x = [np.concatenate([steps, -steps])] + [np.zeros(4)] * (box.dimension - 1)
        slopes = self.gradient(x)[0]
        near, far = np.abs(slopes[:2] - slopes[2:])
        return bool(near <= 0.01 * far + 1e-12)

    def jumps(self, box: Box) -> bool:
        return any(
            find_jumps(self.formula, line, find_kinks(self.formula, line, t), float(np.ptp(t)))
            for line, t in self._lines(box)
        )

    def _variables(self, x: Coordinates) -> Values:
        values = dict(zip(AXIS_NAMES, x, strict=False))
        if "r" in self.formula.variables:
            values["r"] = np.sqrt(squared_norm(x))
        return values

    def _lines(self, box: Box) -> Iterator[tuple[Line, Array]]:
        """Lines across the box, parallel to each axis, and sample points on them."""

        def line(axis: int, through: Array, t: Array) -> Values:
            x = [t if other == axis else np.full_like(t, at) for other, at in enumerate(through)]
            return self._variables(x)

        crossings = [0.5] if box.dimension == 1 else np.linspace(0.1, 0.9, 9)
        for axis, (low, high) in enumerate(box.bounds):
            for crossing in crossings:
                through = box.lower + crossing * box.lengths
                yield partial(line, axis, through), np.linspace(low, high, 4000)[1:-1]
