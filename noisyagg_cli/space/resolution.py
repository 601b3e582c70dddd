"""Measures of whether a density can be trusted on its grid, and the warnings that follow."""

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.space import fourier
from noisyagg_cli.space.grid import Grid

TAIL_LIMIT = 1e-5
ROUGHNESS_LIMIT = 1e-2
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


def resolution(density: Array, spectral: bool) -> float:
    return spectral_tail(density) if spectral else roughness(density)


def edge_mass(density: Array, grid: Grid) -> float:
    """The mass in the outer layer of a free box; other boxes have no edge to worry about."""
    return abs(grid.integrate(density[grid.edge])) if grid.boundary == "free" else 0.0


def finer_grid_hint(grid: Grid) -> str:
    finer = [2 * n for n in grid.shape]
    points = str(finer[0]) if len(set(finer)) == 1 else f"'{finer}'".replace(" ", "")
    return f"Try --set grid.points={points}."


def resolution_warning(estimate: float, spectral: bool, grid: Grid, when: str = "") -> str | None:
    if estimate <= (TAIL_LIMIT if spectral else ROUGHNESS_LIMIT):
        return None
    measure = "spectral tail" if spectral else "cell-to-cell roughness"
    hint = finer_grid_hint(grid)
    return f"The density is under-resolved{when} ({measure} {estimate:.0e}). {hint}"


def edge_warning(mass: float, when: str = "") -> str | None:
    if mass <= EDGE_LIMIT:
        return None
    return (
        f"Mass reaches the edge of the box{when} ({mass:.0e} in its outer layer), so the result "
        "depends on the box. Widen grid.bounds, and raise grid.points with it."
    )


def state_warnings(density: Array, grid: Grid, spectral: bool) -> list[str]:
    """What is wrong with one density. With mass at the edge, the spectral tail says nothing."""
    edge = edge_warning(edge_mass(density, grid))
    spectral = spectral and not edge
    coarse = resolution_warning(resolution(density, spectral), spectral, grid)
    return [warning for warning in (edge, coarse) if warning]
