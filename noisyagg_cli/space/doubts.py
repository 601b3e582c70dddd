"""Warnings about a model on a grid that no measure of a density's resolution would give."""

from collections.abc import Iterator

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.space.gridded import GriddedModel
from noisyagg_cli.space.resolution import ROUGHNESS, finer_grid_hint


def backward_diffusion(gridded: GriddedModel, density: Array, when: str = "") -> str | None:
    """The matrix Dg² + √ρ U″ √ρ governs the shortest waves, which grow unless it is positive."""
    state = gridded.variables.of(density, 0.0)
    root = np.sqrt(np.maximum(density, 0))
    matrix = root[:, None] * gridded.pressure_matrix(density, rings=True) * root
    rows = np.arange(len(density))
    matrix[rows, rows] += gridded.local_diffusion(gridded.grid.coordinates, state)
    if not np.isfinite(matrix).all():
        return None
    values = np.linalg.eigvalsh(np.moveaxis(matrix, (0, 1), (-2, -1)))
    if values.min() >= -1e-9 * np.abs(values).max():
        return None
    return (
        f"potential.internal makes the diffusion negative{when}, so the equation is ill-posed and "
        "the grid decides its solution. Make U convex, raise the noise, or use a kernel of short "
        "range for that attraction."
    )


def unresolved_frozen(gridded: GriddedModel) -> Iterator[str]:
    """A smooth start is sampled at the points, so one narrower than a cell is out of place."""
    for s, density in gridded.frozen.items():
        rough = ROUGHNESS.measure(density) > ROUGHNESS.collapsed
        if rough and not gridded.starts[s].is_rough(gridded.grid):
            yield (
                f"The frozen {gridded.model.species[s].name} are narrower than a cell, so the grid "
                f"shifts them. Widen their start. {finer_grid_hint(gridded.grid)}"
            )
