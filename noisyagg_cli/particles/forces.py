"""The interaction force on every particle, by the fastest sum that each kernel allows."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.kernels import Cosine, Kernel, RadialKernel
from noisyagg_cli.model.model import Model
from noisyagg_cli.particles.cell_list import neighbour_sum, spring_cell_sum
from noisyagg_cli.particles.mesh import MeshSum
from noisyagg_cli.particles.pair_sum import pair_sum, periods, sum_at
from noisyagg_cli.particles.sorted_sums import exponential_sum, spring_sum
from noisyagg_cli.space.grid import Grid

# Σⱼ ∇Θ(xᵢ − xⱼ) for positions (realization, particle, axis).
Sum = Callable[[Array], Array]

# `auto` tries the mesh above these numbers of particles; the other sums are faster than it.
_MESH_ABOVE = {"pair sum": 20_000, "cell list": 20_000, "cell sums": 50_000}
_MAX_MESH_POINTS = 2**22
_SAMPLE = 256


class Forces:
    """(1/N) Σⱼ ∇Θ(xᵢ − xⱼ). `method` is exact, direct or mesh, which needs its shape."""

    def __init__(self, model: Model, method: str, mesh: tuple[int, ...] | None = None) -> None:
        self.model = model
        self.method = method
        self.mesh = mesh if method == "mesh" else None
        chosen = [self._choose(kernel) for kernel in model.kernels]
        self.algorithms = [name for name, _ in chosen]
        self._sums = [total for _, total in chosen]

    def __call__(self, positions: Array) -> Array:
        if not self._sums:
            return np.zeros_like(positions)
        total = self._sums[0](positions)
        for other in self._sums[1:]:
            total += other(positions)
        total *= 1 / positions.shape[1]
        return total

    def error(self, positions: Array) -> float:
        """The RMS error relative to the RMS force, on a sample of one realization's particles."""
        if "mesh" not in self.algorithms:
            return 0.0
        x = positions[0]
        sample = slice(None, None, math.ceil(len(x) / _SAMPLE))
        found = exact = np.zeros_like(x[sample])
        for kernel, total in zip(self.model.kernels, self._sums, strict=True):
            part = total(x[None])[0, sample]
            found = found + part
            if isinstance(kernel, RadialKernel):
                part = sum_at(x[sample], x, kernel.slope, self.model.box)
            exact = exact + part
        scale = float(np.linalg.norm(exact))
        return float(np.linalg.norm(found - exact)) / scale if scale else 0.0

    def _choose(self, kernel: Kernel) -> tuple[str, Sum]:
        box = self.model.box
        if isinstance(kernel, Cosine):
            if self.method == "direct":
                return "pair sum", lambda x: _cosine_pairs(x, kernel)
            return "Fourier moments", lambda x: _cosine_moments(x, kernel)
        assert isinstance(kernel, RadialKernel)
        if self.mesh:
            return "mesh", _each(MeshSum(kernel, Grid.on(box, self.mesh)))
        fast = _fast_sum(kernel, box) if self.method == "exact" else None
        return fast or ("pair sum", _each(lambda x: pair_sum(x, kernel.slope, box)))


@dataclass(frozen=True)
class ForceChoice:
    """What the user asked for. The mesh is refined to meet `tolerance`, unless it is given."""

    method: str = "auto"
    mesh: tuple[int, ...] | None = None
    tolerance: float = 0.01

    def forces(self, model: Model, positions: Array, first_mesh: tuple[int, ...]) -> Forces:
        if self.method in ("exact", "direct"):
            return Forces(model, self.method)
        exact = Forces(model, "exact")
        slow = any(positions.shape[1] > _MESH_ABOVE.get(a, math.inf) for a in exact.algorithms)
        if self.method == "auto" and not slow:
            return exact
        shape = self.mesh or first_mesh
        padding = 1 if model.box.periodic else 2
        while True:
            mesh = Forces(model, "mesh", shape)
            if mesh.error(positions) <= self.tolerance:
                return mesh
            shape = tuple(2 * n for n in shape)
            if self.mesh or math.prod(padding * n for n in shape) > _MAX_MESH_POINTS:
                return mesh if self.method == "mesh" else exact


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
