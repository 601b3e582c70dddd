"""∂ₜc = f(c, t) by ROS34PW2, a Rosenbrock–W method of order 3 with an estimate of order 2.

Each of its four stages solves (1 − γ dt W) k = …. A W-method has its order for any matrix W, so W
need only hold what is stiff in the Jacobian. Here that is the local part, with diffusion and
pressure, which is banded. The convolutions stay explicit. For W = f′ the method is L-stable.

Source: J. Rang and L. Angermann, BIT Numer. Math. 45 (2005) 761–787.
"""

import numpy as np

from noisyagg_cli.arrays import Array, added
from noisyagg_cli.discretisation.system import System
from noisyagg_cli.solvers.stepping.stepper import Stepper

_GAMMA = 0.435866521508459
# The weights of the earlier stages in the argument of f, and in the product with W.
_ALPHA = np.array(
    [
        [0, 0, 0, 0],
        [0.87173304301691801, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
    ]
)
_GAMMAS = _GAMMA * np.eye(4) + [
    [0, 0, 0, 0],
    [-0.87173304301691801, 0, 0, 0],
    [-0.90338057013044082, 0.054180672388095326, 0, 0],
    [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, 0],
]
# The weights of the stages in the step, and in the embedded one.
_WEIGHTS = np.array([0.24212380706095346, -1.2232505839045147, 1.5452602553351020, _GAMMA])
_EMBEDDED = np.array([0.37810903145369372, -0.096042292212423178, 0.5, _GAMMA / 2])

# The same method in the stages Γk, which need no products with W.
_INVERSE = np.linalg.inv(_GAMMAS)
_EARLIER = np.stack([_ALPHA @ _INVERSE, -_GAMMA * _INVERSE], axis=1)
_RESULTS = np.array([_WEIGHTS, _WEIGHTS - _EMBEDDED]) @ _INVERSE
_NODES = _ALPHA.sum(axis=1).tolist()


class RosenbrockW(Stepper):
    """Rang and Angermann's ROS34PW2, whose W is that of the system's `preconditioner`."""

    order, is_implicit = 3, True

    def step(self, state: Array, time: float, dt: float, end: float) -> tuple[Array, Array]:
        system, scale, density = self.system, _GAMMA * dt, self.system.decode(state)
        solve = system.preconditioner(density, time, scale)
        stages = np.empty((len(_NODES), density.size))
        for n, node in enumerate(_NODES):
            shift, earlier = _EARLIER[n, :, :n].dot(stages[:n])
            now = end if node == 1 else time + node * dt
            rate = system.rhs(density + shift.reshape(density.shape), now)
            stages[n] = solve(earlier + scale * rate.ravel())
        change, error = _RESULTS.dot(stages).reshape(2, *density.shape)
        return system.encode(density + change), system.encode(error)


def relative_lag(system: System, error: Array, change: Array) -> float:
    """A step's estimated `error` over its `change`, both measured by how far they move mass.

    With the convolutions explicit, slow motion lags by a share of its speed that grows with the
    step, however small the error is beside the density. A front's local errors hardly count here.
    """
    densities = system.decode(np.array([error, change])) / system.gridded.mass
    moved = (np.abs(np.cumsum(densities, axis)) for axis in system.grid.space_axes)
    lag, motion = added(part.reshape(2, -1).sum(axis=1) for part in moved)
    return float(lag / max(motion, 1e-30 * lag, 1e-300))
