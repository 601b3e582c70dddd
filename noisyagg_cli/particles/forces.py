"""What the particles do to each other: the forces Σⱼ mⱼ ∇Θ(xᵢ − xⱼ), and the mean fields."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.tree import Values
from noisyagg_cli.model.kernels import Kernel
from noisyagg_cli.model.mean_fields import MeanField
from noisyagg_cli.model.model import Model
from noisyagg_cli.model.variables import TIME, OnDemand, split_slope
from noisyagg_cli.particles.population import Population

if TYPE_CHECKING:
    from noisyagg_cli.particles.sums import KernelSum

# `auto` tries the mesh above these numbers of particles; the other sums are faster than it.
_MESH_ABOVE = {"pair sum": 20_000, "cell list": 20_000, "cell sums": 50_000}
_MAX_MESH_POINTS = 2**22
_SAMPLE = 256
_ALL = slice(None)


class Forces:
    """For positions (realization, particle, axis). `method` is exact, direct or mesh.

    The mesh needs its shape.
    """

    def __init__(
        self, model: Model, particles: int, method: str, mesh: tuple[int, ...] | None = None
    ) -> None:
        # Imported on demand, since Numba takes as long to load as a 1D run takes.
        from noisyagg_cli.particles.sums import KernelSum

        self.model, self.population = model, Population.of(model, particles)
        self.method = method
        self.mesh = mesh if method == "mesh" else None
        self._sums: dict[int, KernelSum] = {}

        def sum_of(kernel: Kernel) -> KernelSum:
            if id(kernel) not in self._sums:
                self._sums[id(kernel)] = KernelSum(kernel, model.box, method, self.mesh)
            return self._sums[id(kernel)]

        everyone = range(len(model.species))
        self._felt_by = {
            s: [(q, sum_of(kernel)) for q in everyone for kernel in model.kernels(s, q)]
            for s in model.moving
        }
        self.algorithms = [total.name for total in self._sums.values()]
        self._fields = {name: sum_of(f.use.kernel) for name, f in model.used_mean_fields.items()}
        for name, field in model.used_mean_fields.items():
            self.algorithms.append(f"{name} by {self._field_algorithm(field)}")

    def _field_algorithm(self, field: MeanField) -> str:
        values = field.name in self.model.variables or field.weight is not None
        return self._fields[field.name].general_name if values else self._fields[field.name].name

    def on(self, species: int, positions: Array, probe: slice | None = None) -> Array:
        """The force on one moving species. With a `probe`, the plain sum for those of it alone."""
        total = None
        for q, kernel_sum in self._felt_by[species]:
            part = self._sum(kernel_sum, positions, species, q, None, True, probe)
            total = part if total is None else np.add(total, part, total)
        if total is None:
            return np.zeros_like(positions[:, self.population.parts[species]][:, probe or _ALL])
        return total

    def state(
        self, species: int, positions: Array, time: float, probe: slice | None = None
    ) -> Values:
        """The time, and the mean fields at the particles of one species."""
        slopes = OnDemand(lambda name: self._field(name, positions, species, time, True, probe))

        def compute(name: str) -> Array | float:
            if name == TIME:
                return time
            base, axis = split_slope(name)
            if axis is None:
                return self._field(name, positions, species, time, False, probe)[..., 0]
            return slopes[base][..., axis]

        return OnDemand(compute)

    def _field(
        self, name: str, x: Array, species: int, time: float, gradient: bool, probe: slice | None
    ) -> Array:
        field, parts = self.model.used_mean_fields[name], []
        for q in field.sources:
            places = coordinates(x[:, self.population.parts[q]])
            weights = field.weight.value(places, {TIME: time}) if field.weight else None
            parts.append(self._sum(self._fields[name], x, species, q, weights, gradient, probe))
        return sum(parts[1:], parts[0])

    def _sum(
        self,
        kernel_sum: "KernelSum",
        x: Array,
        target: int,
        source: int,
        weights: Array | None,
        gradient: bool,
        probe: slice | None,
    ) -> Array:
        parts = self.population.parts
        targets, sources = x[:, parts[target]], x[:, parts[source]]
        if probe:
            own = None if weights is None else weights[0]
            total = kernel_sum.directly(targets[0, probe], sources[0], own, gradient)[None]
        elif target == source and gradient and weights is None:
            total = kernel_sum.within(np.ascontiguousarray(sources))
        else:
            total = kernel_sum.onto(
                np.ascontiguousarray(targets), np.ascontiguousarray(sources), weights, gradient
            )
        total *= self.population.weights[source]
        return total

    def error(self, positions: Array, time: float = 0.0) -> float:
        """The largest RMS error, relative to the RMS size, of a force or a mean field.

        It is measured on a sample of one realization's particles.
        """
        if not any(total.name == "mesh" for total in self._sums.values()):
            return 0.0
        x, errors = positions[:1], [0.0]
        for s in self.model.moving:
            probe = slice(None, None, math.ceil(self.population.counts[s] / _SAMPLE))
            found, exact = self.state(s, x, time), self.state(s, x, time, probe)
            pairs = [(found[name], exact[name]) for name in self.model.variables - {TIME}]
            for meshed, plain in [(self.on(s, x), self.on(s, x, probe)), *pairs]:
                if scale := float(np.linalg.norm(plain)):
                    errors.append(float(np.linalg.norm(meshed[:, probe] - plain)) / scale)
        return max(errors)

    @property
    def slow_above(self) -> float:
        """The number of particles above which the mesh is likely to be faster."""
        limits, fields = [math.inf], self.model.used_mean_fields
        used = {id(self._fields[n]): self._field_algorithm(field) for n, field in fields.items()}
        for total in self._sums.values():
            name = used.get(id(total), total.name)
            limits.append(_MESH_ABOVE.get(name, math.inf) / total.kernel.images**0.5)
        return min(limits)


def coordinates(positions: Array) -> list[Array]:
    return [positions[..., axis] for axis in range(positions.shape[-1])]


@dataclass(frozen=True)
class ForceChoice:
    """What the user asked for. The mesh is refined to meet `tolerance`, unless it is given."""

    method: str = "auto"
    mesh: tuple[int, ...] | None = None
    tolerance: float = 0.01

    def forces(self, model: Model, positions: Array, first_mesh: tuple[int, ...]) -> Forces:
        particles = positions.shape[1]
        if self.method in ("exact", "direct"):
            return Forces(model, particles, self.method)
        exact = Forces(model, particles, "exact")
        if self.method == "auto" and particles <= exact.slow_above:
            return exact
        shape = self.mesh or first_mesh
        padding = 1 if model.box.periodic else 2
        while True:
            mesh = Forces(model, particles, "mesh", shape)
            if mesh.error(positions) <= self.tolerance:
                return mesh
            shape = tuple(2 * n for n in shape)
            if self.mesh or math.prod(padding * n for n in shape) > _MAX_MESH_POINTS:
                return mesh if self.method == "mesh" else exact
