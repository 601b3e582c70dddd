"""What the particles do to each other: the forces Σⱼ mⱼ ∇Θ(xᵢ − xⱼ), and the mean fields."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.native.program import Program
from noisyagg_cli.formulas.tree import Values
from noisyagg_cli.model.model import Model
from noisyagg_cli.model.variables import TIME, slope_name, split_slope
from noisyagg_cli.particles.crowd import Crowd, KernelSum, Summed
from noisyagg_cli.particles.plain_sum import over_pairs
from noisyagg_cli.particles.population import Population
from noisyagg_cli.particles.sums import algorithm_for, take_sums

# `auto` tries the mesh above these numbers of particles; the other sums are faster than it.
_MESH_ABOVE = {"pair sum": 20_000, "cell list": 20_000, "cell sums": 50_000}
_MAX_MESH_POINTS = 2**22
_SAMPLE = 256
# The force's components stand among the mean fields, under a name that none of those can have.
_FORCE = ""


def _sums_of(model: Model) -> Iterator[KernelSum]:
    everyone = range(len(model.species))
    for term in model.terms:
        kernels = {(s, q): k for s in model.moving for q in everyone if (k := term.kernel(s, q))}
        for kernel in {id(each): each for each in kernels.values()}.values():
            yield KernelSum(kernel, frozenset(pair for pair in kernels if kernels[pair] is kernel))
    sloped = {base for base, axis in map(split_slope, model.variables) if axis is not None}
    for noise in model.noises:
        if noise.shape and noise.calculus == "stratonovich":
            sloped |= noise.shape.variables
    for name, field in model.used_mean_fields.items():
        pairs = frozenset((s, q) for s in model.moving for q in field.sources)
        for gradient in [False] * (name in model.variables) + [True] * (name in sloped):
            yield KernelSum(field.use.kernel, pairs, gradient, field.weight, name)


class Forces:
    """`method` is exact, direct or mesh. The mesh needs its shape."""

    def __init__(
        self, model: Model, particles: int, method: str, mesh: tuple[int, ...] | None = None
    ) -> None:
        self.model, self.population = model, Population.of(model, particles)
        self.method = method
        self.mesh = mesh if method == "mesh" else None
        self.sums = {
            total: algorithm_for(total, method, model.box, particles) for total in _sums_of(model)
        }
        self._force = [slope_name(_FORCE, axis) for axis in range(model.box.dimension)]

    @property
    def algorithms(self) -> list[str]:
        named = (f"{t.field} by {name}" if t.field else name for t, name in self.sums.items())
        return list(dict.fromkeys(named))

    def description(self, error: float) -> str:
        if self.mesh:
            size = " × ".join(map(str, self.mesh))
            return f"mesh of {size} points, with a measured RMS error of {error:.1e}"
        return f"{self.method} ({', '.join(self.algorithms) or 'no interaction'})"

    def _names(self, total: KernelSum) -> list[str]:
        axes = range(self.model.box.dimension)
        return [slope_name(total.field, a) for a in axes] if total.gradient else [total.field]

    def _gathered(self, found: dict[KernelSum, Summed], time: Any) -> dict[int, dict[str, Any]]:
        states = {s: dict.fromkeys(self._force, 0.0) | {TIME: time} for s in self.model.moving}
        for total, summed in found.items():
            for s, values in summed.items():
                for name, value in zip(self._names(total), values, strict=True):
                    states[s][name] = states[s].get(name, 0.0) + value
        return states

    def felt(self, crowd: Crowd) -> dict[int, dict[str, Any]]:
        """Adds the sums to a program. For each moving species: the variables of its formulas."""
        found: dict[KernelSum, Summed] = {}
        for algorithm in dict.fromkeys(self.sums.values()):
            totals = [total for total, name in self.sums.items() if name == algorithm]
            found |= zip(totals, take_sums(crowd, totals, algorithm, self.mesh), strict=True)
        return self._gathered(found, crowd.time)

    def force_in(self, state: Values) -> list[Any]:
        return [state[name] for name in self._force]

    @cached_property
    def _survey(self) -> tuple[Program, list[str]]:
        """It writes every sum into an array (particle, name). No force is tamed."""
        program = Program()
        crowd = Crowd.load(program, self.model.box, self.population, program.given(1), 0.0)
        states = self.felt(crowd)
        names = [name for name in states[self.model.moving[0]] if name != TIME]
        columns = crowd.given(2, len(names))
        for s, state in states.items():
            values = [state[name] for name in names]
            program.each(self.population.parts[s], zip(columns, values, strict=True))
        return program, names

    def state(self, species: int, positions: Array, time: float = 0.0) -> Values:
        """As `felt`, for positions (realization, particle, axis)."""
        program, names = self._survey
        sums = np.empty((*positions.shape[:2], len(names)))
        program.run(
            np.ascontiguousarray(positions)[None], np.full((1, 1, 1), float(time)), sums[None]
        )
        own = sums[:, self.population.parts[species]]
        return dict(zip(names, coordinates(own), strict=True)) | {TIME: time}

    def on(self, species: int, positions: Array) -> Array:
        return np.stack(self.force_in(self.state(species, positions)), axis=-1)

    def _plain_state(self, species: int, x: Array, time: float, probe: slice) -> Values:
        """By the definition of the sums, for some particles of one species and one realization."""
        population, found = self.population, {}
        for total in self.sums:
            if sources := total.sources_of(species):
                weights = population.masses * np.isin(population.species, sources)
                if total.weight:
                    weights *= total.weight.value(coordinates(x), {TIME: time})
                arguments = (x[population.parts[species]][probe], x, weights, total.gradient)
                found[total] = {
                    species: list(over_pairs(total.kernel, self.model.box, *arguments).T)
                }
        return self._gathered(found, time)[species]

    def error(self, positions: Array, time: float = 0.0) -> float:
        """The largest RMS error, relative to the RMS size, of a force or a mean field.

        It is measured on a sample of one realization's particles.
        """
        if "mesh" not in self.sums.values():
            return 0.0
        errors = [0.0]
        for s in self.model.moving:
            probe = slice(None, None, math.ceil(self.population.counts[s] / _SAMPLE))
            meshed = self.state(s, positions[:1], time)
            plain = self._plain_state(s, positions[0], time, probe)
            for names in (self._force, *([name] for name in self.model.variables - {TIME})):
                if scale := math.hypot(*(np.linalg.norm(plain[name]) for name in names)):
                    misses = [meshed[name][0, probe] - plain[name] for name in names]
                    errors.append(float(np.linalg.norm(misses)) / scale)
        return max(errors)

    @property
    def slow_above(self) -> float:
        """The number of particles above which the mesh is likely to be faster."""
        limits = (_MESH_ABOVE.get(n, math.inf) / t.kernel.images**0.5 for t, n in self.sums.items())
        return min(limits, default=math.inf)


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
