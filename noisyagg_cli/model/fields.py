"""Scalar functions of position: potentials, drifts, the shape of the noise, weights and starts.

Some also depend on a `state`: the values of the time, the local densities and the mean fields.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from noisyagg_cli.arrays import Array, added
from noisyagg_cli.formulas.tree import Values
from noisyagg_cli.model.box import AXIS_NAMES, Box
from noisyagg_cli.model.features import Features, is_narrow_anywhere
from noisyagg_cli.model.variables import TIME, TYPICAL, typical_at

# Positions, as one array for each axis. The arrays broadcast against each other.
Coordinates = Sequence[Array]

# Relative to a field's range. It forgives a period that was typed with a few digits, as 6.283185.
_SEAM_TOLERANCE = 1e-6
# Relative to a field's size, a difference that may be round-off.
ROUND_OFF = 1e-13
# Slopes at a seam get a wider margin than values, since they magnify the error of such a period.
_SLOPE_TOLERANCE = 1e-4


def squared_norm(x: Coordinates) -> Array:
    return added(part**2 for part in x)


def first_undefined(values: Array | float, x: Coordinates) -> str | None:
    """The first of the points `x` at which the values are infinite or NaN, in words."""
    if (defined := np.abs(values) < 1e100).all():
        return None
    bad = np.argwhere(~np.broadcast_to(defined, np.broadcast(*x).shape))
    places = zip(AXIS_NAMES, x, bad[0], strict=False)
    return ", ".join(f"{name} = {axis.flat[index]:.6g}" for name, axis, index in places)


class Field(ABC):
    """A scalar function f of the position `x`, and perhaps of a `state`.

    The state gives the time, the local densities and the mean fields by their names. By default it
    is a typical one at t = 0. A subclass needs only `value` and `gradient`, if it is smooth and
    ignores the state.
    """

    @abstractmethod
    def value(self, x: Coordinates, state: Values = TYPICAL) -> Array: ...

    @abstractmethod
    def gradient(self, x: Coordinates, state: Values = TYPICAL) -> list[Array]:
        """The total derivative ∇f, for which the state must also give its variables' slopes."""

    @property
    def variables(self) -> frozenset[str]:
        """The names of the variables that the field needs from the state."""
        return frozenset()

    @property
    def uses_position(self) -> bool:
        return True

    @property
    def constant(self) -> float | None:
        """The field's value if that is the same at every place and in every state, or else None."""
        return None

    def partials(self, x: Coordinates, state: Values) -> dict[str, Array]:
        """∂f/∂name for each variable of the state but the time, in the order of the names."""
        return {}

    def gradient_partials(self, x: Coordinates, state: Values) -> list[dict[str, Array]]:
        """For each axis, the `partials` of that component of the gradient."""
        return [{} for _ in x]

    def undefined(self, x: Coordinates, state: Values) -> Array:
        """A mask of the points at which the field has no finite value."""
        return ~(np.abs(self.value(x, state)) < 1e100)

    def at_time(self, time: float) -> "Field":
        """The field with its time fixed."""
        return self

    def overflow_hint(self, x: Coordinates, state: Values = TYPICAL) -> str:
        """A sentence that explains a missing value, if an overflow is its cause; or nothing."""
        return ""

    def features(self, box: Box) -> Features | None:
        """The field's peaks, pulses and jumps; None if it can have none."""
        return None

    def states(self, box: Box) -> list[Values]:
        """Typical states, at times that represent the whole run, in which to classify the field."""
        features = TIME in self.variables and self.features(box)
        return list(map(typical_at, features.times)) if features and features.end else [TYPICAL]

    def is_narrow(self, box: Box, spacing: Array) -> bool:
        """Whether points that far apart can miss a peak of the field, or a smooth step's slope."""
        if not (features := self.uses_position and self.features(box)):
            return False
        misses = partial(is_narrow_anywhere, features, tuple(spacing))
        return misses(slope=False) or (misses(slope=True) and self.is_smooth(box))

    def is_smooth(self, box: Box) -> bool:
        """Whether the field has no kink or jump inside the box."""
        return True

    def jumps(self, box: Box) -> bool:
        """Whether the field's value jumps somewhere inside the box."""
        return False

    def across_seam(self, box: Box, axis: int, x: Coordinates, state: Values = TYPICAL) -> Array:
        """The field's rise from the box's lower face to its upper one, on lines through `x`."""
        return np.diff(self.value(on_faces(box, axis, x), state), axis=axis)

    def jumps_at_seam(self, box: Box, share: float = _SEAM_TOLERANCE) -> bool:
        """Whether the values differ between opposite faces of a torus, by a share of the range."""
        return (
            box.periodic
            and self.uses_position
            and any(
                _differs_at_seam(box, axis, partial(self.value, state=state), share)
                for state in self.states(box)
                for axis in range(box.dimension)
            )
        )

    def has_kink_at_seam(self, box: Box) -> bool:
        """Whether the values or the slopes differ between opposite faces of a torus."""

        def slope(axis: int, state: Values, x: Coordinates) -> Array:
            return self.gradient(x, state)[axis]

        return self.jumps_at_seam(box) or any(
            _differs_at_seam(box, axis, partial(slope, axis, state), _SLOPE_TOLERANCE)
            for axis in range(box.dimension * (box.periodic and self.uses_position))
            for state in self.states(box)
        )


