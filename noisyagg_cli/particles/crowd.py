"""The particles of one realization as rows of a compiled program, and the sums asked of them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.native.program import Program, View
from noisyagg_cli.formulas.symbols import Symbol
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.fields import Field
from noisyagg_cli.model.kernels import Kernel
from noisyagg_cli.model.variables import TIME
from noisyagg_cli.particles.population import Population

Pairs = frozenset[tuple[int, int]]
# For each target species: the value of a sum, or its component along each axis.
Summed = dict[int, list[Any]]


@dataclass(frozen=True, eq=False)
class KernelSum:
    """Σⱼ mⱼ w(xⱼ) Θ(xᵢ − xⱼ), or that sum of ∇Θ, for the `pairs` of a target and a source species.

    `field` is the name of its mean field. If it is empty, the sum is a force.
    """

    kernel: Kernel
    pairs: Pairs
    gradient: bool = True
    weight: Field | None = None
    field: str = ""

    @cached_property
    def targets(self) -> list[int]:
        return sorted({s for s, _ in self.pairs})

    def sources_of(self, target: int) -> tuple[int, ...]:
        return tuple(sorted(q for s, q in self.pairs if s == target))

    @cached_property
    def groups(self) -> dict[tuple[int, ...], list[int]]:
        """For each set of sources, the targets that feel just those."""
        groups: dict[tuple[int, ...], list[int]] = {}
        for s in self.targets:
            groups.setdefault(self.sources_of(s), []).append(s)
        return groups


@dataclass(frozen=True)
class Crowd:
    """`x` has a row for each axis, and `dt` is the step over which forces are to act."""

    program: Program
    box: Box
    population: Population
    x: list[Any]
    time: Any
    dt: Any

    @classmethod
    def load(
        cls, program: Program, box: Box, population: Population, time: Any, dt: Any
    ) -> "Crowd":
        """From the program's first array, which holds positions (…, particle, axis)."""
        x = [program.row(sum(population.counts)) for _ in range(box.dimension)]
        crowd = cls(program, box, population, x, time, dt)
        program.each(crowd.everyone, zip(x, crowd.given(0), strict=True))
        return crowd

    def at(self, time: Any) -> "Crowd":
        return replace(self, time=time)

    @property
    def size(self) -> int:
        return sum(self.population.counts)

    @property
    def everyone(self) -> slice:
        return slice(0, self.size)

    def given(self, array: int, columns: int | None = None) -> list[Any]:
        """The columns of an array (…, particle, column); by default one for each axis."""
        columns = columns or self.box.dimension
        return [self.program.given(array, column, columns) for column in range(columns)]

    def rows(self, count: int) -> list[Any]:
        return [self.program.row(self.size) for _ in range(count)]

    def components(self, total: KernelSum) -> int:
        return self.box.dimension if total.gradient else 1

    def factor(self, total: KernelSum) -> Any:
        """w(xⱼ)."""
        return total.weight.value(self.x, {TIME: self.time}) if total.weight else 1.0

    def weight(self, total: KernelSum, species: int) -> Any:
        """mⱼ w(xⱼ), for the particles of one species."""
        return self.population.weights[species] * self.factor(total)

    def weights(self, total: KernelSum, sources: tuple[int, ...]) -> Symbol | float:
        """mⱼ w(xⱼ) as a row, which is 0 but for the `sources`; or as a number, if all are alike."""
        parts = self.population.parts
        each = [self.weight(total, q) if q in sources else 0.0 for q in range(len(parts))]
        if not total.weight and len(set(each)) == 1:
            return float(each[0])
        (row,) = self.rows(1)
        for part, value in zip(parts, each, strict=True):
            self.program.each(part, [(row, value)])
        return row

    def positions(self, view: View) -> Array:
        """For a pass in Python: an array (particle, axis)."""
        return np.stack([view(row) for row in self.x], axis=1)
