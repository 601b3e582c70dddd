"""The free energy E = ½ΣΣ∬Θρρ + Σ∫Fρ + ∫U + ΣT∫ρ ln ρ of a density, or of each in a batch.

The temperature T of a species is its diffusion D, divided by its mobility if that is a constant.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.potential import Potential
from noisyagg_cli.discretisation.variables import row_index

# The relative error of a potential or an energy that has passed through a few FFTs.
ROUND_OFF = 4e-15


class Energy(NamedTuple):
    """The four terms of the free energy: ½ΣΣ∬Θρρ, Σ∫Fρ, ∫U and ΣT∫ρ ln ρ.

    Each is a number, or an array over a batch of densities.
    """

    interaction: Any
    external: Any
    internal: Any
    entropy: Any

    @property
    def total(self) -> Any:
        return self.interaction + self.external + self.internal + self.entropy


def free_energy(
    potential: Potential, temperature: Array, density: Array, time: Array | float
) -> Energy:
    """The free energy of a density. A frozen species counts as if it felt the forces it exerts.

    For a batch, `time` may be an array that broadcasts against the densities of one species.
    """
    model, grid, x = potential.model, potential.grid, potential.grid.coordinates
    values = potential.cell_variables.of(density, cast(float, time)).floored

    def integrals(summed_over_species: Array) -> Any:
        return grid.integrals(summed_over_species[row_index(grid, None)])

    interaction = 0.5 * grid.integrals(density * potential.convolution(density))
    if model.frozen:
        interaction += grid.integrals(density * potential.of_frozen) + potential.energy_among_frozen
    external = grid.integrals(density * potential.external)
    for s, frozen in potential.cell_variables.frozen.items():
        external += integrals(frozen * model.local_terms_of(s).external.value(x, values))
    for species, terms in zip(grid.unstack(density), model.local_terms, strict=True):
        if terms.timed:
            external += integrals(species * terms.timed.value(x, values))
    energies = filter(None, (term.internal_energy for term in model.terms))
    internal = sum((integrals(u.value(x, values)) for u in energies), 0.0)
    # ρ ln|ρ| is odd, so round-off of either sign in the tails cancels.
    entropies = temperature * grid.totals(density * np.log(np.maximum(np.abs(density), 1e-300)))
    entropy = entropies.sum(axis=(grid.species_axis, *grid.space_axes))
    return Energy(interaction, external, internal, entropy)
