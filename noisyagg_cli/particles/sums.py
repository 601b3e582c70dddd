"""Sums of one kernel over particles, by the fastest algorithm that it allows."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.kernels import Cosine, Kernel, RadialKernel
from noisyagg_cli.particles.cell_list import neighbour_sum, spring_cell_sum
from noisyagg_cli.particles.mesh import MeshSum
from noisyagg_cli.particles.pair_sum import over_pairs, pair_sum, periods
from noisyagg_cli.particles.sorted_sums import exponential_sum, spring_sum
from noisyagg_cli.space.grid import Grid

# The sum for positions (realization, particle, axis).
Sum = Callable[[Array], Array]


class KernelSum:
    """For positions (realization, particle, axis). `name` is that of the algorithm for forces."""

    def __init__(self, kernel: Kernel, box: Box, method: str, mesh: tuple[int, ...] | None) -> None:
        self.kernel, self.box = kernel, box
        self.directly = partial(over_pairs, kernel, box)
        self._general: Callable[[Array, Array, Array | None, bool], Array] = self.directly
        self._fast: Sum | None = None
        self.name = "pair sum"
        self._waves = kernel if isinstance(kernel, Cosine) and method != "direct" else None
        if self._waves:
            self.name = "Fourier moments"
        elif mesh and not kernel.is_constant:
            self.name, self._general = "mesh", MeshSum(kernel, Grid.on(box, mesh))
        elif method == "exact" and isinstance(kernel, RadialKernel):
            self.name, self._fast = _fast_sum(kernel, box) or (self.name, None)

    @property
    def general_name(self) -> str:
        """That of the algorithm for values, and for weighted sources."""
        if self.kernel.is_constant:
            return "a total"
        return "pair sum" if self._fast else self.name

    def within(self, x: Array) -> Array:
        """Σⱼ ∇Θ(xᵢ − xⱼ)."""
        if self._fast:
            return self._fast(x)
        if self._waves:
            return _cosine_moments(self._waves, x, x, None, True)
        if self.name == "pair sum" and isinstance(kernel := self.kernel, RadialKernel):
            return _each(lambda one: pair_sum(one, kernel.slope, self.box))(x)
        return _each(lambda one: self._general(one, one, None, True))(x)

    def onto(self, targets: Array, sources: Array, weights: Array | None, gradient: bool) -> Array:
        """Σⱼ wⱼ Θ(tᵢ − sⱼ) along a last axis of length 1, or that sum of ∇Θ."""
        if self._waves:
            return _cosine_moments(self._waves, targets, sources, weights, gradient)
        if self._fast and gradient and weights is None:
            # A fast sum takes one set. Add the sources, and take away what the targets do alone.
            together = self._fast(np.concatenate([targets, sources], axis=1))
            return together[:, : targets.shape[1]] - self._fast(targets)
        if self.kernel.is_constant:
            sources, weights = sources[:, :1], _totals(weights, sources)
        each = [None] * len(sources) if weights is None else weights
        return np.array(
            [self._general(*one, gradient) for one in zip(targets, sources, each, strict=True)]
        )


def _totals(weights: Array | None, sources: Array) -> Array:
    return (np.ones(sources.shape[:2]) if weights is None else weights).sum(axis=1, keepdims=True)


def _each(total: Sum) -> Sum:
    """From one realization to all."""
    return lambda x: total(x[0])[None] if len(x) == 1 else np.array([total(one) for one in x])


def _fast_sum(kernel: RadialKernel, box: Box) -> tuple[str, Sum] | None:
    period, reach, spring = periods(box), kernel.reach, kernel.spring
    if spring is not None:
        if reach == math.inf and not box.periodic:
            return "mean", lambda x: spring * x.shape[1] * (x - x.mean(axis=1, keepdims=True))
        if box.dimension == 1 or reach > (box.diameter if box.periodic else math.inf):
            return "sorted window", lambda x: _by_axis(x, spring, reach, period)
        if not box.periodic or reach <= period.min() / 2:
            return "cell sums", _each(lambda x: spring * spring_cell_sum(x, reach, box))
    if kernel.exponentials and box.dimension == 1:
        terms = kernel.exponentials
        return "sorted recursion", lambda x: exponential_sum(x[..., 0], terms, period[0])[..., None]
    if reach < box.lengths.max() / 3:
        return "cell list", _each(lambda x: neighbour_sum(x, kernel.slope, reach, box))
    return None


def _by_axis(x: Array, spring: float, reach: float, period: Array) -> Array:
    parts = [spring_sum(x[..., axis], reach, length) for axis, length in enumerate(period)]
    total = parts[0][..., None] if len(parts) == 1 else np.stack(parts, axis=-1)
    return total if spring == 1 else spring * total


def _cosine_moments(
    kernel: Cosine, targets: Array, sources: Array, weights: Array | None, gradient: bool
) -> Array:
    total = np.zeros_like(targets)
    for m, a in enumerate(kernel.coefficients, start=1):
        k = 2 * np.pi * m / np.array(kernel.periods)
        sine, cosine = waves = np.sin(k * targets), np.cos(k * targets)
        if sources is not targets:
            waves = np.sin(k * sources), np.cos(k * sources)
        sines, cosines = (
            (wave if weights is None else wave * weights[..., None]).sum(1, keepdims=True)
            for wave in waves
        )
        if gradient:
            total += a * k * (sine * cosines - cosine * sines)
        else:
            total -= a * (cosine * cosines + sine * sines)
    return total if gradient else total.sum(axis=-1, keepdims=True)
