"""Faults and warnings of a model on a grid that no measure of a density's resolution would show."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.diagnostics.resolution import ROUGHNESS, finer_grid_hint
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.formulas.tree import Values
from noisyagg_cli.model import traits
from noisyagg_cli.model.fields import first_undefined
from noisyagg_cli.model.mean_fields import undefined_warning
from noisyagg_cli.model.mobility import SIGN_ROUND_OFF, describe_negative
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.model.variables import TIME, LazyValues, split_slope

# A larger share of a species in places where a formula that moves it has no value is reported.
_STRANDED = 1e-4
# A start that fills a place exactly may pass that level by these shares: a rough one by the error
# of its mass on the grid, and a smooth one by that of the result from which it may come.
_ROUGH_START_ERROR, _SMOOTH_START_ERROR = 1e-2, 1e-3


def faults_at_start(gridded: GriddedModel) -> Problems:
    """The formulas that have no value for the initial density, and the negative mobilities.

    A value that is missing only for lack of mass is no fault.
    """
    model, x = gridded.model, gridded.grid.coordinates
    energies = [(term.key, term.internal_energy) for term in model.terms if term.internal_energy]
    fields = model.fields + energies
    values: Values = LazyValues(lambda name: 0.0)
    if any(field.variables - {TIME} for _, field in fields):
        values = gridded.cell_variables.of(gridded.initial_density(), 0.0).floored
    for key, field in fields:
        if not (undefined := field.undefined(x, values)).any():
            continue
        for name in {split_slope(name)[0] for name in field.variables - {TIME}}:
            size = np.abs(values[name])
            undefined = undefined & (size > 1e-9 * size.max())
        if place := first_undefined(np.where(undefined, np.nan, 0), x):
            text = f"is infinite or undefined at {place}, for the initial density at t = 0."
            yield key, text + field.overflow_hint(x, values)
    if model.mobilities:
        yield from _negative_mobilities(
            gridded, gridded.initial_density(), 0.0, start_error(gridded)
        )


def start_error(gridded: GriddedModel) -> float:
    """The share by which the start on a grid may pass a level that the true one just reaches."""
    return _ROUGH_START_ERROR if gridded.starts_rough else _SMOOTH_START_ERROR


def negative_mobility(
    gridded: GriddedModel, density: Array, time: Any = None, slack: float = 0.0
) -> str | None:
    """A message if a mobility is negative for this density, or for any in a batch.

    It is forgiven if round-off explains it, or an error in the densities and the mean fields of
    `slack` times their peaks. `time` is None for a steady state.
    """
    problems = _negative_mobilities(gridded, density, time, slack)
    return next((f"{key} {text}" for key, text in problems), None)


def _negative_mobilities(
    gridded: GriddedModel, density: Array, time: Any, slack: float
) -> Problems:
    """The mobilities that are negative where their species has mass, or is sure to get some."""
    model, grid, x = gridded.model, gridded.grid, gridded.grid.coordinates
    state = gridded.cell_variables.of(density, 0.0 if time is None else time)
    slack += SIGN_ROUND_OFF

    def peak(values: Array) -> Array:
        return np.abs(values).max(grid.space_axes, keepdims=True)

    for row, (key, mobility) in model.mobilities.items():
        if not ((values := mobility.value(x, state)) < 0).any():
            continue
        slopes = mobility.partials(x, state).items()
        error = sum(np.abs(slope) * slack * peak(state[name]) for name, slope in slopes)
        negative = values < -error - SIGN_ROUND_OFF * peak(values)
        if not model.noises[row].reaches_everywhere:
            species = grid.unstack(density)[row]
            negative = negative & (species > slack * peak(species))
        if negative.any():
            yield key, describe_negative(mobility, x, state, negative, time)


def uncertain_starts(gridded: GriddedModel) -> Iterator[str]:
    """A warning for each start that could not be integrated reliably."""
    for species, start in zip(gridded.model.species, gridded.starts, strict=True):
        if start.is_uncertain(gridded.grid):
            whose = f" of {species.name}" if species.name else ""
            yield (
                f"The start{whose} has a pole, or more narrow features than can be integrated, so "
                "its mass may be misplaced. Widen them, or give the start as a mixture."
            )


def undefined_mass_warning(
    gridded: GriddedModel, density: Array, state: Values, when: str
) -> str | None:
    """A warning if mass lies where a formula that moves it is 0/0. `when` says at what time.

    Of a batch of densities, the worst counts.
    """
    grid = gridded.grid
    for s, rho in zip(gridded.model.moving, grid.unstack(density), strict=True):
        for key, field in gridded.model.population_dependent_fields(s):
            if not (undefined := field.undefined(grid.coordinates, state)).any():
                continue
            share = ((rho * undefined).sum(grid.space_axes) / rho.sum(grid.space_axes)).max()
            if share > _STRANDED:
                who = f"{100 * share:.3g}% of {gridded.model.species[s].name or 'the mass'}"
                return undefined_warning(key, who, when)
    return None


def backward_diffusion(gridded: GriddedModel, density: Array, time: Any = None) -> str | None:
    """A warning if a pressure makes the equation ill-posed for this density, or any in a batch.

    The matrix Dg² + √(mρ) U″ √(mρ) governs the shortest waves, which grow unless it is positive.
    """
    if not gridded.has_pressure:
        return None
    grid, state = gridded.grid, gridded.cell_variables.of(density, 0.0 if time is None else time)
    mobility = np.maximum(gridded.local_mobility(grid.coordinates, state), 0)
    root = grid.unstack(np.sqrt(mobility * np.maximum(density, 0)))
    matrix = root[:, None] * gridded.potential.pressure_matrix(density) * root
    for row, diffusion in enumerate(grid.unstack(gridded.local_diffusion(grid.coordinates, state))):
        matrix[row, row] += diffusion
    # A density at which the matrix is undefined somewhere is not judged.
    matrix = np.where(np.isfinite(matrix).all((0, 1, *grid.space_axes), keepdims=True), matrix, 0)
    values = matrix[0]
    if len(matrix) > 1:
        values = np.moveaxis(np.linalg.eigvalsh(np.moveaxis(matrix, (0, 1), (-2, -1))), -1, 0)
    axes = (0, *grid.space_axes)
    if (values.min(axes) >= -1e-9 * np.abs(values).max(axes)).all():
        return None
    when = "" if time is None else f" at t = {np.min(time):.6g}"
    return (
        f"potential.internal makes the diffusion negative{when}, so the equation is ill-posed and "
        "the grid decides its solution. Make U convex, raise the noise, or use a kernel of short "
        "range for that attraction."
    )


def collapse_cause(gridded: GriddedModel, consequence: str) -> str:
    """A sentence on why mass has gathered in a few cells under a singular attraction.

    `consequence` says what a true collapse means for the caller's command.
    """
    if traits.is_supercritical(gridded.model):
        return f"Past the critical strength of a singular attraction {consequence}."
    return (
        "The attraction is too weak for a true collapse, so the grid is too coarse for the peak. "
        f"{finer_grid_hint(gridded.grid)}"
    )


def missed_features(gridded: GriddedModel) -> Iterator[str]:
    """Warnings of features between the points, which may escape a comparison of two grids too."""
    model, grid = gridded.model, gridded.grid
    for s, density in gridded.frozen.items():
        start, spiky = gridded.starts[s], ROUGHNESS.measure(density) > ROUGHNESS.collapsed
        if spiky and (start.is_narrow(grid) or not start.is_rough(grid)):
            yield (
                f"The frozen {model.species[s].name} are narrower than a cell, so the grid "
                f"shifts them. Widen their start. {finer_grid_hint(grid)}"
            )
    # In 1D the transform of a kernel splits at every peak, and so misses none.
    kernels = model.used_kernels.items() if grid.dimension > 1 else ()
    for key, function in (*model.fields, *model.weights, *kernels):
        if function.is_narrow(model.box, grid.spacing):
            yield f"{key} has features narrower than a cell. {finer_grid_hint(grid)}"
