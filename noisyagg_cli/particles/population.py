"""How the particles are divided among the species."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.model.mobility import typical_mobility
from noisyagg_cli.model.model import Model


def apportion(total: int, masses: Sequence[float]) -> tuple[int, ...]:
    """Divide `total` in proportion to the masses by largest remainders, with at least one each."""
    ideal = total * np.array(masses) / sum(masses)
    counts = np.maximum(np.floor(ideal), 1).astype(int)
    while counts.sum() < total:
        counts[np.argmax(ideal - counts)] += 1
    while counts.sum() > total and counts.max() > 1:
        counts[np.argmax(np.where(counts > 1, counts - ideal, -np.inf))] -= 1
    return tuple(counts.tolist())


@dataclass(frozen=True)
class Population:
    """For each species q, its number N_q of particles, and the mass M_q/N_q of one of them.

    `mobilities` are each species' `typical_mobility`, by which the steps of close pairs are judged.
    Particles are stored in the order of their species.
    """

    counts: tuple[int, ...]
    particle_masses: tuple[float, ...]
    mobilities: tuple[float, ...]

    @classmethod
    def of(cls, model: Model, particles: int) -> "Population":
        """A population of `particles` agents, divided among the model's species by mass."""
        masses = [species.mass for species in model.species]
        counts = apportion(particles, masses)
        each = tuple(mass / n for mass, n in zip(masses, counts, strict=True))
        given = (model.local_terms_of(s).mobility for s in range(len(masses)))
        return cls(counts, each, tuple(typical_mobility(m, model.box) for m in given))

    @property
    def size(self) -> int:
        return sum(self.counts)

    @cached_property
    def slices(self) -> list[slice]:
        """The indices of the particles of each species."""
        ends = np.cumsum(self.counts).tolist()
        return [slice(end - count, end) for end, count in zip(ends, self.counts, strict=True)]

    @cached_property
    def species(self) -> Array:
        """The index of each particle's species."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def draw_positions(
        self, gridded: GriddedModel, rng: np.random.Generator, realizations: int
    ) -> Array:
        """Positions (realization, particle, axis), drawn from the initial densities."""
        starts = zip(gridded.starts, self.counts, strict=True)
        drawn = [start.draw(rng, (realizations, count), gridded.grid) for start, count in starts]
        return np.concatenate(drawn, axis=1)

    def first_of_each(self, counts: Sequence[int]) -> Array:
        """The indices of the first `counts[q]` particles of each species q, or of all it has."""
        pairs = zip(self.slices, counts, strict=True)
        return np.concatenate([np.arange(span.start, span.stop)[:count] for span, count in pairs])


def coordinates(positions: Array) -> list[Array]:
    """One array for each axis, from positions (…, axis)."""
    return [positions[..., axis] for axis in range(positions.shape[-1])]
