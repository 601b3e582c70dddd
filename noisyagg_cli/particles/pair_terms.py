"""What one particle adds to a sum at another, as symbols.

A force that is infinite at r = 0 would fling a close pair far apart in one step. So a pair whose
distance would change by more than a hundredth moves as it would alone, which is known exactly for
a power law: if r′ ∝ r⁻ᵃ, then rᵃ⁺¹ changes at a constant rate, until the two meet.
"""

import math
from typing import Any

import numpy as np

from noisyagg_cli.formulas.powers import DISTANCE, with_powers_collected
from noisyagg_cli.formulas.symbols import Symbol, apply
from noisyagg_cli.formulas.tree import node_of, variable
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.fields import squared_norm
from noisyagg_cli.model.kernels import Kernel, RadialKernel

_CLOSE = 0.01


def nearest_gaps(box: Box, targets: list[Any], sources: list[Any]) -> list[Any]:
    gaps = [target - source for target, source in zip(targets, sources, strict=True)]
    if not box.periodic:
        return gaps
    periods = zip(gaps, box.lengths, strict=True)
    return [gap - period * np.rint(gap * (1 / period)) for gap, period in periods]


class PairTerms:
    """For one kernel, at the `gap` from a source to a target."""

    def __init__(self, kernel: Kernel, box: Box, gap: list[Any]) -> None:
        self.kernel, self.box, self.gap = kernel, box, gap
        self.square: Any = squared_norm(gap)
        self.r: Any = abs(gap[0]) if len(gap) == 1 else np.sqrt(self.square)
        self._apart = (gap[0] if len(gap) == 1 else self.square) != 0
        self._distance: Any = Symbol(variable(DISTANCE))

    def _tidied(self, value: Any) -> Any:
        return Symbol(with_powers_collected(node_of(value), self.r.node, self.square.node))

    def value(self) -> Any:
        if not isinstance(self.kernel, RadialKernel):
            return self._tidied(self.kernel.at(self.gap))
        value = self._tidied(self.kernel.value(self._distance))
        return np.where(self._apart, value, at_origin(self.kernel, self.box, False)[0])

    def gradient(self, closing: Any = None) -> list[Any]:
        """In a step, the gap shrinks by the gradient times `closing`, if it is a force."""
        kernel, gap = self.kernel, self.gap
        if not isinstance(kernel, RadialKernel):
            slopes = [self._tidied(slope) for slope in kernel.gradient(gap)]
            pull = sum(slope * part for slope, part in zip(slopes, gap, strict=True)) / self.square
            return [self._tamed(slope, pull, closing, usual=slope) for slope in slopes]
        slope = kernel.slope(self._distance)
        pull = self._tidied(slope / self._distance)
        force = self._tidied(slope) if len(gap) == 1 else pull
        force = self._tamed(force, pull, closing, usual=np.where(self._apart, force, 0.0))
        return [apply("signed", force, gap[0])] if len(gap) == 1 else [force * part for part in gap]

    def _tamed(self, force: Any, pull: Any, closing: Any, usual: Any) -> Any:
        """Or `usual`, if there is nothing to tame. `pull` is the radial force over the distance."""
        law = power_law(self.kernel, self.box)
        if closing is None or law is None:
            return usual
        strength, power = law
        share = closing * pull  # by which the distance would shrink, were the force constant
        true_share = 1 - np.maximum(1 - power * share, 0.0) ** (1 / power)
        tamed = np.where(abs(share) > _CLOSE, force * (true_share / share), force)
        is_close = self.square <= (closing * strength / _CLOSE) ** (2 / power)
        return apply("rarely", is_close, np.where(self._apart, tamed, 0.0), force)


def at_origin(kernel: Kernel, box: Box, gradient: bool) -> list[float]:
    """What a particle adds to its own sum."""
    gap = [np.zeros(1)] * box.dimension
    with np.errstate(all="ignore"):
        return [part.item() for part in (kernel.gradient(gap) if gradient else [kernel.at(gap)])]


def power_law(kernel: Kernel, box: Box) -> tuple[float, float] | None:
    """A and a + 1, if the slope grows like A r⁻ᵃ towards the origin."""
    r = box.diameter * np.array([1e-3, 1e-5, 1e-7])
    with np.errstate(all="ignore"):
        far, near, nearer = np.abs(kernel.ray(0, 1).slope(r))
    if not 0 < far < near < nearer / 1.2:
        return None
    steepness = round(math.log(nearer / near, 100), 2)
    return float(nearer * r[-1] ** steepness), 1 + steepness


def leap(kernel: Kernel, box: Box, closing: float) -> float:
    """How far apart one step takes two particles that touch, if their force is tamed."""
    strength, power = power_law(kernel, box) or (0.0, 1.0)
    return float((power * closing * strength) ** (1 / power))
