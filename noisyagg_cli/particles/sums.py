"""Σⱼ ∇Θ(xᵢ − xⱼ) for one kernel, by the fastest algorithm that it allows."""

import math
from collections.abc import Callable

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.kernels import Cosine, Kernel, RadialKernel
from noisyagg_cli.particles.cell_list import neighbour_sum, spring_cell_sum
from noisyagg_cli.particles.mesh import MeshSum
from noisyagg_cli.particles.pair_sum import pair_sum, periods
from noisyagg_cli.particles.sorted_sums import exponential_sum, spring_sum
from noisyagg_cli.space.grid import Grid

# The sum for positions (realization, particle, axis).
Sum = Callable[[Array], Array]


def choose_sum(
    kernel: Kernel, box: Box, method: str, mesh: tuple[int, ...] | None
) -> tuple[str, Sum]:
    """The name of the algorithm, and the sum."""
    if isinstance(kernel, Cosine):
        if method == "direct":
            return "pair sum", lambda x: _cosine_pairs(x, kernel)
        return "Fourier moments", lambda x: _cosine_moments(x, kernel)
    assert isinstance(kernel, RadialKernel)
    if mesh:
        return "mesh", _each(MeshSum(kernel, Grid.on(box, mesh)))
    fast = _fast_sum(kernel, box) if method == "exact" else None
    return fast or ("pair sum", _each(lambda x: pair_sum(x, kernel.slope, box)))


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


def _cosine_moments(x: Array, kernel: Cosine) -> Array:
    total = np.zeros_like(x)
    for m, a in enumerate(kernel.coefficients, start=1):
        k = 2 * np.pi * m / np.array(kernel.periods)
        sine, cosine = np.sin(k * x), np.cos(k * x)
        total += a * k * (sine * cosine.sum(1, keepdims=True) - cosine * sine.sum(1, keepdims=True))
    return total


def _cosine_pairs(x: Array, kernel: Cosine) -> Array:
    total = np.zeros_like(x)
    for m, a in enumerate(kernel.coefficients, start=1):
        k = 2 * np.pi * m / np.array(kernel.periods)
        for i in range(x.shape[1]):
            total[:, i] += a * k * np.sin(k * (x[:, i, None] - x)).sum(axis=1)
    return total
