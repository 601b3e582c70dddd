"""The interaction force on every particle, by the fastest sum that each kernel allows."""

import math
from dataclasses import dataclass

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.kernels import RadialKernel
from noisyagg_cli.model.model import Model

# `auto` tries the mesh above these numbers of particles; the other sums are faster than it.
_MESH_ABOVE = {"pair sum": 20_000, "cell list": 20_000, "cell sums": 50_000}
_MAX_MESH_POINTS = 2**22
_SAMPLE = 256


class Forces:
    """(1/N) Σⱼ ∇Θ(xᵢ − xⱼ). `method` is exact, direct or mesh, which needs its shape."""

    def __init__(self, model: Model, method: str, mesh: tuple[int, ...] | None = None) -> None:
        # Imported on demand, since Numba takes as long to load as a 1D run takes.
        from noisyagg_cli.particles.sums import choose_sum

        self.model = model
        self.method = method
        self.mesh = mesh if method == "mesh" else None
        chosen = [choose_sum(kernel, model.box, method, self.mesh) for kernel in model.kernels]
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
        from noisyagg_cli.particles.pair_sum import sum_at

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