def _differs_at_seam(
    box: Box, axis: int, function: Callable[[Coordinates], Array], share: float
) -> bool:
    """Whether a function differs between the two faces across an axis, by a share of its range."""
    inside, faces = function(box.samples), function(on_faces(box, axis, box.samples))
    allowed = share * np.ptp(inside) + ROUND_OFF * np.abs(inside).max()
    return bool((np.abs(np.diff(faces, axis=axis)) > allowed).any())


def on_faces(box: Box, axis: int, x: Coordinates) -> list[Array]:
    """The points `x`, moved to the box's two faces across an axis."""
    x = list(x)
    x[axis] = np.reshape(box.bounds[axis], [-1 if a == axis else 1 for a in range(len(x))])
    return x


@dataclass(frozen=True)
class QuadraticWell(Field):
    """F = γ|x|²."""

    gamma: float

    def value(self, x: Coordinates, state: Values = TYPICAL) -> Array:
        return self.gamma * squared_norm(x)

    def gradient(self, x: Coordinates, state: Values = TYPICAL) -> list[Array]:
        return [2 * self.gamma * part for part in x]


@dataclass(frozen=True)
class DoubleWell(Field):
    """F = |x|⁴/4 − |x|²/2."""

    def value(self, x: Coordinates, state: Values = TYPICAL) -> Array:
        square = squared_norm(x)
        return square**2 / 4 - square / 2

    def gradient(self, x: Coordinates, state: Values = TYPICAL) -> list[Array]:
        factor = squared_norm(x) - 1
        return [factor * part for part in x]


@dataclass(frozen=True)
class FieldSum(Field):
    """A sum of fields. With no terms it is 0, and counts as false."""

    terms: tuple[Field, ...] = ()

    def value(self, x: Coordinates, state: Values = TYPICAL) -> Array:
        if not self.terms:
            return np.zeros(np.broadcast(*x).shape)
        total = self.terms[0].value(x, state)
        for term in self.terms[1:]:
            total = total + term.value(x, state)
        return total

    def gradient(self, x: Coordinates, state: Values = TYPICAL) -> list[Array]:
        if not self.terms:
            return [np.zeros_like(part) for part in x]
        total = self.terms[0].gradient(x, state)
        for term in self.terms[1:]:
            total = [a + b for a, b in zip(total, term.gradient(x, state), strict=True)]
        return total

    @property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(term.variables for term in self.terms))

    def partials(self, x: Coordinates, state: Values) -> dict[str, Array]:
        return _sum_by_name([term.partials(x, state) for term in self.terms])

    def gradient_partials(self, x: Coordinates, state: Values) -> list[dict[str, Array]]:
        by_term = [term.gradient_partials(x, state) for term in self.terms]
        return [_sum_by_name([term[axis] for term in by_term]) for axis in range(len(x))]

    def states(self, box: Box) -> list[Values]:
        return [state for term in self.terms for state in term.states(box)]

    def is_smooth(self, box: Box) -> bool:
        return all(term.is_smooth(box) for term in self.terms)

    def __bool__(self) -> bool:
        return bool(self.terms)


def _sum_by_name(parts: list[dict[str, Array]]) -> dict[str, Array]:
    if len(parts) == 1:
        return parts[0]
    names = sorted(set().union(*parts))
    return {name: added(part[name] for part in parts if name in part) for name in names}
