"""The translations and rotations of a whole state that cost no energy."""

import itertools
from collections.abc import Iterator

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.terms import Motion
from noisyagg_cli.space.basis import FourierBasis
from noisyagg_cli.space.grid import Grid
from noisyagg_cli.space.gridded import GriddedModel


def symmetry_directions(gridded: GriddedModel, density: Array, factor: Array) -> Array:
    """Orthonormal rows along `factor` · v·∇V, for the velocity v of each such motion.

    An equilibrium changes by −ρ v·∇V/D under it.
    """
    grid = gridded.grid
    if grid.boundary == "no-flux":
        return np.empty((0, gridded.size))
    rows: list[Array] = []
    slopes = gridded.potential_gradient(density)
    steepest = max(np.linalg.norm(factor * slope) for slope in slopes)
    flat = 1e-7 * gridded.mean_diffusion / grid.diameter * np.linalg.norm(factor)
    for motion in _motions(grid):
        still = all(_leaves_unchanged(motion, own, grid) for own in gridded.frozen.values())
        if not (still and gridded.model.is_invariant(motion, grid.coordinates)):
            continue
        row = (factor * sum(speed * slopes[axis] for axis, speed in motion.items())).ravel()
        row = row - sum((row @ other) * other for other in rows)
        # A state that has the symmetry itself does not move.
        if (norm := np.linalg.norm(row)) > max(1e-5 * steepest, flat):
            rows.append(row / norm)
    return np.reshape(rows, (len(rows), gridded.size))


def are_alike(
    a: tuple[float, float], b: tuple[float, float], gridded: GriddedModel, tolerance: float
) -> bool:
    """Whether two states, given by their energy and amplitude, are the same but for a symmetry."""
    scale = float(np.linalg.norm(gridded.mass)) / gridded.grid.volume**0.5 + a[1]
    return (
        abs(a[0] - b[0]) < tolerance * float((gridded.diffusion * gridded.mass).sum())
        and abs(a[1] - b[1]) < 10 * tolerance * scale
    )


def _motions(grid: Grid) -> Iterator[Motion]:
    yield from ({axis: 1.0} for axis in range(grid.dimension))
    if grid.boundary == "free":
        x = [part / grid.diameter for part in grid.coordinates]
        yield from ({i: -x[j], j: x[i]} for i, j in itertools.combinations(range(len(x)), 2))


def _leaves_unchanged(motion: Motion, density: Array, grid: Grid) -> bool:
    slopes = FourierBasis(grid).gradient(density)
    change = sum(speed * slopes[axis] for axis, speed in motion.items())
    return bool(np.abs(change).max() <= 1e-6 * density.max() / grid.spacing.min())
