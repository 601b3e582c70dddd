"""The errors of a steady state and of its eigenvalues, from their corrections on a finer grid.

The error is the correction, divided by the share of it that the finer grid removes. That share is
taken for a method of second order, as in Richardson extrapolation, which overstates a spectral
error a little. Starting so close to the answer, this costs a small part of the first solution.
`estimator.py` gives a source for Richardson's estimate.
"""

from typing import TypeVar

import numpy as np

from noisyagg_cli.accuracy import constants
from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.diagnostics.edge import edge_layer
from noisyagg_cli.discretisation.diagnostics.norms import relative_max_norm
from noisyagg_cli.discretisation.grid import fast_size
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.resampling import interpolate
from noisyagg_cli.solvers import Callback, davidson
from noisyagg_cli.solvers.equilibria.compact_minimizer import descend_and_slide, pinned_on
from noisyagg_cli.solvers.equilibria.compact_state import CompactState
from noisyagg_cli.solvers.equilibria.dispersion import is_uniform, uniform_waves
from noisyagg_cli.solvers.equilibria.gibbs_state import GibbsState
from noisyagg_cli.solvers.equilibria.linearisation import LinearisedPDE
from noisyagg_cli.solvers.equilibria.operators import ProjectedJacobian
from noisyagg_cli.solvers.equilibria.relative_equilibrium import RelativeEquilibrium
from noisyagg_cli.solvers.equilibria.spectrum import Spectrum
from noisyagg_cli.solvers.equilibria.steady_state import SteadyState
from noisyagg_cli.solvers.failures import NotConverged

State = TypeVar("State", bound=SteadyState)

# By dimension, the factor on the points for a density with sharp edges. Their error depends on
# where they fall between the points, so two grids that differ little can agree by chance.
_FINER_AT_EDGES = {1: 3.0, 2: 2.0, 3: 1.5}
# The residual on that grid, and so the least error that is claimed.
_COMPACT_TOLERANCE = 1e-8
# The points of an interpolation. No higher order is of use beside a kink.
_CUBIC = 4
# A density jumps if neighbours differ by this share of its peak.
_JUMP = 0.25
# The share of the residual that may be left at a jump. The rest only decides single cells, slowly.
_LEFT_AT_A_JUMP = 0.01
# Two grids can agree at the points by chance, but not between them. There the error is about four
# times as large, so this share of it is a lower limit.
_SHARE_BETWEEN_POINTS = 1 / 8
# An edge lowers the order from 2 towards 1. This factor covers that in the cases with closed forms.
_EDGE_SAFETY = 1.4


def finer_model(gridded: GriddedModel) -> GriddedModel:
    """The model on the grid that errors are measured against.

    In 1D that grid keeps every point of this one. Elsewhere that would cost too much.
    """
    grid = gridded.grid
    if grid.dimension == 1:
        return gridded.on(grid.refined(constants.NESTED_GRID[grid.boundary]))
    return gridded.with_shape(tuple(fast_size(constants.FINER_GRID * n) for n in grid.shape))


def share_removed(coarse: GriddedModel, fine: GriddedModel) -> float:
    """The share of an error of second order that the finer grid does not have."""
    return 1 - float((fine.grid.spacing / coarse.grid.spacing).max()) ** 2


def refine(state: State, finer: GriddedModel) -> tuple[float, State | None]:
    """The error of a state's density relative to its peak, and its correction on a `finer` grid.

    If Newton's method finds no state there, nothing can be trusted, and the result is (1, None).
    """
    with np.errstate(all="ignore"):
        guess = state.on(finer)
        residual = guess.relative_residual
        if isinstance(guess, GibbsState):  # its tolerance is relative to the least noise
            residual = guess.residual / finer.temperature.min()
    tolerance = max(constants.RESIDUAL_LEFT * min(residual, 1), constants.SMALLEST_RESIDUAL)
    if not (better := guess.nearest(tolerance, constants.MOST_CORRECTOR_STEPS)):
        return 1.0, None
    # The guess was scaled to its mass anew, which hides a part of any error that is not spectral.
    if isinstance(better, GibbsState):
        difference = np.exp(better.log_density_on(state.gridded)) - state.density
    elif isinstance(better, RelativeEquilibrium) and better.spectral:
        difference = better.density - guess.density
    else:
        sampled = interpolate(better.density, finer.grid, state.grid, constants.DENSITY_STENCIL)
        difference = sampled - state.density
    error = relative_max_norm(difference, better.density) / share_removed(state.gridded, finer)
    return max(error, constants.LEAST_DENSITY_ERROR), better


