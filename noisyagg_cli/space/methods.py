"""The choice between the two discretisations in space."""

import numpy as np

from noisyagg_cli.model import traits
from noisyagg_cli.space.finite_volume_flow import FiniteVolumeFlow
from noisyagg_cli.space.flow import Flow
from noisyagg_cli.space.gridded import GriddedModel
from noisyagg_cli.space.spectral_flow import SpectralFlow


def spectral_obstacle(gridded: GriddedModel) -> str | None:
    """Why the spectral method cannot solve this model at all, if it cannot."""
    if gridded.grid.boundary == "no-flux":
        return "the box has walls"
    if gridded.model.noise.sigma == 0:
        return "there is no noise"
    if gridded.model.noise.shape is not None:
        return "the noise depends on the state"
    return None


def finite_volume_reason(gridded: GriddedModel) -> str | None:
    """Why finite volumes suit this model better than the spectral method, if they do."""
    if obstacle := spectral_obstacle(gridded):
        return obstacle
    if not gridded.model.is_smooth:
        return "the external potential has a kink"
    if (
        not traits.can_collapse(gridded.model)
        and _rise_over_one_cell(gridded) > gridded.diffusion / 2
    ):
        return "the noise is so low that a cluster can be narrower than a cell"
    return None


def choose_method(gridded: GriddedModel, wanted: str) -> tuple[str, str]:
    """The method that `wanted` stands for, and a sentence that says why."""
    if wanted != "auto":
        return wanted, f"Method: {wanted}."
    if reason := finite_volume_reason(gridded):
        return "finite-volume", f"Method: finite-volume, because {reason}."
    return "spectral", "Method: spectral, because the model is smooth and has no walls."


def flow_for(gridded: GriddedModel, method: str) -> Flow:
    return (FiniteVolumeFlow if method == FiniteVolumeFlow.name else SpectralFlow)(gridded)


def _rise_over_one_cell(gridded: GriddedModel) -> float:
    """How much V grows in one cell away from a point mass at the bottom of F."""
    r = float(gridded.grid.spacing.max()) * np.array([1e-9, 1, 2])
    at_zero, one, two = sum(
        (kernel.value(r) for kernel in traits.radial_kernels(gridded.model)), np.zeros(3)
    )
    bend = (two - 2 * one + at_zero) / 2
    # A cusp needs the whole mass in one place to be that narrow, which noise rarely allows.
    rise = float(bend + (one - at_zero - bend) / 8)
    external = gridded.external_values
    bottom = np.unravel_index(np.argmin(external), external.shape)
    bends = [0.0]
    for axis, index in enumerate(bottom):
        if 0 < index < external.shape[axis] - 1:
            line = np.moveaxis(external, axis, -1)[bottom[:axis] + bottom[axis + 1 :]]
            bends.append(float(np.diff(line, 2)[index - 1]) / 2)
    return rise + max(bends)
