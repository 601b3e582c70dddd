"""Finds models whose solution is decided by round-off, which two grids may well agree on."""

import numpy as np

from noisyagg_cli.accuracy.constants import DENSITY_ROUND_OFF, SWAYED_BY_ROUND_OFF
from noisyagg_cli.discretisation.finite_volume import FiniteVolumeSystem
from noisyagg_cli.discretisation.gridded import GriddedModel


def swayed_by_round_off(gridded: GriddedModel, duration: float) -> str | None:
    """A message if a weight makes ∂ₜρ at the start depend on the round-off in the density's tails.

    The change of ∂ₜρ must matter beside ∂ₜρ itself, and beside the density within `duration`.
    """
    if not (weights := gridded.model.weights):
        return None
    # Finite volumes take the density as it is, with no transform that would round its tails.
    system, start = FiniteVolumeSystem(gridded), gridded.initial_density()
    noise = DENSITY_ROUND_OFF * start.max(system.grid.space_axes, keepdims=True)
    with np.errstate(all="ignore"):
        rate = system.rhs(start)
        change = np.abs(system.rhs(start + noise) - rate).max()
    if not change > SWAYED_BY_ROUND_OFF * max(np.abs(rate).max(), start.max() / duration):
        return None
    return (
        f"The weight of a mean field ({', '.join(key for key, _ in weights)}) is largest where the "
        "density is below its round-off. So round-off decides the result, on any grid. Flatten the "
        "weight, or let the start reach the place where it is large."
    )
