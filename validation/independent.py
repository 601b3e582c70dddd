"""A 1D solver that shares no code with noisyagg, to check the solutions that serve as the truth.

It takes central fluxes between cells, a direct sum for the force, and SciPy's LSODA. Two grids give
a Richardson extrapolation. It knows the built-in kernels, a quadratic well and Gaussian starts.
"""

import numpy as np
from scipy.integrate import solve_ivp

from validation.models import Settings

_KERNELS = {
    "hk": lambda r, k: np.minimum(r, k["c"]) ** 2 / 2,
    "gaussian": lambda r, k: k["strength"] * np.exp(-((r / k["length"]) ** 2) / 2),
    "laplace": lambda r, k: k["strength"] * np.exp(-r / k["length"]),
    "morse": lambda r, k: np.exp(-r) - k["G"] * k["L"] * np.exp(-r / k["L"]),
    "quadratic": lambda r, k: k["strength"] * r**2 / 2,
    "cosine": lambda r, k: (
        -sum(a * np.cos(np.pi * m * r) for m, a in enumerate(k["coefficients"], 1))
    ),
}


def _species(settings: Settings) -> dict[str, Settings]:
    shared = {"mass": 1.0, "initial": settings["initial"]}
    return {name: shared | own for name, own in settings.get("species", {"": {}}).items()}


def can_solve(settings: Settings) -> bool:
    potential, noise = settings["potential"], settings["noise"]
    return (
        settings["dimension"] == 1
        and noise["sigma"] >= 0.06
        and not ("shape" in noise or "drift" in settings or "internal" in potential)
        and all(term["type"] in _KERNELS for term in potential["interaction"])
        and (potential["external"] or {"type": "quadratic"})["type"] == "quadratic"
        and all(
            s["initial"]["type"] in ("gaussian", "mixture") for s in _species(settings).values()
        )
    )


def _solve(settings: Settings, cells: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (low, high), species = settings["grid"]["bounds"], _species(settings)
    ring, h = settings["grid"]["boundary"] == "periodic", (high - low) / cells
    edges = np.linspace(low, high, cells + 1)
    x, faces = edges[:-1] + h / 2, edges[1:] if ring else edges[1:-1]
    left, right = np.eye(cells)[: len(faces)], np.roll(np.eye(cells), -1, axis=0)[: len(faces)]
    r = np.abs(faces[:, None] - edges)
    r = np.minimum(r, high - low - r) if ring else r

    def pull(target: str, source: str) -> np.ndarray:
        terms = settings["potential"]["interaction"]
        acting = [
            k
            for k in terms
            if (k.get("target", target), k.get("source", source)) == (target, source)
        ]
        return -np.diff(sum((_KERNELS[k["type"]](r, k) for k in acting), 0 * r), axis=1)

    def start(own: Settings) -> np.ndarray:
        total, images = 0, x + (high - low) * np.arange(-ring, ring + 1)[:, None]
        for part in own["initial"].get("components", [own["initial"] | {"weight": 1}]):
            bump = np.exp(-(((images - part["center"]) / part["std"]) ** 2) / 2).sum(axis=0)
            total = total + part["weight"] * bump / bump.sum()
        return own["mass"] * total / (total.sum() * h)

    each = np.eye(len(species))
    mean, slope = np.kron(each, (left + right) / 2), np.kron(each, (right - left) / h)
    force = np.block([[pull(s, q) for q in species] for s in species])
    well = np.tile(2 * (settings["potential"]["external"] or {}).get("gamma", 0) * faces, len(each))
    diffusion = settings["noise"]["sigma"] ** 2 / 2 * slope

    def rate(time: float, rho: np.ndarray) -> np.ndarray:
        return -slope.T @ ((mean @ rho) * (force @ rho + well) + diffusion @ rho)

    def jacobian(time: float, rho: np.ndarray) -> np.ndarray:
        carried = mean * (force @ rho + well)[:, None] + (mean @ rho)[:, None] * force
        return -slope.T @ (carried + diffusion)

    first = np.concatenate([start(own) for own in species.values()])
    found = solve_ivp(
        rate, (0, times[-1]), first, "LSODA", times, jac=jacobian, rtol=1e-8, atol=1e-9
    )
    return x, found.y.T.reshape(len(times), len(species), cells)


def solve(
    settings: Settings, times: np.ndarray, cells: int = 160
) -> tuple[np.ndarray, np.ndarray, float]:
    """The points, the density (time, species, x), and the relative size of the extrapolation."""
    x, coarse = _solve(settings, cells, times)
    fine = _solve(settings, 3 * cells, times)[1][..., 1::3]
    correction = (fine - coarse) / 8
    return x, fine + correction, float((np.abs(correction).max(-1) / fine.max(-1)).max())
