"""What a user would write between walls: dense Legendre–Galerkin, with SciPy's LSODA."""

import sys
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import solve_ivp

Function = Callable[[np.ndarray], np.ndarray]


def solve(
    slope: Function,
    landscape_slope: Function,
    diffusion: float,
    start: Function,
    times: np.ndarray,
    modes: int,
    tolerance: float,
) -> Function:
    """On [−1, 1], for a smooth Θ′ and F′. Returns the density (time, x) as a function of x."""
    x, weights = legendre.leggauss(3 * modes // 2)
    norms = np.sqrt(np.arange(modes) + 0.5)
    values = legendre.legvander(x, modes - 1) * norms
    slopes = legendre.legvander(x, modes - 2) @ legendre.legder(np.diag(norms))
    tests, force = -slopes.T * weights, slope(x[:, None] - x) * weights @ values
    heat, landscape = diffusion * tests @ slopes, landscape_slope(x)

    def rate(time: float, c: np.ndarray) -> np.ndarray:
        return heat @ c + tests @ ((values @ c) * (force @ c + landscape))

    def jacobian(time: float, c: np.ndarray) -> np.ndarray:
        carried = values * (force @ c + landscape)[:, None] + (values @ c)[:, None] * force
        return heat + tests @ carried

    first = values.T @ (weights * start(x)) / (weights @ start(x))
    limits = {"rtol": tolerance, "atol": tolerance / 100}
    found = solve_ivp(rate, (0, times[-1]), first, "LSODA", times, jac=jacobian, **limits)
    return lambda points: legendre.legval(points, norms[:, None] * found.y)


def smooth_walls(modes: int, tolerance: float) -> Function:
    """The model of `accuracy_rows.SMOOTH_WALLS`."""
    return solve(
        lambda gap: 0.05 / 0.25**2 * gap * np.exp(-((gap / 0.25) ** 2) / 2),
        lambda x: -0.04 * np.sin(2 * x + 0.5),
        0.15**2 / 2,
        lambda x: np.exp(-(((x - 0.2) / 0.2) ** 2) / 2),
        np.arange(1.0, 11),
        modes,
        tolerance,
    )


if __name__ == "__main__":
    np.save(
        sys.argv[3], smooth_walls(int(sys.argv[1]), float(sys.argv[2]))(np.linspace(-1, 1, 400))
    )