def compact_error(state: CompactState, max_steps: int, observe: Callback) -> float:
    """The L¹ error of a minimizer without noise, as a share of the mass of the worst species.

    It is that of the values at the points. If the density jumps, the grids are compared on the
    finer one, so that a jump between two points counts. If the finer grid has no such state, the
    error is 1.
    """
    grid, density = state.grid, state.density
    relative = density / density.max(grid.space_axes, keepdims=True)
    jumps = any(np.abs(np.diff(relative, axis=axis)).max() > _JUMP for axis in grid.space_axes)
    factor = _FINER_AT_EDGES[grid.dimension]
    finer = state.gridded.with_shape(tuple(fast_size(factor * n) for n in grid.shape))
    try:
        guess = pinned_on(state, finer)
        tolerance = max(jumps * _LEFT_AT_A_JUMP * guess.relative_residual, _COMPACT_TOLERANCE)
        better = descend_and_slide(guess, tolerance, max_steps, observe)[0].density
    except NotConverged:
        return 1.0
    gap = finer.grid.totals(np.abs(interpolate(density, grid, finer.grid, _CUBIC) - better))
    if not jumps:
        at_points = grid.totals(np.abs(interpolate(better, finer.grid, grid, _CUBIC) - density))
        gap = np.maximum(at_points, _SHARE_BETWEEN_POINTS * gap)
    error = _EDGE_SAFETY * float((gap / finer.mass).max()) / share_removed(state.gridded, finer)
    return max(error, _COMPACT_TOLERANCE)


def eigenvalue_errors(
    pde: LinearisedPDE, spectrum: Spectrum, refined: LinearisedPDE, observe: Callback
) -> Array:
    """The error that the grid leaves in each eigenvalue. `refined` is the `pde` on a finer grid."""
    coarse, finer, values = pde.gridded, refined.gridded, spectrum.eigenvalues
    if not len(values):  # every mode belonged to the box
        return np.empty(0)
    modes = spectrum.vectors.reshape(-1, *coarse.shape)
    if is_uniform(coarse, pde.density):
        better = uniform_waves(finer).eigenvalues[: len(values) + constants.SPARE_WAVES]
        uncertainties = np.zeros(len(better))
    else:
        if pde.spectral:
            start = coarse.basis.sample(coarse.basis.encode(modes), finer.grid)
        else:
            start = interpolate(modes, coarse.grid, finer.grid, constants.MODE_STENCIL)
        operator = ProjectedJacobian(refined, observe)
        rows = operator.project(start)
        better, uncertainties = davidson.follow(operator.apply, operator.precondition, rows, values)
    if values.imag.any():  # those with equal real parts come in any order
        matches = np.abs(better - values[:, None]).argmin(axis=1)
    else:
        matches = np.arange(min(len(better), len(values)))
    shifts = np.abs(better[matches] - values[: len(matches)]) + uncertainties[matches]
    errors = np.full(len(values), spectrum.scale)
    errors[: len(matches)] = shifts / share_removed(coarse, finer)
    if coarse.grid.boundary == "free":  # the box shifts an eigenvalue as far as its mode feels it
        at_edge = modes[: len(values)][..., edge_layer(coarse, pde.density)]
        errors += np.abs(values) * (at_edge**2).sum(axis=(1, 2))
    return np.maximum(errors, constants.LEAST_EIGENVALUE_ERROR * spectrum.scale)
