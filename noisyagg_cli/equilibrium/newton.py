"""V + D ln ρ = λ by a Newton–Krylov method with a line search.

It finds the equilibrium nearest to its start, stable or not.
"""

from collections.abc import Callable

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.equilibrium.hessian import Hessian
from noisyagg_cli.equilibrium.state import State

# Clusters that are far apart can move independently at no cost; this keeps them where they are.
REGULARISATION = 1e-10


def solve_linear(apply: Callable[[Array], Array], right: Array) -> Array:
    """GMRES. Its best answer is returned even if unconverged, since Newton checks the outcome."""
    from scipy.sparse.linalg import LinearOperator, gmres

    operator = LinearOperator((right.size, right.size), apply, dtype=float)
    return gmres(operator, right, rtol=1e-7, atol=1e-14, restart=120, maxiter=2)[0]


def nearest_equilibrium(state: State, tolerance: float, max_iterations: int = 60) -> State | None:
    """None if no equilibrium is found."""
    for _ in range(max_iterations):
        if state.converged(tolerance):
            return state
        change = _newton_step(state)
        with np.errstate(all="ignore"):
            trials = (state.moved(0.5**n * change) for n in range(14))
            better = next((trial for trial in trials if trial.residual < state.residual), None)
        if better is None:
            return None
        state = better
    return None


def _newton_step(state: State) -> Array:
    hessian = Hessian(state)
    psi = solve_linear(
        lambda v: hessian.pinned(v) + REGULARISATION * v, -hessian.from_log * state.defect.ravel()
    )
    return -state.defect - hessian.induced(psi).reshape(state.density.shape)
