"""The 1D HK model with py-pde, whose operators are second-order differences."""

from collections.abc import Callable

import numpy as np
import pde

from benchmarks.problems import DIFFUSION, Problem


def solver(problem: Problem, points: int, method: str) -> Callable[[], np.ndarray]:
    """Its grid starts where ours does. The force is from the closed-form transform."""
    h = 2 / points
    grid = pde.CartesianGrid([[-1 - h / 2, 1 - h / 2]], points, periodic=True)
    force = 2j * np.pi * np.fft.rfftfreq(points, h) * problem.transform(points)
    laplace = grid.make_operator("laplace", "periodic", backend="numba")
    divergence = grid.make_operator("divergence", "periodic", backend="numba")

    class Aggregation(pde.PDEBase):
        def evolution_rate(self, state: pde.ScalarField, t: float = 0) -> pde.ScalarField:
            return pde.ScalarField(grid, rate(state.data, t))

    def rate(density: np.ndarray, t: float) -> np.ndarray:
        flux = density * np.fft.irfft(force * np.fft.rfft(density), points)
        return divergence(flux[None]) + DIFFUSION * laplace(density)

    def run() -> np.ndarray:
        storage = pde.MemoryStorage()
        Aggregation().solve(
            pde.ScalarField(grid, problem.start(grid.axes_coords[0])),
            t_range=problem.times[-1],
            solver="scipy",
            backend="numpy",
            method=method,
            rtol=1e-6,
            atol=1e-7,
            tracker=storage.tracker(list(problem.times)),
        )
        return np.array(storage.data)

    rate(problem.start(grid.axes_coords[0]), 0)  # compiles the operators
    return run
