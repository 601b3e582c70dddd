"""The uniform state of a periodic model: mode k grows at −|k|² (D + Θ̂(k)/|Ω|)."""

from dataclasses import dataclass

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.space import fourier
from noisyagg_cli.space.gridded import GriddedModel

_MAX_MODES = 256


@dataclass(frozen=True)
class Dispersion:
    """The fastest growth at each |k| > 0; below `critical_sigma` some mode grows."""

    wavenumbers: Array
    growth_rates: Array
    critical_sigma: float


def dispersion_relation(gridded: GriddedModel) -> Dispersion:
    squares = -fourier.laplacian_symbol(gridded.grid).ravel()[1:]
    coupling = gridded.convolution.symbol.ravel()[1:] / gridded.grid.volume
    rates = -squares * (gridded.diffusion + coupling)
    units, index = np.unique(np.round(squares / squares.min(), 9), return_inverse=True)
    fastest = np.full(len(units), -np.inf)
    np.maximum.at(fastest, index, rates)
    shown = max(_MAX_MODES, int(np.flatnonzero(fastest > 0).max(initial=0)) + 16)
    attraction = max(-float(coupling.min()), 0.0)
    if attraction < 1e-13 * np.abs(coupling).max():
        attraction = 0.0
    return Dispersion(
        np.sqrt(units * squares.min())[:shown], fastest[:shown], (2 * attraction) ** 0.5
    )
