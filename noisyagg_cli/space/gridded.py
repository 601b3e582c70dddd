"""A model on a grid: its potential V = Θ∗ρ + F, and its energy.

Making one costs nothing. Its transforms are computed when they are first needed.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.model import Model
from noisyagg_cli.space.convolution import Convolution
from noisyagg_cli.space.grid import Grid

# glibc hands large freed blocks back to the system, and then pays a page fault for every page of
# the next temporary array. Freeing one block of this size raises its threshold above our arrays.
np.empty(30 * 2**20, dtype=np.uint8)

# The relative error of a potential or an energy that has passed through a few FFTs.
ROUND_OFF = 4e-15


class Energy(NamedTuple):
    """½∬Θρρ, ∫Fρ and D∫ρ ln ρ."""

    interaction: float
    external: float
    entropy: float

    @property
    def total(self) -> float:
        return self.interaction + self.external + self.entropy


@dataclass(frozen=True)
class GriddedModel:
    model: Model
    grid: Grid

    @property
    def diffusion(self) -> float:
        return self.model.noise.diffusion

    @cached_property
    def convolution(self) -> Convolution:
        return Convolution(self.model.kernels, self.grid, sampled=not self.diffusion)

    @cached_property
    def external_values(self) -> Array:
        return self.model.external.value(self.grid.coordinates)

    @cached_property
    def external_gradient(self) -> list[Array]:
        return self.model.external.gradient(self.grid.coordinates)

    @property
    def homogeneous(self) -> bool:
        """Whether the uniform density is an equilibrium."""
        return self.grid.periodic and not np.ptp(self.external_values) and self.model.has_energy

    def potential(self, density: Array) -> Array:
        return self.convolution(density) + self.external_values

    def potential_gradient(self, density: Array) -> list[Array]:
        parts = zip(self.convolution.gradient(density), self.external_gradient, strict=True)
        return [interaction + external for interaction, external in parts]

    def energy(self, density: Array) -> Energy:
        # ρ ln|ρ| is odd, so round-off of either sign in the tails cancels.
        logarithm = np.log(np.maximum(np.abs(density), 1e-300))
        return Energy(
            0.5 * self.grid.integrate(density * self.convolution(density)),
            self.grid.integrate(density * self.external_values),
            self.diffusion * self.grid.integrate(density * logarithm),
        )
