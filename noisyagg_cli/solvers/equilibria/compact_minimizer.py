"""Minimizes an energy in which some species has no noise, at fixed masses and within capacities.

The descent is that of `minimizer.py`, on a `CompactState`. A grid adds one thing: a sharp edge
prefers certain places between the points, so a swarm meets small barriers as it moves, and sticks
under a weak force. Swarms are therefore also moved by whole cells, which crosses no such barrier.
A translation that costs no energy is fixed by a constraint, and not left to the grid.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.diagnostics.clusters import components
from noisyagg_cli.discretisation.diagnostics.observables import centre
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.resampling import interpolate
from noisyagg_cli.solvers import Callback
from noisyagg_cli.solvers.equilibria.compact_state import CompactState, FaceHessian
from noisyagg_cli.solvers.equilibria.constraints import Constraints
from noisyagg_cli.solvers.equilibria.minimizer import MARGINAL, MAX_SADDLES, Minimum, descend
from noisyagg_cli.solvers.failures import NotConverged

# The shift of U″ in the second-order test, as a share of the Hessian's size. U″ alone is singular
# for species with a common pressure, and 0 where only a capacity bounds the density.
_TEST_SHIFT = 1e-6
# A tail below this share of its peak hardly feels the side of the box, and so can move.
_CLEAR = 1e-6


def minimize_compact(
    gridded: GriddedModel, density: Array, tolerance: float, max_steps: int, observe: Callback
) -> Minimum[CompactState]:
    """The local minimizer downhill from a density. Raises NotConverged if none is reached.

    `tolerance` bounds the residual, relative to the differences in potential.
    """
    state, iterations = CompactState.nearest(Constraints.of(gridded), density), 0
    for saddles in range(MAX_SADDLES):
        state, steps = descend_and_slide(state, tolerance, max_steps - iterations, observe)
        iterations += steps
        moments = np.vstack([state.constraints.rows, _phase_conditions(state)])
        hessian = FaceHessian(state, _TEST_SHIFT * state.stiffness, moments)
        (curvature,), (direction,), _, converged = hessian.lowest(1, None, observe, near_zero=True)
        if curvature < MARGINAL and (lower := _leave_saddle(state, hessian.to_density(direction))):
            state = lower
            continue
        if curvature < -MARGINAL:
            break
        if centred := _centred(state, density, bool(saddles)):
            state = descend(centred, tolerance, max_steps, observe)[0]
        return Minimum(state, float(curvature), iterations, saddles, converged)
    raise NotConverged("The descent found only saddles. Try another `initial` density.")


def carried_to(state: CompactState, gridded: GriddedModel) -> Array:
    """A state's density on another grid, by linear interpolation, with the same centre of mass."""
    density = np.maximum(interpolate(state.density, state.grid, gridded.grid, 2), 0)
    density *= gridded.mass / gridded.grid.totals(density)
    if state.grid.periodic:
        return density
    distance = _mean_position(state.gridded, state.density) - _mean_position(gridded, density)
    return _translated(density, gridded.grid, distance, _free_axes(state))


def pinned_on(state: CompactState, gridded: GriddedModel) -> CompactState:
    """A state on another grid, held in its place along the axes on which it is free to move."""
    return _pinned(CompactState.nearest(Constraints.of(gridded), carried_to(state, gridded)))


def swarms(state: CompactState) -> Array:
    """Labels from 1 for the connected parts of the joint support of the species without noise."""
    occupied = (state.support & (state.gridded.temperature == 0)).any(axis=0)
    return components(occupied[None], state.grid)[0]


def descend_and_slide(
    state: CompactState, tolerance: float, max_steps: int, observe: Callback
) -> tuple[CompactState, int]:
    """The equilibrium below a state that no shift of a swarm improves, and the number of steps."""
    iterations = 0
    while True:
        state, steps = descend(state, tolerance, max_steps - iterations, observe)
        iterations, lowest = iterations + steps + 1, state
        labels, axes = swarms(state), state.grid.space_axes
        if np.ptp(labels[labels > 0]) == 0 and not state.gridded.temperature.any():
            free = _free_axes(state)  # along these, a lone swarm feels no force
            axes = tuple(axis for number, axis in enumerate(axes) if number not in free)
        for label, axis, sign in itertools.product(np.unique(labels[labels > 0]), axes, (1, -1)):
            observe()
            swarm = (labels == label) & (state.gridded.temperature == 0)
            for trial in _shifts(lowest, swarm, axis, sign):
                if not _is_lower(trial, lowest):
                    break
                lowest = trial
        if lowest is state:
            return state, iterations - 1
        state = lowest


