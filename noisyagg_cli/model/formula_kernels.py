"""Kernels from a user's formula: in the distance r, or in the components of the gap."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np

from noisyagg_cli.arrays import Array, distinct
from noisyagg_cli.formulas.derivatives import partial
from noisyagg_cli.formulas.kinks import find_jumps, find_kinks
from noisyagg_cli.formulas.tree import ZERO, Formula, Values, combine, number, variable
from noisyagg_cli.model.box import AXIS_NAMES, Box
from noisyagg_cli.model.features import features_of, without_factors
from noisyagg_cli.model.fields import Coordinates, first_undefined, squared_norm
from noisyagg_cli.model.formula_fields import FormulaField, overflow_hint
from noisyagg_cli.model.kernels import SPLIT_WITHIN, Kernel, RadialKernel

# A gap this small, relative to the box, stands for the limit towards 0.
_NEAR = 1e-9
# Nearer than this share of the box, quadratures crowd their nodes anyway, so no peaks are sought.
_CROWDED = 1e-4
# Each split costs a Gauss rule at every wavenumber, so their number is bounded.
_MOST_SPLITS = 1024
# A peak needs no splits if its cells are this share of their distance wide, as graded panels are.
_GRADED = 1 / 20


@cache
def _sampled_shares() -> Array:
    """The distances at which any formula in r is sampled, as shares of the largest."""
    return np.append(np.geomspace(_NEAR, 1e-2, 500, endpoint=False), np.linspace(1e-2, 1, 8000))


class _RadialSearch:
    """The features and the kinks of a formula in r, up to the distance `extent`."""

    def __init__(self, formula: Formula, extent: float) -> None:
        along_x = formula.substituted({"r": variable("x")})
        self.features = features_of(along_x, ((_CROWDED * extent, extent),), 0.0)
        # Where to look for kinks and faults: everywhere, near the origin, and at each feature.
        self.samples = distinct(extent * _sampled_shares(), self.features.cells.centres["x"])
        self.kinks = find_kinks(formula, _along_r, self.samples)


_radial_search = lru_cache(maxsize=16)(_RadialSearch)


def _along_r(r: Array) -> Values:
    return {"r": r}


@dataclass(frozen=True)
class FormulaKernel(RadialKernel):
    """Θ from a formula in r. Kinks up to the distance `extent` are found; others can be given."""

    formula: Formula
    extent: float
    given_kinks: tuple[float, ...] = ()

    def value(self, r: Array) -> Array:
        return self.formula.value(_along_r(r))

    def slope(self, r: Array) -> Array:
        return partial(self.formula, "r").value(_along_r(r))

    @property
    def is_constant(self) -> bool:
        return not self.formula.variables

    @cached_property
    def _search(self) -> _RadialSearch:
        # Without its factors, one search serves all the strengths of a sweep or a branch.
        return _radial_search(without_factors(self.formula), self.extent)

    def splits(self, panel: float) -> tuple[float, ...]:
        features, spacing = self._search.features, np.array([panel])

        def ungraded(r: Coordinates) -> Array:
            return features.cells.widths["x"] < np.minimum(_GRADED * r[0], panel)

        if any(features.is_narrow(spacing, slope, ungraded) for slope in (False, True)):
            return (*self.kinks, *features.cells.edges("x", panel, _MOST_SPLITS))
        return self.kinks

    def is_narrow(self, box: Box, spacing: Array) -> bool:
        unsplit = SPLIT_WITHIN * box.gaps.lengths.min() / 2
        features = self._search.features
        return features.is_narrow(spacing.max(keepdims=True), within=lambda r: r[0] > unsplit)

    @cached_property
    def kinks(self) -> tuple[float, ...]:
        return tuple(sorted({*self._search.kinks, *self.given_kinks}))

    @cached_property
    def reach(self) -> float:
        # Free particles can be farther apart than the box is wide, so look well beyond it.
        r = np.concatenate([self._search.samples, self.extent * np.geomspace(1, 1e4, 2000)])
        if self.kinks and np.ptp(self.value(r[r > self.kinks[-1] * (1 + 1e-12)])) == 0:
            return self.kinks[-1]
        return math.inf

    def jump(self, box: Box) -> str | None:
        jumps = find_jumps(self.formula, _along_r, self.kinks, self.extent)
        return f"at r = {jumps[0]:.6g}" if jumps else None

    def faults(self, box: Box) -> Iterator[tuple[str, str]]:
        # An irrational offset keeps the samples off isolated points, such as the edge of a root.
        r = self._search.samples * (1 - 2**0.5 * 1e-9)
        bad = ~(np.abs(self.value(r)) + np.abs(self.slope(r)) < 1e200)
        if bad.any():
            text = f"or its slope is infinite or undefined at r = {r[bad][0]:.6g}."
            yield ".formula", text + overflow_hint(self.formula, _along_r(r))
        else:
            yield from self._singular_faults(box)


def _may_hold_origin(gap: Coordinates) -> bool:
    """False if no gap is 0. It looks at each axis alone, which is quick on a tensor grid."""
    return all((part**2 == 0).any() for part in gap)


@dataclass(frozen=True)
class VectorKernel(Kernel):
    """Θ from a formula in x, y, z and r, which may be uneven or anisotropic.

    Its kinks are sought in `gaps`, the box of all the gaps that can occur.
    """

    field: FormulaField
    gaps: Box
    given_kinks: tuple[float, ...] = ()

    def at(self, gap: Coordinates) -> Array:
        values = self.field.value(gap)
        if not _may_hold_origin(gap):
            return values
        return np.where(squared_norm(gap) == 0, self._at_origin[0], values)

    def gradient(self, gap: Coordinates) -> list[Array]:
        slopes = self.field.gradient(gap)
        if not _may_hold_origin(gap):
            return slopes
        pairs = zip(self._at_origin[1:], slopes, strict=True)
        return [np.where(squared_norm(gap) == 0, limit, slope) for limit, slope in pairs]

    @cached_property
    def _around_origin(self) -> list[Array]:
        """Gaps just off the origin, on both sides of it along every axis."""
        steps = _NEAR * np.diag(self.gaps.lengths)
        return list(np.hstack([steps, -steps]))

    @cached_property
    def _at_origin(self) -> list[float]:
        """Θ and the components of ∇Θ at 0, as means over the sides where the formula fails."""
        with np.errstate(all="ignore"):
            exact = float(self.field.value([np.zeros(1)] * self.gaps.dimension)[0])
            value = exact if math.isfinite(exact) else self.field.value(self._around_origin).mean()
            slopes = [slope.mean() for slope in self.field.gradient(self._around_origin)]
        bounded = math.isfinite(exact) or not self.singularity(self.gaps.diameter)
        return [value, *(slope if bounded else 0.0 for slope in slopes)]

    def ray(self, axis: int, side: int) -> RadialKernel:
        gap = dict.fromkeys(AXIS_NAMES, ZERO)
        gap[AXIS_NAMES[axis]] = combine("*", number(side), variable("r"))
        extent = float(self.gaps.lengths[axis] / 2)
        return FormulaKernel(self.field.formula.substituted(gap), extent, self.given_kinks)

    def is_narrow(self, box: Box, spacing: Array) -> bool:
        if not (features := self.field.features(self.gaps)):
            return False
        near = (2 * spacing.max()) ** 2  # the transform crowds its nodes there
        return features.is_narrow(spacing, within=lambda x: squared_norm(x) > near)

    def is_smooth(self, box: Box) -> bool:
        return not self.given_kinks and not self.field.has_kinks(self.gaps)

    def jump(self, box: Box) -> str | None:
        if self.field.jumps(self.gaps):
            return "where its formula changes branch"
        if box.dimension == 1 and not self.singularity(box.diameter):
            step = np.ptp(self.field.value(self._around_origin))
            if step > 1e-3 * np.ptp(self.field.value(self.gaps.samples)):
                return "at x = 0"
        return None

    def faults(self, box: Box) -> Iterator[tuple[str, str]]:
        x = self.gaps.samples
        if place := first_undefined(sum(map(np.abs, [self.at(x), *self.gradient(x)])), x):
            text = f"or its gradient is infinite or undefined at {place}."
            yield ".formula", text + self.field.overflow_hint(x)
        else:
            yield from self._singular_faults(box)
