"""The detection of stiffness, by which adaptive steps switch between ETDRK4 and RODAS.

When stability rather than accuracy limits the explicit step, a much longer implicit one meets the
tolerance too. So now and then a RODAS step is tried, of the length at which it would break even,
and such steps go on for as long as they stay about that long. Their cost is estimated from the size
of the grid and never timed, so that a run gives the same numbers on a busy machine.

A system with banded solves switches in the same way between two forms of one W-method.
"""

import math

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.system import System
from noisyagg_cli.solvers import dense_limits
from noisyagg_cli.solvers.stepping.controller_state import ControllerState
from noisyagg_cli.solvers.stepping.rodas import RODAS, implicit_cost
from noisyagg_cli.solvers.stepping.rosenbrock_w import RosenbrockW

# A trial that passes saved times may reach far beyond the end of the run, and be wasted. So the
# wait for one that costs over `_CHEAP_TRIAL` explicit steps grows with its cost, by a factor of
# at most `_LONGEST_WAIT`.
_CHEAP_TRIAL, _LONGEST_WAIT = 14, 4
# The wait between trials of implicit steps doubles up to this many times their cost.
_MAX_PATIENCE = 32
# Under a strong pressure an explicit step can have over a hundred times the true error of an
# implicit one with the same estimate. At fourth order that is worth this factor in a step's length.
_LARGEST_ADVANTAGE = 4
# A W-step with its Krylov correction costs about this many without it, by the dimension.
_KRYLOV_COST = {1: 6, 2: 12, 3: 12}


def stiff_stepper(system: System, tolerance: float) -> RODAS | RosenbrockW:
    """The stepper that treats the whole Jacobian implicitly, with solves for that `tolerance`."""
    if system.has_banded_solves:
        return RosenbrockW(system, krylov=True)
    return RODAS(system, tolerance)


def _cost(system: System) -> float:
    """About how many ordinary steps one of the `stiff_stepper` costs."""
    if system.has_banded_solves and math.prod(system.shape) <= dense_limits.SPARSE_IMPLICIT_STEP:
        return _KRYLOV_COST[system.grid.dimension]
    return implicit_cost(system.shape)


def begin_trial_if_due(
    system: System, state: Array, progress: ControllerState, target: float, gap: float
) -> None:
    """Plan an implicit step that would break even, if one fits and enough steps have been taken."""
    cost = _relative_cost(system, state, progress.time)
    break_even, wait = cost * progress.explicit_dt, 2 * cost
    if break_even > target - progress.time:
        if break_even < gap:
            return
        wait *= progress.patience * min(max(cost / _CHEAP_TRIAL, 1), _LONGEST_WAIT)
    if progress.steps >= wait:
        progress.implicit_dt = break_even


def end_implicit_steps_if_short(system: System, state: Array, progress: ControllerState) -> None:
    """Go back to explicit steps if the next implicit one would be far from breaking even."""
    if progress.implicit_dt > _cost(system) * progress.explicit_dt:
        progress.patience = max(progress.patience / 2, 0.5)
        return
    cost = _relative_cost(system, state, progress.time)
    if progress.implicit_dt < cost * progress.explicit_dt / 2:
        progress.implicit_dt, progress.patience = 0.0, min(2 * progress.patience, _MAX_PATIENCE)
        progress.next_trial = progress.steps + round(progress.patience * cost)


def _relative_cost(system: System, state: Array, time: float) -> float:
    """How many times longer than an explicit step an implicit one must be, to be worth its cost.

    Where a splitting far exceeds the diffusion, an explicit step lags behind by more than its
    estimate shows. That counts in favour of implicit steps, if their matrices are dense.
    """
    cost = _cost(system)
    if math.prod(system.shape) > dense_limits.IMPLICIT_STEP:
        return cost
    return cost / min(system.splitting(state, time).excess ** (1 / 3), _LARGEST_ADVANTAGE)
