"""The steady state or the wave in which the PDE settles, for a model that has no energy.

The PDE is integrated roughly, over spans of time that double. After each, Newton's method looks for
a steady state nearby, which is accepted once it is stable and the solution has come close to it.
"""

import numpy as np

from noisyagg_cli.discretisation.diagnostics.norms import relative_max_norm
from noisyagg_cli.discretisation.diagnostics.validity import negative_mobility
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.solvers.equilibria.relative_equilibrium import RelativeEquilibrium
from noisyagg_cli.solvers.failures import NotConverged
from noisyagg_cli.solvers.stepping.controllers import AdaptiveSteps
from noisyagg_cli.solvers.stepping.driver import Integrator

# The time steps only have to find the way, since Newton's method does the rest.
_STEP_TOLERANCE = 1e-4
# A solution that has not settled after this many steps is taken to oscillate.
_MAX_STEPS = 3000
# By this many steps, noise has smoothed whatever was rough in the start.
_SMOOTHING_STEPS = 300
# A density that passes a full place by this share of its peak is no longer the PDE's.
_OVERFULL = 0.05
# The longest run, in units of the time in which noise smooths the start out. Clusters may merge
# exponentially slowly, and implicit steps get there.
_LONGEST = 1e18
# Relative to the peak: the solution must come this close to a stable state, or this close to any.
_CLOSE, _REACHED = 0.02, 1e-7


def settle(start: RelativeEquilibrium, tolerance: float) -> tuple[RelativeEquilibrium | None, bool]:
    """The state in which the PDE settles from `start`, and whether it got there.

    If it did not, the state is any steady one near its path, or None if none was found.
    `tolerance` is that of Newton's method.
    """
    system, controller = start.system, AdaptiveSteps(_STEP_TOLERANCE)
    run = Integrator(system, system.encode(start.density), controller=controller)
    horizon, longest, last_found = 1 / start.scale, _LONGEST / start.scale, None
    while run.progress.steps + run.progress.rejected < _MAX_STEPS and horizon < longest:
        start.observe()
        run.attempt_step(horizon)
        steps = run.progress.steps
        if system.gridded.model.mobilities and steps and not steps % _SMOOTHING_STEPS:
            _require_resolution(start.with_density(run.frame.density))
        if run.time < horizon:
            continue
        horizon, state = 2 * horizon, start.with_density(run.frame.density)
        if steady := state.nearest(tolerance, 8):
            if _distance(steady, state) < _REACHED or _attracts(steady, state):
                return steady, True
            last_found = steady
        elif state.converged(tolerance):
            raise ComputationError(
                "The PDE settles in a state that is negative in places, since the grid does "
                f"not resolve it. {system.finer_grid_hint}"
            )
    state = start.with_density(run.frame.density)
    if steady := state.nearest(tolerance):
        return steady, _attracts(steady, state)
    return last_found or start.nearest(tolerance), False


def _require_resolution(state: RelativeEquilibrium) -> None:
    """Raise ComputationError if a front that is too steep for the grid makes a mobility negative.

    The ringing would feed itself from then on, and pass for an oscillation of the PDE.
    """
    warning = state.resolution_warning()
    if warning and negative_mobility(state.gridded, state.density, None, _OVERFULL):
        raise ComputationError(f"The PDE forms a front that is too steep for the grid. {warning}")


def _distance(steady: RelativeEquilibrium, state: RelativeEquilibrium) -> float:
    return relative_max_norm(steady.density - state.density, state.density)


def _attracts(steady: RelativeEquilibrium, state: RelativeEquilibrium) -> bool:
    """Whether a steady state is close to `state`, and known to be stable.

    A stable state that is still far away may coexist with an oscillation. If the eigenvalues cannot
    be found, the run goes on, and shows stability by itself.
    """
    try:
        close = _distance(steady, state) < _CLOSE
        return close and bool(steady.rightmost(2, None)[0][0].real < 1e-7 * steady.scale)
    except (NotConverged, np.linalg.LinAlgError):
        return False
