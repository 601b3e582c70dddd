"""The contribution of one pair of particles to an interaction sum, as symbols.

A force that is infinite at r = 0 would throw a close pair far apart in one explicit step, so it is
tamed. A pair whose distance would change by more than a hundredth moves as it would in isolation,
which is known exactly for a power law: if r′ ∝ r⁻ᵃ, then rᵃ⁺¹ changes at a constant rate, until the
two particles meet.
"""

import math
from typing import Any

import numpy as np

from noisyagg_cli.formulas.powers import DISTANCE, with_powers_collected
from noisyagg_cli.formulas.symbols import Symbol, apply
from noisyagg_cli.formulas.tree import node_of, variable
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.fields import squared_norm
from noisyagg_cli.model.images import ImageSum
from noisyagg_cli.model.kernels import Kernel, RadialKernel
from noisyagg_cli.particles.sums.kernel_sum import KernelSum

# A singular force is tamed where one step would change the distance by more than this fraction.
# Below it, taming would change the force by about as little, and costs a call of pow.
_TAMING_THRESHOLD = 0.01


def minimum_image(box: Box, targets: list[Any], sources: list[Any]) -> list[Any]:
    """The components of target − source; on a periodic box, to the source's nearest image."""
    gaps = [target - source for target, source in zip(targets, sources, strict=True)]
    if not box.periodic:
        return gaps
    periods = zip(gaps, box.lengths, strict=True)
    return [gap - period * np.rint(gap * (1 / period)) for gap, period in periods]


def pair_term(term: KernelSum, box: Box, gap: list[Any], mass_dt: Any) -> list[Any]:
    """The components of a sum's Θ or ∇Θ at a gap. For a sum over images, those of a single one."""
    kernel, constant = term.kernel, 0.0
    if isinstance(kernel, ImageSum):
        constant, kernel = 0.0 if term.gradient else kernel.constant / kernel.images, kernel.part
    pair = PairTerm(kernel, box, gap)
    components = pair.gradient(mass_dt) if term.gradient else [pair.value() + constant]
    return [term.window(pair.r) * part for part in components] if term.window else components


class PairTerm:
    """The value and the gradient of a kernel at the `gap`, the vector from a source to a target."""

    def __init__(self, kernel: Kernel, box: Box, gap: list[Any]) -> None:
        self.kernel, self.box, self.gap = kernel, box, gap
        self.r_squared: Any = squared_norm(gap)
        self.r: Any = abs(gap[0]) if len(gap) == 1 else np.sqrt(self.r_squared)
        self._is_apart = (gap[0] if len(gap) == 1 else self.r_squared) != 0
        self._distance: Any = Symbol(variable(DISTANCE))

    def _simplified(self, value: Any) -> Any:
        """An expression with its powers of the distance collected, to spare roots and divisions."""
        return Symbol(with_powers_collected(node_of(value), self.r.node, self.r_squared.node))

    def value(self) -> Any:
        if not isinstance(self.kernel, RadialKernel):
            return self._simplified(self.kernel.at(self.gap))
        value = self._simplified(self.kernel.value(self._distance))
        return np.where(self._is_apart, value, at_origin(self.kernel, self.box, gradient=False)[0])

    def gradient(self, mass_dt: Any) -> list[Any]:
        """The components of ∇Θ, which are tamed unless `mass_dt` is None.

        `mass_dt` is the time step times the masses that pull, each times the mobility of the other
        particle, so that one step shrinks the gap by `mass_dt` ∇Θ.
        """
        kernel, gap = self.kernel, self.gap
        if not isinstance(kernel, RadialKernel):
            slopes = [self._simplified(slope) for slope in kernel.gradient(gap)]
            rate = sum(slope * x for slope, x in zip(slopes, gap, strict=True)) / self.r_squared
            return [self._tamed(slope, rate, mass_dt, untamed=slope) for slope in slopes]
        slope = kernel.slope(self._distance)
        rate = self._simplified(slope / self._distance)
        force = self._simplified(slope) if len(gap) == 1 else rate
        force = self._tamed(force, rate, mass_dt, untamed=np.where(self._is_apart, force, 0.0))
        return [apply("signed", force, gap[0])] if len(gap) == 1 else [force * x for x in gap]

    def _tamed(self, force: Any, rate: Any, mass_dt: Any, untamed: Any) -> Any:
        """The force, scaled so that a close pair takes its exact step. `rate` is Θ′(r)/r.

        Returns `untamed` if there is no step, or if the kernel's slope is bounded.
        """
        law = power_law(self.kernel, self.box)
        if mass_dt is None or law is None:
            return untamed
        strength, power = law
        # The fractions by which the distance shrinks: in Euler's step, and in the exact one.
        euler = mass_dt * rate
        exact = 1 - np.maximum(1 - power * euler, 0.0) ** (1 / power)
        tamed = np.where(abs(euler) > _TAMING_THRESHOLD, force * (exact / euler), force)
        is_close = self.r_squared <= (mass_dt * strength / _TAMING_THRESHOLD) ** (2 / power)
        return apply("rarely", is_close, np.where(self._is_apart, tamed, 0.0), force)


def at_origin(kernel: Kernel, box: Box, gradient: bool) -> list[float]:
    """[Θ(0)], or the components of ∇Θ(0): what a particle of unit mass adds to its own sum."""
    gap = [np.zeros(1)] * box.dimension
    with np.errstate(all="ignore"):
        return [value.item() for value in (kernel.gradient(gap) if gradient else [kernel.at(gap)])]


def power_law(kernel: Kernel, box: Box) -> tuple[float, float] | None:
    """A and a + 1 if the kernel's slope grows like A r⁻ᵃ as r → 0, and None if it stays bounded."""
    r = box.diameter * np.array([1e-3, 1e-5, 1e-7])
    with np.errstate(all="ignore"):
        far, near, nearer = np.abs(kernel.ray(0, 1).slope(r))
    if not 0 < far < near < nearer / 1.2:
        return None
    exponent = round(math.log(nearer / near, 100), 2)
    return float(nearer * r[-1] ** exponent), 1 + exponent


def separation_after_contact(kernel: Kernel, box: Box, mass_dt: float) -> float:
    """How far apart one tamed step takes two particles that touch; 0 for a bounded force."""
    strength, power = power_law(kernel, box) or (0.0, 1.0)
    return float((power * mass_dt * strength) ** (1 / power))
