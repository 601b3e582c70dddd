"""Measures of how well a grid resolves a density, and the warning that follows from them."""

from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.bases import fourier
from noisyagg_cli.discretisation.grid import Grid


def spectral_tail(density: Array, dimension: int | None = None) -> Any:
    """The largest Fourier coefficient in the top eighth of any axis, relative to the mean.

    If the `dimension` is given, any axes before those of space are a batch.
    """
    shape = density.shape[-(dimension or density.ndim) :]
    spectrum = fourier.forward(density, shape).reshape(*density.shape[: -len(shape)], -1)
    return np.abs(spectrum.take(_top_modes(shape), -1)).max(-1) / np.abs(spectrum[..., 0])


@lru_cache(maxsize=4)
def _top_modes(shape: tuple[int, ...]) -> Array:
    """The flat indices in a spectrum of the modes that lie in the top eighth of some axis."""
    sides = zip(fourier.mode_numbers(shape), shape, strict=True)
    return np.flatnonzero(reduce(np.logical_or, (np.abs(m) >= 7 * n // 16 for m, n in sides)))


def roughness(density: Array, dimension: int | None = None) -> Any:
    """h²|ρ″|/8 relative to the peak: the error of linear interpolation between the points.

    If the `dimension` is given, any axes before those of space are a batch.
    """
    axes = tuple(range(-(dimension or density.ndim), 0))
    bends = (np.abs(np.diff(density, 2, axis)).max(axes, initial=0.0) for axis in axes)
    return reduce(np.maximum, bends) / (8 * density.max(axes))


class ResolutionIndicator(NamedTuple):
    """A `measure` of how badly a grid resolves one species' density, with two thresholds.

    Above `under_resolved` a density gets a warning. Above `collapsed` its peak is only a few
    cells wide.
    """

    name: str
    measure: Callable[..., Any]
    under_resolved: float
    collapsed: float

    def read(self, density: Array) -> float:
        """The largest value of the measure among the species of a density (species, x…)."""
        return float(max(map(self.measure, density)))

    def warning(self, reading: float, grid: Grid) -> str | None:
        """The warning for a value of the measure on a grid, or None if the value is harmless."""
        if reading <= self.under_resolved:
            return None
        hint = finer_grid_hint(grid)
        return f"The density is under-resolved ({self.name} {reading:.0e}). {hint}"


# The first suits the spectral method, and the second finite volumes.
SPECTRAL_TAIL = ResolutionIndicator(
    "spectral tail", spectral_tail, under_resolved=1e-5, collapsed=0.01
)
ROUGHNESS = ResolutionIndicator(
    "cell-to-cell roughness", roughness, under_resolved=0.01, collapsed=0.1
)


def finer_grid_hint(grid: Grid) -> str:
    """A sentence that tells the user how to double the points."""
    finer = [2 * n for n in grid.shape]
    points = str(finer[0]) if len(set(finer)) == 1 else f"'{finer}'".replace(" ", "")
    return f"Try --set grid.points={points}, or auto."
