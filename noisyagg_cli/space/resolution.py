"""Measures of whether a density can be trusted on its grid, and the warnings that follow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.space import fourier
from noisyagg_cli.space.grid import Grid

EDGE_LIMIT = 1e-6


def spectral_tail(density: Array) -> float:
    """The largest Fourier coefficient in the top eighth of any axis, relative to the mean."""
    spectrum = np.abs(fourier.forward(density, density.shape))
    top = np.zeros(spectrum.shape, dtype=bool)
    for modes, n in zip(fourier.mode_numbers(density.shape), density.shape, strict=True):
        top |= np.abs(modes) >= 7 * n // 16
    return float(spectrum[top].max() / spectrum.flat[0])


def roughness(density: Array) -> float:
    """h²|ρ″|/8 relative to the peak: the error of linear interpolation between the points."""
    bends = (np.abs(np.diff(density, 2, axis)) for axis in range(density.ndim))
    return float(max(bend.max(initial=0.0) for bend in bends) / (8 * density.max()))


class Gauge(NamedTuple):
    """A measure of how badly a grid resolves a density.

    Above `doubtful` the user is warned. Above `collapsed` its peak is only a few cells wide.
    """

    name: str
    measure: Callable[[Array], float]
    doubtful: float
    collapsed: float

    def read(self, density: Array) -> float:
        """For the worst of the species."""
        return max(map(self.measure, density))

    def warning(self, reading: float, grid: Grid, when: str = "") -> str | None:
        if reading <= self.doubtful:
            return None
        hint = finer_grid_hint(grid)
        return f"The density is under-resolved{when} ({self.name} {reading:.0e}). {hint}"


SPECTRAL_TAIL = Gauge("spectral tail", spectral_tail, doubtful=1e-5, collapsed=0.01)
ROUGHNESS = Gauge("cell-to-cell roughness", roughness, doubtful=0.01, collapsed=0.1)


def edge_mass(density: Array, grid: Grid) -> float:
    """The largest share of a species that is in the outer layer of a free box.

    Other boxes have no edge to worry about.
    """
    if grid.boundary != "free":
        return 0.0
    return max(abs(float(own[grid.edge].sum() / own.sum())) for own in density)


def finer_grid_hint(grid: Grid) -> str:
    finer = [2 * n for n in grid.shape]
    points = str(finer[0]) if len(set(finer)) == 1 else f"'{finer}'".replace(" ", "")
    return f"Try --set grid.points={points}."


def edge_warning(mass: float, when: str = "") -> str | None:
    if mass <= EDGE_LIMIT:
        return None
    return (
        f"Mass reaches the edge of the box{when} ({mass:.0e} in its outer layer), so the result "
        "depends on the box. Widen grid.bounds, and raise grid.points with it."
    )


def state_warnings(density: Array, grid: Grid, gauge: Gauge) -> list[str]:
    """What is wrong with one density. With mass at the edge, the spectral tail says nothing."""
    edge = edge_warning(edge_mass(density, grid))
    gauge = ROUGHNESS if edge else gauge
    coarse = gauge.warning(gauge.read(density), grid)
    return [warning for warning in (edge, coarse) if warning]
