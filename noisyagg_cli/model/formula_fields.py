"""Fields that are given by a user's formula, with their derivatives, kinks and jumps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from noisyagg_cli.arrays import Array, distinct
from noisyagg_cli.formulas import derivatives
from noisyagg_cli.formulas.kinks import Line, changes_branch, find_jumps, find_kinks
from noisyagg_cli.formulas.tree import ONE, Formula, Traced, Values, number, variable
from noisyagg_cli.model.box import AXIS_NAMES, Box
from noisyagg_cli.model.features import Features, features_of
from noisyagg_cli.model.fields import ROUND_OFF, Coordinates, Field, squared_norm
from noisyagg_cli.model.variables import POSITION, TIME, TYPICAL, slope_name

# Kinks are also sought on lines through this many of the smallest cells that resolve a formula.
_SMALLEST_CELLS = 4
# The distance from the origin and its slopes, which follow from the position alone.
_RADIAL = {"r", *(slope_name("r", axis) for axis in range(len(AXIS_NAMES)))}


def overflow_hint(formula: Formula, values: Values) -> str:
    """A sentence to follow the news that a formula has no value, if an overflow is the cause."""
    for node in formula.nodes[:-1]:
        if node.operation in ("exp", "expm1", "sinh", "cosh"):
            argument, result = (Formula(n).evaluate(values) for n in (node.children[0], node))
            if (np.isfinite(argument) & np.isinf(result)).any():
                return (
                    f" The {node.operation}(u) inside it overflows, as it does from u = 710 on. "
                    "Write log(1 + exp(u)) as max(u, 0) + log1p(exp(-abs(u))), and "
                    "exp(u)/(1 + exp(u)) as (1 + tanh(u/2))/2."
                )
    return ""


@dataclass(frozen=True)
class FormulaField(Field):
    """A formula in x, y, z, r = |x| and the variables of the state.

    `duration` is that of the run, over which a formula in t is searched for features.
    """

    formula: Formula
    duration: float = 0.0

    @cached_property
    def variables(self) -> frozenset[str]:
        return self.formula.variables - POSITION - _RADIAL

    @property
    def uses_position(self) -> bool:
        return self.variables != self.formula.variables

    @property
    def constant(self) -> float | None:
        return self.formula.constant

    def value(self, x: Coordinates, state: Values = TYPICAL) -> Array:
        return self.formula.value(self._values(x, state))

    def gradient(self, x: Coordinates, state: Values = TYPICAL) -> list[Array]:
        return [slope.value(x, state) for slope in self._slopes[: len(x)]]

    def partials(self, x: Coordinates, state: Values) -> dict[str, Array]:
        return {name: field.value(x, state) for name, field in self._partials.items()}

    def gradient_partials(self, x: Coordinates, state: Values) -> list[dict[str, Array]]:
        return [slope.partials(x, state) for slope in self._slopes[: len(x)]]

    def partial(self, *names: str) -> "FormulaField":
        """The partial derivative by one variable of the state, or the sum of those by several."""
        return replace(self, formula=derivatives.partial(self.formula, *names))

    @cached_property
    def _partials(self) -> dict[str, "FormulaField"]:
        # Sorted, because the order of a set of strings differs from one process to the next.
        return {name: self.partial(name) for name in sorted(self.variables - {TIME})}

    @cached_property
    def _slopes(self) -> list["FormulaField"]:
        """The components of the gradient, as formulas that also use slopes such as `rho_x`."""
        varying = {"r", *self.variables} - {TIME}
        slopes = []
        for axis, along in enumerate(AXIS_NAMES):
            rates = {name: variable(slope_name(name, axis)) for name in varying}
            slopes.append(derivatives.derivative(self.formula, rates | {along: ONE}))
        return [replace(self, formula=slope) for slope in slopes]

    def _values(self, x: Coordinates, state: Values) -> Values:
        """The values of all the formula's variables, at the points `x` and in a state."""
        values = dict(zip(AXIS_NAMES, x, strict=False))
        if not _RADIAL.isdisjoint(self.formula.variables):
            r = values["r"] = np.sqrt(squared_norm(x))
            for axis, part in enumerate(x):
                if slope_name("r", axis) in self.formula.variables:
                    values[slope_name("r", axis)] = part / np.where(r > 0, r, 1.0)
        for name in self.variables:
            values[name] = state[name]
        return values

    def at_time(self, time: float) -> "FormulaField":
        return replace(self, formula=self.formula.substituted({TIME: number(time)}))

    def overflow_hint(self, x: Coordinates, state: Values = TYPICAL) -> str:
        return overflow_hint(self.formula, self._values(x, state))

    def features(self, box: Box) -> Features | None:
        if not (self.uses_position or TIME in self.variables):
            return None
        return features_of(self.formula, box.bounds, self.duration * (TIME in self.variables))

    def has_kinks(self, box: Box) -> bool:
        """Whether the formula changes branch in the box, or may do so in some state."""
        switched_by = [switch.variables for switch in derivatives.switches(self.formula)]
        if any(names - POSITION and names != {TIME} for names in switched_by):
            return True
        return any(names & POSITION for names in switched_by) and any(
            changes_branch(self.formula, line, t) for line, t in self._lines(box, TYPICAL)
        )

    def is_smooth(self, box: Box) -> bool:
        if self.has_kinks(box):
            return False
        # r has a kink of its own at the origin, unless the formula is flat there.
        if "r" not in self.formula.variables or any(a > 0 or b < 0 for a, b in box.bounds):
            return True
        steps = box.lengths[0] * np.array([1e-9, 1e-4])
        x = [np.concatenate([steps, -steps])] + [np.zeros(4)] * (box.dimension - 1)
        slopes = np.array([self.gradient(x, state)[0] for state in self.states(box)]).T
        near, far = np.abs(slopes[:2] - slopes[2:])
        return bool((near <= 0.01 * far + ROUND_OFF * np.abs(slopes).max()).all())

    def jumps(self, box: Box) -> bool:
        return not derivatives.is_continuous(self.formula) and any(
            find_jumps(self.formula, line, find_kinks(self.formula, line, t), float(np.ptp(t)))
            for state in self.states(box)
            for line, t in self._lines(box, state)
        )

    def _lines(self, box: Box, state: Values) -> Iterator[tuple[Line, Array]]:
        """Lines across the box, parallel to each axis, with the points at which to sample them.

        Evenly spaced lines come first, since they mostly suffice. The others meet the narrowest
        features.
        """

        def line(axis: int, through: Array, t: Array) -> Values:
            x = [t if other == axis else np.full_like(t, at) for other, at in enumerate(through)]
            return self._values(x, state)

        evenly = [np.linspace(low, high, 4000)[1:-1] for low, high in box.bounds]
        for crossing in [0.5] if box.dimension == 1 else np.linspace(0.1, 0.9, 9):
            for axis, samples in enumerate(evenly):
                yield partial(line, axis, box.lower + crossing * box.lengths), samples
        if features := self.features(box):
            cells = features.cells
            centres = (cells.low + cells.high)[:, : box.dimension] / 2
            for through in centres[np.argsort(cells.volumes)[:_SMALLEST_CELLS]]:
                for axis, samples in enumerate(evenly):
                    yield partial(line, axis, through), distinct(samples, centres[:, axis])


class ZeroWhereUndefined(FormulaField):
    """A formula in mean fields or densities, which counts as 0 where it has no value.

    That is the case for crowd_x/crowd wherever no one is near.
    """

    def value(self, x: Coordinates, state: Values = TYPICAL) -> Array:
        values = super().value(x, state)
        finite = np.isfinite(values)
        if isinstance(finite, Traced) or np.count_nonzero(finite) < finite.size:
            return np.where(finite, values, 0.0)
        return values

    def undefined(self, x: Coordinates, state: Values) -> Array:
        return ~np.isfinite(super().value(x, state))


def coefficient_field(formula: Formula, duration: float = 0.0) -> FormulaField:
    """The field for a drift, mobility or noise shape. If it uses the population, 0/0 is 0."""
    kind = ZeroWhereUndefined if formula.variables - POSITION - {TIME} else FormulaField
    return kind(formula, duration)
