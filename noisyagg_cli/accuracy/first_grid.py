"""The first grid of `points: auto`: the coarsest that shows the model and its start.

Comparing two grids finds no feature that falls between the points of both, so every command looks
for such features before it solves anything.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from noisyagg_cli.accuracy import constants
from noisyagg_cli.accuracy.goal import AccuracyGoal, Shape
from noisyagg_cli.accuracy.solution import Plan
from noisyagg_cli.accuracy.tails import Tails
from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.diagnostics.edge import height_on_faces
from noisyagg_cli.discretisation.diagnostics.norms import relative_max_norm
from noisyagg_cli.discretisation.diagnostics.resolution import ROUGHNESS
from noisyagg_cli.discretisation.diagnostics.validity import missed_features
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.methods import system_for
from noisyagg_cli.errors import InputError
from noisyagg_cli.model import traits

Candidate = TypeVar("Candidate", Grid, Plan)


def first_grid(
    gridded: GriddedModel,
    candidate: Candidate,
    too_coarse: Callable[[GriddedModel, Candidate], Array | bool],
    finer: Callable[[Candidate, Array], Candidate | None],
) -> Candidate:
    """The first refinement of `candidate` that misses no feature of the model, or else the last.

    `too_coarse` is a command's further test, for all axes at once or for each. `finer` refines the
    axes that fail, and returns None at the limit.
    """
    while True:
        cells = gridded.with_shape(candidate.shape)
        try:
            coarse = any(missed_features(cells)) or too_coarse(cells, candidate)
        except InputError:  # a start falls between the points
            coarse = True
        axes = np.broadcast_to(coarse, len(candidate.shape))
        if not axes.any() or not (successor := finer(candidate, axes)):
            return candidate
        candidate = successor


def first_shape_for_steady_states(nominal: GriddedModel, goal: AccuracyGoal) -> Shape:
    """A grid that shows the start, the formulas, and the waves that the kernels attract most."""

    def attraction(gridded: GriddedModel) -> float:
        symbols = np.diagonal(gridded.convolution.symbol).real.reshape(-1, gridded.shape[0])
        return float(max(-symbols[1:].min(), 0))

    def too_coarse(cells: GriddedModel, grid: Grid) -> bool:
        if ROUGHNESS.read(cells.initial_density()) > ROUGHNESS.collapsed and not cells.starts_rough:
            return True
        coarser = grid.size < nominal.grid.size
        return coarser and attraction(cells) < constants.ATTRACTION_SEEN * attraction(nominal)

    def finer(grid: Grid, axes: Array) -> Grid | None:
        shape = goal.finer(grid.shape, constants.FIRST_GRID_GROWTH)
        return grid.with_shape(shape) if shape else None

    return first_grid(nominal, nominal.grid.with_shape(goal.coarsest), too_coarse, finer).shape


def points_for_fronts(gridded: GriddedModel, accuracy: float) -> float:
    """The points in 1D on which finite volumes with limiters will probably be that accurate."""
    points = (
        constants.FIRST_POINTS_AT_FRONTS * max(constants.FRONT_ACCURACY[1] / accuracy, 1) ** 0.5
    )
    if gridded.has_pressure or traits.may_form_point_masses(gridded.model):
        return points
    rises = np.abs(np.diff(gridded.initial_density()))
    # A jump may be spread over two faces, and stands out from the rises two faces further on.
    excess = rises[:, 2:-2] - np.maximum(rises[:, :-4], rises[:, 4:])
    jumps = np.maximum(excess, 0).sum(axis=1) / gridded.mass.ravel()
    return max(points, constants.ERROR_AT_JUMP * jumps.max() * gridded.grid.lengths[0] / accuracy)


def too_coarse_for_start(cells: GriddedModel, plan: Plan, first_time: float) -> Array | bool:
    """Whether a plan for a run in time fails to resolve the start, for all axes or for each.

    `cells` is the model on the plan's points, and `first_time` the first saved time after 0.
    """
    least = constants.NOMINAL_POINTS[cells.grid.dimension]
    probe = cells.with_shape(tuple(max(n, least) for n in plan.shape))
    # A peak that even the nominal grid would miss is left to diffusion, as a point mass is.
    if any(s.is_narrow(cells.grid) and not s.is_narrow(probe.grid) for s in cells.starts):
        return True
    start = cells.initial_density()
    if not plan.is_spectral:
        return not cells.starts_rough and ROUGHNESS.read(start) > ROUGHNESS.under_resolved
    system = system_for(cells, plan.method)
    state, basis = system.start(), system.gridded.basis
    if cells.starts_rough:
        # Diffusion must have removed what the taper does by the first saved time.
        decay = np.exp(first_time * cells.diffusion * basis.laplacian)
        lost = system.decode(decay * (state - system.start(tapered=True)))
        return (
            relative_max_norm(lost, system.decode(decay * state)) > plan.tail / constants.STEEPENING
        )
    # Mass at the edge of a free box makes a tail that no grid removes.
    allowed = plan.tail + height_on_faces(start, cells.grid)
    if (coarse := Tails(system.gridded, state).truncation_errors() > allowed).any():
        return coarse
    # Data may have a peak between the points, which leaves no trace in the tail.
    seen, true = basis.sample(state, probe.grid), probe.initial_density()
    missed = relative_max_norm(seen - true, true)
    return missed > max(constants.MISSED_PEAK_TAILS * allowed, constants.MISSED_PEAK)
