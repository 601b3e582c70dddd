"""An interaction sum, and the particles of a compiled program over which it is taken."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.native.program import Program
from noisyagg_cli.formulas.symbols import Symbol
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.fields import Field
from noisyagg_cli.model.kernels import Kernel
from noisyagg_cli.model.variables import TIME
from noisyagg_cli.particles.population import Population
from noisyagg_cli.particles.sums.window import Window

# For each target species, the components of a sum as symbols: its value, or one for each axis.
SumsByTarget = dict[int, list[Any]]


@dataclass(frozen=True, eq=False)
class KernelSum:
    """The sum Σⱼ mⱼ w(xⱼ) Θ(xᵢ − xⱼ) at each particle i, or with `gradient` that sum of ∇Θ.

    The species of the target i and of the source j must be one of the `pairs`. `weight` is w, which
    is 1 by default. `field` names the mean field that the sum belongs to, and is empty for a force.
    A `window` multiplies each term, Θ or ∇Θ, by a function of the distance.
    """

    kernel: Kernel
    pairs: frozenset[tuple[int, int]]
    gradient: bool = True
    weight: Field | None = None
    field: str = ""
    window: Window | None = None

    @cached_property
    def targets(self) -> list[int]:
        """The species at whose particles the sum is needed."""
        return sorted({s for s, _ in self.pairs})

    def sources_of(self, target: int) -> tuple[int, ...]:
        """The species whose particles are summed over, for one target species."""
        return tuple(sorted(q for s, q in self.pairs if s == target))

    @cached_property
    def sources(self) -> list[int]:
        """The species whose particles are summed over, for any target."""
        return sorted({q for _, q in self.pairs})

    @cached_property
    def targets_by_sources(self) -> dict[tuple[int, ...], list[int]]:
        """The target species, grouped by their source species. A group can share one sum."""
        groups: dict[tuple[int, ...], list[int]] = {}
        for s in self.targets:
            groups.setdefault(self.sources_of(s), []).append(s)
        return groups


@dataclass(frozen=True)
class TracedParticles:
    """The particles of one realization, as symbols of the `program` that is being built.

    `x` holds one row of coordinates for each axis. `dt` is the time step over which forces will
    act, which limits those of close pairs.
    """

    program: Program
    box: Box
    population: Population
    x: list[Any]
    time: Any
    dt: Any

    @classmethod
    def load(cls, program: Program, box: Box, population: Population, time: Any, dt: Any) -> Self:
        """Add a pass that copies the program's first argument (…, particle, axis) into rows."""
        x = [program.row(population.size) for _ in range(box.dimension)]
        particles = cls(program, box, population, x, time, dt)
        particles.store(x, particles.columns(0))
        return particles

    def columns(self, argument: int, count: int | None = None) -> list[Any]:
        """The columns of a program's argument (…, particle, column); by default one per axis."""
        count = count or self.box.dimension
        return [self.program.argument(argument, column, count) for column in range(count)]

    def new_rows(self, count: int) -> list[Any]:
        """New rows of the program, with one element for each particle."""
        return [self.program.row(self.population.size) for _ in range(count)]

    def store(self, rows: list[Any], values: list[Any], species: int | None = None) -> None:
        """Add a pass that writes a value to each row, for one species or for all particles."""
        population = self.population
        span = slice(0, population.size) if species is None else population.slices[species]
        self.program.elementwise(span, zip(rows, values, strict=True))

    def components(self, term: KernelSum) -> int:
        """The number of components of a sum: one for a value, and one per axis for a gradient."""
        return self.box.dimension if term.gradient else 1

    def weight(self, term: KernelSum) -> Any:
        """The weight w(xⱼ) of each particle as a source of the sum."""
        return term.weight.value(self.x, {TIME: self.time}) if term.weight else 1.0

    def source_strengths(self, term: KernelSum, sources: tuple[int, ...]) -> Symbol | float:
        """mⱼ w(xⱼ) for the species in `sources` and 0 for others: a row, or a number if uniform."""
        masses = enumerate(self.population.particle_masses)
        strengths = [mass * self.weight(term) if q in sources else 0.0 for q, mass in masses]
        if not term.weight and len(set(strengths)) == 1:
            return float(strengths[0])
        (row,) = self.new_rows(1)
        for q, strength in enumerate(strengths):
            self.store([row], [strength], q)
        return row

    def positions(self, axis: int = 0) -> Array:
        """For a pass in Python, a copy of the rows `x`, stacked along the given axis."""
        return np.stack([self.program.view(row) for row in self.x], axis)
