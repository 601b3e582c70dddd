"""The symmetries and conserved quantities of a model, each of which makes its Jacobian singular.

Steady states come in a family along each translation or rotation that costs no energy, and along
each quantity that is conserved. So the solvers exclude those directions, and fix the value of what
is conserved: the combinations of the species' masses that the matrix `System.conserved` gives.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.bases.basis import FourierBasis
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.system import System
from noisyagg_cli.model.terms import Motion
from noisyagg_cli.solvers.eigenvalues import project_out


def conserved_directions(conserved: Array, weight: Array) -> Array:
    """Orthonormal flat rows, to which ψ is orthogonal if δρ = weight·ψ keeps what is conserved."""
    by_species = conserved[..., None] * weight.reshape(len(weight), -1)
    rows = by_species.reshape(len(conserved), weight.size)
    for index, row in enumerate(rows):
        row[:] = project_out(row, rows[:index])
        row /= np.linalg.norm(row)
    return rows


def with_conserved_totals(system: System, density: Array) -> Array:
    """The density with each species rescaled, so that what is conserved has the model's value.

    The factors are as close to 1 as possible. If each mass is conserved, they restore each mass.
    """
    conserved, nominal = system.conserved, system.gridded.mass
    masses = system.grid.totals(density).ravel()
    missing = conserved @ (nominal.ravel() - masses)
    multipliers = np.linalg.solve((conserved * masses) @ conserved.T, missing)
    return density * (1 + multipliers @ conserved).reshape(nominal.shape)


def symmetry_directions(gridded: GriddedModel, density: Array, factor: Array) -> Array:
    """Orthonormal rows along `factor` · v·∇V, for the velocity v of each symmetry of the model.

    An equilibrium changes by −ρ v·∇V/D under that motion, and `factor` turns this into the
    caller's variable.
    """
    grid = gridded.grid
    if grid.boundary == "no-flux":
        return np.empty((0, gridded.size))
    rows: list[Array] = []
    slopes = gridded.potential.gradient(density)
    steepest = max(np.linalg.norm(factor * slope) for slope in slopes)
    flat = 1e-7 * gridded.mean_temperature / grid.diameter * np.linalg.norm(factor)
    for motion in _candidate_motions(gridded):
        still = all(_leaves_unchanged(motion, frozen, grid) for frozen in gridded.frozen.values())
        if not (still and gridded.model.is_invariant(motion, grid.coordinates)):
            continue
        row = (factor * sum(speed * slopes[axis] for axis, speed in motion.items())).ravel()
        row = row - sum((row @ other) * other for other in rows)
        # A state that has the symmetry itself does not move.
        if (norm := np.linalg.norm(row)) > max(1e-5 * steepest, flat):
            rows.append(row / norm)
    return np.reshape(rows, (len(rows), gridded.size))


def amplitude_unit(gridded: GriddedModel) -> float:
    """The L² norm of the uniform density, against which an amplitude is small or large."""
    return float(np.linalg.norm(gridded.mass)) / gridded.grid.volume**0.5


def are_alike(
    a: tuple[float, float], b: tuple[float, float], gridded: GriddedModel, tolerance: float
) -> bool:
    """Whether two states, given by their energy and amplitude, are the same but for a symmetry."""
    scale = amplitude_unit(gridded) + a[1]
    energy_unit = float((gridded.temperature * gridded.mass).sum())
    return abs(a[0] - b[0]) < tolerance * energy_unit and abs(a[1] - b[1]) < 10 * tolerance * scale


def _candidate_motions(gridded: GriddedModel) -> Iterator[Motion]:
    """The velocity fields of each translation, and on a free box of a rotation in each plane."""
    grid, gradient = gridded.grid, gridded.potential.fixed_gradient
    yield from ({axis: 1.0} for axis in range(grid.dimension))
    if grid.boundary != "free":
        return
    x = [(axis - c) / grid.diameter for axis, c in zip(grid.coordinates, grid.middle, strict=True)]
    for i, j in itertools.combinations(range(grid.dimension), 2):
        # The only centre c that could do has (x − c) × ∇F = 0, which is linear in c.
        first, second = (np.broadcast_to(gradient[axis], gridded.shape) for axis in (i, j))
        columns = np.array([second.ravel(), -first.ravel()]).T
        torque = (x[i] * second - x[j] * first).ravel()
        known = np.isfinite(torque)
        centre = np.linalg.lstsq(columns[known], torque[known], rcond=1e-10)[0]
        yield {i: centre[1] - x[j], j: x[i] - centre[0]}


def _leaves_unchanged(motion: Motion, density: Array, grid: Grid) -> bool:
    """Whether a motion carries a density into itself."""
    slopes = FourierBasis(grid).gradient(density)
    change = sum(speed * slopes[axis] for axis, speed in motion.items())
    return bool(np.abs(change).max() <= 1e-6 * density.max() / grid.spacing.min())
