"""What a user would write: the paper's scheme in NumPy, and a pair sum in Numba."""

import numba
import numpy as np

from benchmarks.problems import DIFFUSION, Problem


def semi_implicit(problem: Problem, dt: float) -> np.ndarray:
    k = 2 * np.pi * np.fft.rfftfreq(problem.points, 2 / problem.points)
    fields = np.stack([np.ones_like(k), 1j * k * problem.transform()])
    push, damping = 1j * k * dt, 1 / (1 + dt * DIFFUSION * k**2)
    state, frames = np.fft.rfft(problem.start()), []
    for interval in np.diff(problem.times, prepend=0):
        for _ in range(round(interval / dt)):
            density, force = np.fft.irfft(fields * state)
            state = (state + push * np.fft.rfft(density * force)) * damping
        frames.append(np.fft.irfft(state))
    return np.array(frames)


@numba.njit(parallel=True, fastmath=True)
def hk_line(x: np.ndarray, c: float) -> np.ndarray:
    out = np.empty_like(x)
    for i in numba.prange(len(x)):
        total = 0.0
        for j in range(len(x)):
            gap = x[i] - x[j]
            gap -= 2 * np.rint(gap / 2)
            total += gap if abs(gap) < c else 0.0
        out[i] = total / len(x)
    return out


@numba.njit(parallel=True, fastmath=True)
def morse_line(x: np.ndarray, strength: float, length: float) -> np.ndarray:
    out = np.empty_like(x)
    for i in numba.prange(len(x)):
        total = 0.0
        for j in range(len(x)):
            r = abs(x[i] - x[j])
            total += np.sign(x[i] - x[j]) * (strength * np.exp(-r / length) - np.exp(-r))
        out[i] = total / len(x)
    return out


@numba.njit(parallel=True, fastmath=True)
def plane(x: np.ndarray, y: np.ndarray, c: float, gaussian: bool) -> np.ndarray:
    """The hk force, or that of −e^(−r²/2c²), on the periodic square."""
    out = np.empty((len(x), 2))
    for i in numba.prange(len(x)):
        fx = fy = 0.0
        if gaussian:
            for j in range(len(x)):
                dx, dy = x[i] - x[j], y[i] - y[j]
                dx, dy = dx - 2 * np.rint(dx / 2), dy - 2 * np.rint(dy / 2)
                weight = np.exp(-(dx * dx + dy * dy) / (2 * c * c)) / (c * c)
                fx, fy = fx + weight * dx, fy + weight * dy
        else:
            for j in range(len(x)):
                dx, dy = x[i] - x[j], y[i] - y[j]
                dx, dy = dx - 2 * np.rint(dx / 2), dy - 2 * np.rint(dy / 2)
                near = dx * dx + dy * dy < c * c
                fx += dx if near else 0.0
                fy += dy if near else 0.0
        out[i, 0], out[i, 1] = fx / len(x), fy / len(x)
    return out
