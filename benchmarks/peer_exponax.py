"""The HK model with exponax. As a script: `python -m benchmarks.peer_exponax DT ORDER FILE`."""

import sys
from collections.abc import Callable

import exponax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import DIFFUSION, HK1D, Problem

jax.config.update("jax_enable_x64", True)


class _Transport(exponax.nonlin_fun.BaseNonlinearFun):
    derivative: jax.Array
    symbols: jax.Array

    def __init__(self, problem: Problem, derivative: jax.Array) -> None:
        super().__init__(problem.dimension, problem.points)
        self.derivative = derivative[:, None]
        self.symbols = jnp.array(np.multiply.outer(problem.coupling, problem.transform()))

    def __call__(self, u_hat: jax.Array) -> jax.Array:
        potentials = sum(self.symbols[:, q] * u_hat[q] for q in range(len(u_hat)))
        fields = self.ifft(jnp.concatenate([u_hat[None], self.derivative * potentials]))
        return jnp.sum(self.derivative * self.fft(fields[:1] * fields[1:]), axis=0)


def solver(problem: Problem, dt: float, order: int) -> Callable[..., np.ndarray]:
    """A compiled run, to the last saved time or for a number of frames.

    It stays in Fourier space between the saved times.
    """

    class Stepper(exponax.BaseStepper):
        def _build_linear_operator(self, derivative_operator: jax.Array) -> jax.Array:
            return DIFFUSION * jnp.sum(derivative_operator**2, axis=0, keepdims=True)

        def _build_nonlinear_fun(self, derivative_operator: jax.Array) -> _Transport:
            return _Transport(problem, derivative_operator)

    stepper = Stepper(
        problem.dimension, 2.0, problem.points, dt, num_channels=len(problem.shifts), order=order
    )
    counts = np.rint(np.diff(problem.times, prepend=0) / dt).astype(int)
    shape = {"num_spatial_dims": problem.dimension}

    def leg(state: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
        state = jax.lax.fori_loop(0, count, lambda _, u: stepper.step_fourier(u), state)
        return state, exponax.ifft(state, num_points=problem.points, **shape)

    @jax.jit
    def run(start: jax.Array, counts: jax.Array) -> jax.Array:
        return jax.lax.scan(leg, exponax.fft(start, **shape), counts)[1]

    start = jnp.array(problem.starts())
    compiled, numbers = run.lower(start, counts).compile(), np.arange(len(counts))
    return lambda frames=counts.size: np.asarray(compiled(start, counts * (numbers < frames)))[
        :frames
    ]


if __name__ == "__main__":
    np.save(sys.argv[3], solver(HK1D, float(sys.argv[1]), int(sys.argv[2]))())
