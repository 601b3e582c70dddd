"""∂ₜρ = f(ρ) by Hairer and Wanner's RODAS, a fourth-order, L-stable Rosenbrock method.

Each stage solves (1 − γ dt f′) k = …, by LU on small grids and by GMRES on large ones. SciPy's
stiff solvers need a matrix and hide their history. This method needs none, and remembers nothing
between steps, so a resumed run gives exactly the same numbers.
"""

from collections.abc import Callable

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.space.finite_volume_flow import FiniteVolumeFlow
from noisyagg_cli.space.flow import Flow
from noisyagg_cli.space.grid import Grid

# The most points for a dense LU, and for the sparse one that preconditions GMRES.
DENSE_SIZE = 640
SPARSE_SIZE = 300_000

# The coefficients of the method, in the form that needs no products with the Jacobian.
_GAMMA = 0.25
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)

Solver = Callable[[Array], Array]


def implicit_cost(grid: Grid) -> float:
    """About how many exponential steps one implicit step costs; infinite where it never pays."""
    if grid.dimension == 3 or grid.size > SPARSE_SIZE:
        return np.inf
    if grid.size <= DENSE_SIZE:
        return 8 + 50 * (grid.size / 512) ** 2
    return 60 if grid.dimension == 1 else 150


class Rosenbrock:
    order = 4

    def __init__(self, flow: Flow, tolerance: float) -> None:
        self.flow = flow
        self.grid = flow.grid
        self.tolerance = tolerance

    def step(self, state: Array, dt: float) -> tuple[Array, Array]:
        """The new state and its estimated error, which is NaN if a linear solve failed."""
        density = self.flow.decode(state)
        factorise = self._dense if self.grid.size <= DENSE_SIZE else self._krylov
        solve = factorise(density, _GAMMA * dt)
        increments: list[Array] = []
        for a, c in zip(_A, _C, strict=True):
            moved = sum(w * k for w, k in zip(a, increments, strict=True))
            memory = sum(w / dt * k for w, k in zip(c, increments, strict=True))
            increment = solve(_GAMMA * dt * (self.flow.rate(density + moved) + memory))
            # Exact solves would conserve mass. Take what ours lose from where the mass is.
            increments.append(increment - self.grid.integrate(increment) * density)
        return state + self.flow.encode(moved + increments[-1]), self.flow.encode(increments[-1])

    def _dense(self, density: Array, scale: float) -> Solver:
        """Solves (1 − scale · Jacobian) x = b by LU."""
        from scipy.linalg import lu_factor, lu_solve

        size = self.grid.size
        jacobian = self.flow.linearise(density)
        matrix = np.eye(size)
        for rows in np.array_split(matrix, 1 + size // 64):  # blocks that stay in the cache
            rows -= scale * jacobian(rows.reshape(-1, *density.shape)).reshape(rows.shape)
        factors = lu_factor(matrix.T, overwrite_a=True, check_finite=False)
        return lambda b: lu_solve(factors, b.ravel(), check_finite=False).reshape(b.shape)

    def _krylov(self, density: Array, scale: float) -> Solver:
        """The same by GMRES, preconditioned with finite volumes in the frozen potential."""
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import LinearOperator, gmres, splu

        size = self.grid.size
        jacobian = self.flow.linearise(density)
        local = FiniteVolumeFlow(self.flow.gridded).local_matrix(density)
        factors = splu((eye_array(size) - scale * local).tocsc(), permc_spec="MMD_AT_PLUS_A")

        def preconditioned(x: Array) -> Array:
            return factors.solve(x - scale * jacobian(x.reshape(density.shape)).ravel())

        operator = LinearOperator((size, size), preconditioned, dtype=float)
        rtol = min(max(0.1 * self.tolerance, 1e-11), 1e-8)
        negligible = 1e-4 * self.tolerance * float(np.linalg.norm(density - density.mean()))

        def solve(b: Array) -> Array:
            if not np.isfinite(b).all():
                return b
            start = factors.solve(b.ravel())
            x, failed = gmres(operator, start, rtol=rtol, atol=negligible, restart=60, maxiter=2)
            return np.full_like(b, np.nan) if failed else x.reshape(b.shape)

        return solve
