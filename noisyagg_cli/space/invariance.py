"""The axes along which any solution can be shifted, and stays a solution."""

import numpy as np

from noisyagg_cli.space.finite_volume_flow import FiniteVolumeFlow
from noisyagg_cli.space.gridded import GriddedModel


def free_axes(gridded: GriddedModel) -> tuple[int, ...]:
    """Found by trying it, since terms such as `centre - x` allow a shift only together."""
    grid = gridded.grid
    if grid.boundary == "no-flux":
        return ()
    density = 1 + np.random.default_rng(0).random(gridded.shape)
    if not grid.periodic:
        for x, middle, length in zip(grid.coordinates, grid.middle, grid.lengths, strict=True):
            density = density * (np.abs(x - middle) < length / 4)
    density *= gridded.mass / grid.totals(density)
    flow = FiniteVolumeFlow(gridded)
    rate = flow.rate(density)

    def is_free(axis: int) -> bool:
        shift = (max(grid.shape[axis] // 7, 1), 1 + axis)
        change = flow.rate(np.roll(density, *shift)) - np.roll(rate, *shift)
        return bool(np.abs(change).max() <= 1e-11 * np.abs(rate).max())

    return tuple(filter(is_free, range(grid.dimension)))