def _shifts(state: CompactState, swarm: Array, axis: int, sign: int) -> Iterator[CompactState]:
    """The state with the cells `swarm` moved by 1, 2, 4, … cells, while they stay in the box."""
    part, count = state.density * swarm, state.density.shape[axis]
    places = np.nonzero(part)[axis]
    for cells in sign * 2 ** np.arange(count.bit_length() - 1):
        inside = ((places + cells >= 0) & (places + cells < count)).all()
        if not (inside or state.grid.periodic):
            return
        yield state.moved(np.roll(part, cells, axis) - part)


def _is_lower(trial: CompactState, state: CompactState) -> bool:
    return trial.energy < state.energy - 10 * state.energy_round_off


def _leave_saddle(state: CompactState, change: Array) -> CompactState | None:
    """The lowest state along a change of the density, or None if none is lower than this."""
    relative = np.abs(change) / state.density.max(state.grid.space_axes, keepdims=True)
    sizes = [sign * 0.5**n / relative.max() for n in range(12) for sign in (1, -1)]
    best = min((state.moved(size * change) for size in sizes), key=lambda trial: trial.energy)
    return best if _is_lower(best, state) else None


def _free_axes(state: CompactState) -> list[int]:
    """The axes along which a state can move at no cost in energy, the grid aside."""
    gridded, grid = state.gridded, state.grid

    def is_free(axis: int) -> bool:
        is_clear = all(rho.take([0, -1], axis).max() <= _CLEAR * rho.max() for rho in state.density)
        if grid.boundary == "no-flux" and not is_clear:
            return False
        if any(np.ptp(frozen, axis).any() for frozen in gridded.frozen.values()):
            return False
        return gridded.model.is_invariant({axis: 1.0}, grid.coordinates)

    return list(filter(is_free, range(grid.dimension)))


def _phase_conditions(state: CompactState) -> Array:
    """Flat rows, one for each free translation, whose moments change as the state moves.

    They give the centre of mass. A torus has none, and takes the slope of Θ∗ρ.
    """
    grid, rows = state.grid, []
    for axis in _free_axes(state):
        if grid.periodic:
            row = np.roll(state.interaction, 1, 1 + axis) - np.roll(state.interaction, -1, 1 + axis)
            if (np.abs(row) < 1e-7 * state.unit).all():  # the state is the same along this axis
                continue
        else:
            row = grid.coordinates[axis] - _mean_position(state.gridded, state.density)[axis]
            row = row / state.gridded.constant_mobility
        rows.append(np.broadcast_to(row / np.abs(row).max(), state.density.shape))
    return np.reshape(rows, (len(rows), state.density.size))


def _pinned(state: CompactState) -> CompactState:
    """The state under the further constraints that keep it in its place."""
    constraints = state.constraints.holding(_phase_conditions(state), state.density)
    return CompactState(constraints, state.point)


def _mean_position(gridded: GriddedModel, density: Array) -> Array:
    """The centre of mass that the PDE keeps, in which a slower species counts for more."""
    weighted = density / gridded.constant_mobility
    return np.array([(weighted * x).sum() / weighted.sum() for x in gridded.grid.coordinates])


def _centred(state: CompactState, start: Array, left_saddle: bool) -> CompactState | None:
    """The state pinned at the centre of mass of the `start`, or None if it cannot or need not move.

    On a torus it moves only if it has `left_saddle`, which prefers no place: to the middle.
    """
    gridded, grid, density = state.gridded, state.grid, state.density
    if grid.periodic:
        distance = left_saddle * (grid.middle - centre(density[0] / gridded.mass[0], grid))
    else:
        distance = _mean_position(gridded, start) - _mean_position(gridded, density)
    moved = _translated(density, grid, distance, _free_axes(state))
    return None if moved is density else _pinned(CompactState.nearest(state.constraints, moved))


def _translated(density: Array, grid: Grid, distance: Array, axes: list[int]) -> Array:
    """A density moved by linear interpolation, along those `axes` on which it stays in the box."""
    for axis in axes:
        if abs(distance[axis]) < 1e-8 * grid.lengths[axis]:
            continue
        cells, share = divmod(float(distance[axis] / grid.spacing[axis]), 1)
        places = np.nonzero(density > _CLEAR * density.max())[1 + axis] + cells
        if not (grid.periodic or (places.min() >= 0 and places.max() + 1 < grid.shape[axis])):
            continue
        density = np.roll(density, int(cells), 1 + axis)
        density = (1 - share) * density + share * np.roll(density, 1, 1 + axis)
    return density
