"""Whole particle runs as a user would write them in Numba: a threaded pair sum, or a fused loop.

Each takes positions, a number of steps and a generator, and moves the positions in place.
"""

import numba
import numpy as np

DT = 0.01
threaded = numba.njit(parallel=True, fastmath=True)
plain = numba.njit(fastmath=True)


@plain
def _wrapped(gap: float) -> float:
    return gap - 2 * np.rint(gap / 2)


@plain
def _move(x: np.ndarray, drift: np.ndarray, sigma: float, rng: np.random.Generator) -> None:
    for i in range(len(x)):
        x[i] = _wrapped(x[i] + DT * drift[i] + sigma * DT**0.5 * rng.standard_normal())


@plain
def _compact_pull(x: np.ndarray, i: int) -> float:
    total = 0.0
    for j in range(len(x)):
        gap = _wrapped(x[i] - x[j])
        total -= np.copysign(max(0.0, 1 - abs(gap) / 0.5), gap) if gap else 0.0
    return total / len(x)


@threaded
def compact(x: np.ndarray, steps: int, sigma: float, rng: np.random.Generator) -> None:
    """Θ = −¼ max(0, 1 − r/½)², for positions (realization, particle)."""
    drift, n = np.empty(x.size), x.shape[1]
    for _ in range(steps):
        for k in numba.prange(x.size):
            drift[k] = _compact_pull(x[np.int64(k) // n], np.int64(k) % n)
        _move(x.reshape(-1), drift, sigma, rng)


@threaded
def hk(x: np.ndarray, steps: int, sigma: float, rng: np.random.Generator) -> None:
    drift = np.empty_like(x)
    for _ in range(steps):
        for i in numba.prange(len(x)):
            total = 0.0
            for j in range(len(x)):
                gap = _wrapped(x[i] - x[j])
                total -= gap if abs(gap) < 0.2 else 0.0
            drift[i] = total / len(x)
        _move(x, drift, sigma, rng)


@threaded
def disc(p: np.ndarray, steps: int, sigma: float, rng: np.random.Generator) -> None:
    """Θ = r²/2 − ln r in the free plane, for positions (axis, particle)."""
    x, y, drift = p[0], p[1], np.empty_like(p)
    for _ in range(steps):
        for i in numba.prange(len(x)):
            fx = fy = 0.0
            for j in range(len(x)):
                dx, dy = x[i] - x[j], y[i] - y[j]
                push = 1 / (dx * dx + dy * dy + 1e-300) - 1
                fx, fy = fx + push * dx, fy + push * dy
            drift[0, i], drift[1, i] = fx / len(x), fy / len(x)
        for i in range(len(x)):
            for axis in range(2):
                p[axis, i] += DT * drift[axis, i] + sigma * DT**0.5 * rng.standard_normal()


@plain
def desai_zwanzig(x: np.ndarray, steps: int, sigma: float, rng: np.random.Generator) -> None:
    for _ in range(steps):
        mean = x.mean()
        for i in range(len(x)):
            x[i] += DT * (mean - x[i] ** 3) + sigma * DT**0.5 * rng.standard_normal()


@threaded
def two_species(x: np.ndarray, steps: int, sigma: float, rng: np.random.Generator) -> None:
    """Each half has the mass 1, and feels the compact kernel with the strengths 1, ½, −½ and 1."""
    drift, half = np.empty_like(x), len(x) // 2
    for _ in range(steps):
        for i in numba.prange(len(x)):
            total = 0.0
            for q in range(2):
                strength = 1.0 if (i >= half) == q else q - 0.5
                others, own = x[q * half : (q + 1) * half], 0.0
                for j in range(half):
                    gap = _wrapped(x[i] - others[j])
                    own -= np.copysign(max(0.0, 1 - abs(gap) / 0.5), gap) if gap else 0.0
                total += strength * own
            drift[i] = total / half
        _move(x, drift, sigma, rng)


@threaded
def two_fields(x: np.ndarray, steps: int, sigma: float, rng: np.random.Generator) -> None:
    """The drift is the mean gap to those within 0.2."""
    drift = np.empty_like(x)
    for _ in range(steps):
        for i in numba.prange(len(x)):
            pull = peers = 0.0
            for j in range(len(x)):
                gap = _wrapped(x[i] - x[j])
                near = 1.0 if abs(gap) < 0.2 else 0.0
                pull, peers = pull - near * gap, peers + near
            drift[i] = pull / peers
        _move(x, drift, sigma, rng)
