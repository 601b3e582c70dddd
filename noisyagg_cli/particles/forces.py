"""The interaction sums of a model: the force's Σⱼ mⱼ ∇Θ(xᵢ − xⱼ), and the mean fields."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.native.program import Program
from noisyagg_cli.formulas.tree import Values
from noisyagg_cli.model.model import Model
from noisyagg_cli.model.variables import TIME, slope_name, split_slope
from noisyagg_cli.particles.population import Population, coordinates
from noisyagg_cli.particles.sums.kernel_sum import KernelSum, SumsByTarget, TracedParticles
from noisyagg_cli.particles.sums.plain_sum import plain_sum
from noisyagg_cli.particles.sums.selection import choose_algorithms, trace_sums
from noisyagg_cli.particles.sums.tails import fields_needed_in_their_tails

# A mesh is not refined past this many points, padding included, which bounds its time and memory.
_MAX_MESH_POINTS = 2**22
# The error of the mesh is measured at this many particles of a species, each of which costs O(N).
_ERROR_SAMPLE = 256


def _kernel_sums(model: Model) -> Iterator[KernelSum]:
    """The sums that a model needs: its forces, and the values and slopes of its mean fields."""
    species = range(len(model.species))
    for term in model.terms:
        kernels = {(s, q): k for s in model.moving for q in species if (k := term.kernel(s, q))}
        for kernel in {id(kernel): kernel for kernel in kernels.values()}.values():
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
    """The interaction sums of a model for that many particles. `sums` maps each to its algorithms.

    `method` is exact, direct or mesh, and `mesh` is the shape for the last of these. The results
    are the variables of the model's formulas. Among them, Σⱼ mⱼ ∇Θ of the force goes by the names
    of the slopes of a mean field whose own name is empty.
    """

    def __init__(
        self, model: Model, particles: int, method: str, mesh: Sequence[int] | None = None
    ) -> None:
        self.model, self.population, self.method = model, Population.of(model, particles), method
        self.mesh = tuple(mesh) if mesh and method == "mesh" else None
        tails = fields_needed_in_their_tails(model)
        self.sums = {
            term: choose_algorithms(
                term, method, model.box, self.population, term.field not in tails
            )
            for term in _kernel_sums(model)
        }
        self.algorithms = [algorithm for parts in self.sums.values() for algorithm in parts]

    def description(self, error: float) -> str:
        """The algorithms in use, as a note to the user. `error` is that of the mesh."""
        if self.mesh:
            size = " × ".join(map(str, self.mesh))
            return f"mesh of {size} points, with a measured RMS error of {error:.1e}"
        ways = {t: " and ".join(part.name for part in parts) for t, parts in self.sums.items()}
        names = (f"{term.field} by {way}" if term.field else way for term, way in ways.items())
        return f"{self.method} ({', '.join(dict.fromkeys(names)) or 'no interaction'})"

    def _slope_names(self, field: str = "") -> list[str]:
        return [slope_name(field, axis) for axis in range(self.model.box.dimension)]

    def _by_name(
        self, sums: Iterable[tuple[KernelSum, SumsByTarget]], time: Any
    ) -> dict[int, dict[str, Any]]:
        """Add up some sums into the variables of each moving species."""
        zeros = dict.fromkeys(self._slope_names(), 0.0)
        variables = {s: zeros | {TIME: time} for s in self.model.moving}
        for term, by_target in sums:
            names = self._slope_names(term.field) if term.gradient else [term.field]
            for s, components in by_target.items():
                for name, value in zip(names, components, strict=True):
                    variables[s][name] = variables[s].get(name, 0.0) + value
        return variables

    def trace(self, particles: TracedParticles) -> dict[int, dict[str, Any]]:
        """Add all the sums to a program, and return each moving species' variables as symbols."""
        sums: list[tuple[KernelSum, SumsByTarget]] = []
        for name in dict.fromkeys(algorithm.name for algorithm in self.algorithms):
            alike = [algorithm for algorithm in self.algorithms if algorithm.name == name]
            symbols = trace_sums(particles, alike, self.mesh or ())
            sums += zip((algorithm.term for algorithm in alike), symbols, strict=True)
        return self._by_name(sums, particles.time)

    def gradient_in(self, variables: Values) -> list[Any]:
        """The components of Σⱼ mⱼ ∇Θ, which is minus the force, from a species' variables."""
        return [variables[name] for name in self._slope_names()]

    @cached_property
    def _evaluator(self) -> tuple[Program, list[str]]:
        """A program that writes the variables to an array (particle, name), and those names."""
        program, box = Program(), self.model.box
        particles = TracedParticles.load(program, box, self.population, program.argument(1), 0.0)
        variables = self.trace(particles)
        names = [name for name in variables[self.model.moving[0]] if name != TIME]
        for s, values in variables.items():
            particles.store(particles.columns(2, len(names)), [values[name] for name in names], s)
        return program, names

    def variables(self, species: int, positions: Array, time: float = 0.0) -> Values:
        """The variables of one species, as arrays (realization, particle). No force is tamed."""
        program, names = self._evaluator
        x, sums = np.ascontiguousarray(positions), np.empty((*positions.shape[:2], len(names)))
        program.run(x[None], np.full((1, 1, 1), float(time)), sums[None])
        values = coordinates(sums[:, self.population.slices[species]])
        return dict(zip(names, values, strict=True)) | {TIME: time}

    def on(self, species: int, positions: Array) -> Array:
        """Σⱼ mⱼ ∇Θ(xᵢ − xⱼ) at the particles of one species, as (realization, particle, axis)."""
        return np.stack(self.gradient_in(self.variables(species, positions)), axis=-1)

    def _plain_variables(self, species: int, x: Array, time: float, sample: slice) -> Values:
        """The variables by the definition of the sums, at a `sample` of one species' particles."""
        population, sums = self.population, []
        targets = x[population.slices[species]][sample]
        for term in self.sums:
            if sources := term.sources_of(species):
                masses = np.repeat(population.particle_masses, population.counts)
                masses *= np.isin(population.species, sources)
                if term.weight:
                    masses *= term.weight.value(coordinates(x), {TIME: time})
                values = plain_sum(term, self.model.box, targets, x, masses)
                sums.append((term, {species: list(values.T)}))
        return self._by_name(sums, time)[species]

    def error(self, positions: Array, time: float = 0.0) -> float:
        """The mesh's largest RMS error in the force or a mean field, relative to its RMS size.

        It is measured on a sample of the first realization's particles, and is 0 without a mesh.
        """
        if not any(algorithm.name == "mesh" for algorithm in self.algorithms):
            return 0.0
        errors = [0.0]
        for s in self.model.moving:
            sample = slice(None, None, math.ceil(self.population.counts[s] / _ERROR_SAMPLE))
            meshed = self.variables(s, positions[:1], time)
            plain = self._plain_variables(s, positions[0], time, sample)
            for names in (self._slope_names(), *([name] for name in self.model.variables - {TIME})):
                if scale := math.hypot(*(np.linalg.norm(plain[name]) for name in names)):
                    differences = [meshed[name][0, sample] - plain[name] for name in names]
                    errors.append(float(np.linalg.norm(differences)) / scale)
        return max(errors)


def choose_forces(
    model: Model, x: Array, method: str, mesh: tuple[int, ...], tolerance: float, refine: bool
) -> Forces:
    """The forces by the `method` auto, exact, direct or mesh, for particles placed like `x`.

    With `refine`, the `mesh` is doubled until its error meets the `tolerance`. `auto` takes a mesh
    only where that is likely to be faster than the exact sums, and meets the tolerance.
    """
    particles = x.shape[1]
    if method in ("exact", "direct"):
        return Forces(model, particles, method)
    exact = Forces(model, particles, "exact") if method == "auto" else None
    if exact and not any(algorithm.may_lose_to_mesh(particles) for algorithm in exact.algorithms):
        return exact
    padding = 1 if model.box.periodic else 2
    while (meshed := Forces(model, particles, "mesh", mesh)).error(x) > tolerance:
        mesh = tuple(2 * n for n in mesh)
        if not refine or math.prod(padding * n for n in mesh) > _MAX_MESH_POINTS:
            return exact or meshed
    return meshed
