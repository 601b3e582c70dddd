"""Interaction potentials Θ. A radial one needs a value, a slope and its kinks, and no more."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.derivatives import partial
from noisyagg_cli.formulas.kinks import find_jumps, find_kinks
from noisyagg_cli.formulas.tree import Formula, Values
from noisyagg_cli.model.box import Box

# r^-p is integrable for p < d, but the quadrature of Θ̂ needs p to stay this far below d.
_INTEGRABLE_MARGIN = 0.15


class Kernel:
    """Θ as a function of the gap between two agents."""

    def faults(self, box: Box) -> Iterator[tuple[str, str]]:
        """What makes this kernel unusable on a box: a key below its own, and what is wrong."""
        yield from ()

    @property
    def highest_mode(self) -> int:
        """For a kernel that is a short Fourier series, the last mode, which a grid must hold."""
        return 0

    @property
    def jumps(self) -> list[float]:
        """The distances at which the value of Θ jumps."""
        return []


class RadialKernel(Kernel, ABC):
    """Θ as a function of the distance r > 0."""

    @abstractmethod
    def value(self, r: Array) -> Array: ...

    @abstractmethod
    def slope(self, r: Array) -> Array: ...

    @property
    def kinks(self) -> tuple[float, ...]:
        """The distances, other than 0, at which Θ is not smooth."""
        return ()

    @property
    def reach(self) -> float:
        """Optional: the distance beyond which Θ is constant. It enables cell lists."""
        return math.inf

    @property
    def exponentials(self) -> tuple[tuple[float, float], ...]:
        """Optional: (a, ℓ) pairs if Θ = Σ a e^(−r/ℓ). They enable the fast 1D sum."""
        return ()

    @property
    def spring(self) -> float | None:
        """Optional: s if Θ′ = s·r within reach. It enables sums by counts and centres."""
        return None

    def singularity(self, scale: float) -> int:
        """+1 if Θ → +∞ at the origin, −1 if Θ → −∞, and 0 if it is bounded there."""
        near, nearer, nearest = self.value(scale * np.array([1e-4, 1e-6, 1e-8]))
        change = nearest - nearer
        if abs(change) <= max(0.9 * abs(nearer - near), 1e-9 * abs(nearest)):
            return 0
        return 1 if nearest > near else -1


@dataclass(frozen=True)
class BoundedConfidence(RadialKernel):
    """Θ = ½ min(r², c²), the Hegselmann–Krause model: a unit spring that lets go at distance c."""

    c: float

    def value(self, r: Array) -> Array:
        return 0.5 * np.minimum(r, self.c) ** 2

    def slope(self, r: Array) -> Array:
        return r * (r < self.c)

    @property
    def kinks(self) -> tuple[float, ...]:
        return (self.c,)

    @property
    def reach(self) -> float:
        return self.c

    @property
    def spring(self) -> float:
        return 1.0


class _Exponentials(RadialKernel):
    def value(self, r: Array) -> Array:
        return np.asarray(sum(a * np.exp(r * (-1 / length)) for a, length in self.exponentials))

    def slope(self, r: Array) -> Array:
        terms = (-a / length * np.exp(r * (-1 / length)) for a, length in self.exponentials)
        return sum(terms, next(terms))


@dataclass(frozen=True)
class Morse(_Exponentials):
    """Θ = −G L e^(−r/L) + e^(−r): attraction of strength G and range L against unit repulsion."""

    G: float
    L: float

    @property
    def exponentials(self) -> tuple[tuple[float, float], ...]:
        return ((-self.G * self.L, self.L), (1.0, 1.0))


@dataclass(frozen=True)
class Laplace(_Exponentials):
    """Θ = strength · e^(−r/length); a positive strength repels."""

    strength: float = 1.0
    length: float = 1.0

    @property
    def exponentials(self) -> tuple[tuple[float, float], ...]:
        return ((self.strength, self.length),)


@dataclass(frozen=True)
class GaussianKernel(RadialKernel):
    """Θ = strength · e^(−r²/(2 length²)); a positive strength repels."""

    strength: float
    length: float

    def value(self, r: Array) -> Array:
        return self.strength * np.exp(r * r * (-0.5 / self.length**2))

    def slope(self, r: Array) -> Array:
        return r * (-1 / self.length**2) * self.value(r)


@dataclass(frozen=True)
class Quadratic(RadialKernel):
    """Θ = ½ strength · r²; a positive strength pulls every particle towards the mean."""

    strength: float = 1.0

    def value(self, r: Array) -> Array:
        return 0.5 * self.strength * r**2

    def slope(self, r: Array) -> Array:
        return self.strength * r

    @property
    def spring(self) -> float:
        return self.strength


@dataclass(frozen=True)
class Logarithmic(RadialKernel):
    """Θ = strength · ln r: Keller–Segel if the strength is positive, a log gas if negative."""

    strength: float

    def value(self, r: Array) -> Array:
        return self.strength * np.log(r)

    def slope(self, r: Array) -> Array:
        return self.strength / r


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
        return self._slope.value(_along_r(r))

    @cached_property
    def _slope(self) -> Formula:
        return partial(self.formula, "r")

    @cached_property
    def samples(self) -> Array:
        near = np.geomspace(1e-9, 1e-2, 500, endpoint=False)
        return self.extent * np.concatenate([near, np.linspace(1e-2, 1, 8000)])

    @cached_property
    def kinks(self) -> tuple[float, ...]:
        return tuple(sorted({*find_kinks(self.formula, _along_r, self.samples), *self.given_kinks}))

    @cached_property
    def reach(self) -> float:
        # Free particles can be farther apart than the box is wide, so look well beyond it.
        r = np.concatenate([self.samples, self.extent * np.geomspace(1, 1e4, 2000)])
        if self.kinks and np.ptp(self.value(r[r > self.kinks[-1] * (1 + 1e-12)])) == 0:
            return self.kinks[-1]
        return math.inf

    @property
    def jumps(self) -> list[float]:
        return find_jumps(self.formula, _along_r, self.kinks, self.extent)

    def faults(self, box: Box) -> Iterator[tuple[str, str]]:
        # An irrational offset keeps the samples off isolated points, such as the edge of a root.
        r = self.samples * (1 - 2**0.5 * 1e-9)
        bad = ~(np.abs(self.value(r)) + np.abs(self.slope(r)) < 1e200)
        if bad.any():
            yield ".formula", f"or its slope is infinite or undefined at r = {r[bad][0]:.6g}."
            return
        power = box.dimension - _INTEGRABLE_MARGIN
        near, nearer = np.abs(self.value(box.diameter * np.array([1e-6, 1e-8])))
        if self.singularity(box.diameter) and not nearer < near * 100**power:
            yield ".formula", f"is too singular at r = 0: it must grow slower than r^-{power:g}."


@dataclass(frozen=True)
class Cosine(Kernel):
    """Θ = −Σₘ aₘ cos(2π m x/ℓ), summed over the axes of a periodic box with sides ℓ."""

    coefficients: tuple[float, ...]
    periods: tuple[float, ...]

    def faults(self, box: Box) -> Iterator[tuple[str, str]]:
        if not box.periodic:
            yield "", "is `cosine`, which takes its period from a periodic grid.boundary."

    @property
    def highest_mode(self) -> int:
        return len(self.coefficients)
