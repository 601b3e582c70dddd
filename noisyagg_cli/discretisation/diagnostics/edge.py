"""How much of a density reaches the edge of a free box, so that the result depends on the box.

A free box is a window on ℝᵈ, and should hold all the mass. Periodic boxes and boxes with walls
have no such edge. Neither does a *closed* face of a free box, which no mass can cross, as none
crosses x = 0 under geometric noise. Densities here are arrays (species, x…).
"""

import itertools
from collections.abc import Collection

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.grid import Face, Grid
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.model.model import Model

# A larger share of the mass in the outer layer of a free box gets a warning.
EDGE_LIMIT = 1e-6
# An error within this many times the density at the edge of a free box may be that of the box.
EDGE_FACTOR = 10
# A density that dips below zero rings, with crests up to this many times as high as the dips.
_CRESTS_PER_DIP = 2
# The noise or the velocity on a face counts as 0 below this share of its largest value.
_ROUND_OFF = 1e-12


def edge_layer(gridded: GriddedModel, density: Array, time: float = 0.0) -> Array:
    """A mask that is true in the outer layer of the box, along every face that is not closed."""
    closed = closed_faces(gridded, density, time)
    return gridded.grid.edge_without(closed) if closed else gridded.grid.edge


def edge_mass(gridded: GriddedModel, density: Array, time: float = 0.0) -> float:
    """The largest share of any species' mass that lies in the outer layer of a free box.

    The density may be a batch, unless the model `may_have_closed_faces`.
    """
    if gridded.grid.boundary != "free":
        return 0.0
    in_layer, axes = density * edge_layer(gridded, density, time), gridded.grid.space_axes
    return float(np.abs(in_layer.sum(axes) / density.sum(axes)).max())


def edge_height(gridded: GriddedModel, density: Array, time: float = 0.0) -> float:
    """The error that a free box causes on its open faces, relative to the density's peak."""
    return height_on_faces(density, gridded.grid, closed_faces(gridded, density, time))


def height_on_faces(density: Array, grid: Grid, closed: Collection[Face] = ()) -> float:
    """Half the density on the faces of a free box, but the `closed` ones, relative to its peak.

    The box returns the mass that would leave, which about doubles the density on a face. So this
    half is the box's error. Ringing, which shows as negative values, is subtracted first.
    """
    if grid.boundary != "free":
        return 0.0
    heights, faces = [0.0], _faces(grid) - set(closed)
    for species in density:
        height = max((species.take(side, axis).max() for axis, side in faces), default=0.0)
        ringing = -_CRESTS_PER_DIP * min(species.min(), 0)
        heights.append(float((height - ringing) / (2 * species.max())))
    return max(heights)


def edge_warning(mass: float, when: str = "") -> str | None:
    """The warning for a value of `edge_mass`, or None if that is harmless."""
    if mass <= EDGE_LIMIT:
        return None
    return (
        f"Mass reaches the edge of the box{when} ({mass:.0e} in its outer layer), so the result "
        "depends on the box. Widen grid.bounds, and raise grid.points with it unless that is auto."
    )


def edge_warnings(gridded: GriddedModel, density: Array) -> list[str]:
    """The warning that a steady density reaches the edge of a free box, or an empty list."""
    return list(filter(None, [edge_warning(edge_mass(gridded, density))]))


def may_have_closed_faces(model: Model) -> bool:
    """Whether the box is free, and every species' noise has a shape, which could vanish."""
    return model.box.boundary == "free" and all(noise.shape for noise in model.noises)


def closed_faces(gridded: GriddedModel, density: Array, time: float = 0.0) -> set[Face]:
    """The faces on which each species' noise vanishes and its velocity does not point outwards.

    There are none if a start has mass beyond the box, since the box then cuts that off.
    """
    model, grid = gridded.model, gridded.grid
    if grid.boundary != "free" or not may_have_closed_faces(model):
        return set()
    state = gridded.cell_variables.of(density, time)

    def points_on(axis: int, side: int) -> list[Array]:
        x = list(grid.coordinates)
        x[axis] = x[axis].copy()
        x[axis].flat[side] = grid.bounds[axis][side]
        return x

    def is_not_positive(values: Array, axis: int, side: int) -> bool:
        on_face = np.broadcast_to(values, density.shape).take(side, 1 + axis)
        return bool((on_face <= _ROUND_OFF * np.abs(values).max()).all())

    def is_noiseless(axis: int, side: int) -> bool:
        return is_not_positive(gridded.local_diffusion(points_on(axis, side), state), axis, side)

    # The noise is tested first, because the velocity costs a convolution.
    noiseless = [face for face in _faces(grid) if is_noiseless(*face)]
    if not noiseless or any(start.reaches_beyond(grid) for start in gridded.starts):
        return set()
    slopes = gridded.potential.gradient(density, time)

    def has_no_outflow(axis: int, side: int) -> bool:
        x = points_on(axis, side)
        drift = grid.stack([terms.drift[axis].value(x, state) for terms in model.local_terms])
        velocity = gridded.local_mobility(x, state) * (drift - slopes[axis])
        return is_not_positive(velocity * (1 if side else -1), axis, side)

    return {face for face in noiseless if has_no_outflow(*face)}


def _faces(grid: Grid) -> set[Face]:
    return set(itertools.product(range(grid.dimension), (0, -1)))
