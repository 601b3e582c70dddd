"""Short NumPy and SciPy scripts, each for one periodic model. They return the saved densities."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, linalg, special
from scipy.integrate import solve_ivp


def _formula(text: str, **more: Any) -> dict[str, Any]:
    return {"type": "expression", "formula": text, **more}


@dataclass(frozen=True)
class Ring:
    """A Gaussian kernel of length 0.2 on [−1, 1), with the internal energy `pressure` ρ²."""

    strength: float
    sigma: float
    pressure: float = 0.0

    def config(self) -> dict[str, Any]:
        kernel = {"type": "gaussian", "strength": self.strength, "length": 0.2}
        internal = {"internal": {"formula": f"{self.pressure}*rho^2"}} if self.pressure else {}
        return {
            "potential": {"interaction": kernel, **internal},
            "noise": {"sigma": self.sigma},
            "grid": {"bounds": [-1, 1]},
            "initial": _formula("exp(-x^2/0.08)"),
            "time": {"end": 10},
        }

    def script(self, points: int, tolerance: float) -> np.ndarray:
        """Fourier collocation with dense matrices, and LSODA with the exact Jacobian."""
        h = 2 / points
        x, ik = -1 + h * np.arange(points), 2j * np.pi * fft.rfftfreq(points, h)
        kernel = self.strength * np.exp(-0.5 * ((1 - np.abs(x)) / 0.2) ** 2)
        potential = h * fft.rfft(kernel).real + 2 * self.pressure
        symbols = np.array([ik, ik * potential, 0.5 * self.sigma**2 * ik**2])
        derivative, force, diffusion = map(linalg.circulant, fft.irfft(symbols, points))

        def rate(_: float, rho: np.ndarray) -> np.ndarray:
            return diffusion @ rho + derivative @ (rho * (force @ rho))

        def jacobian(_: float, rho: np.ndarray) -> np.ndarray:
            return diffusion + derivative * (force @ rho) + (derivative * rho) @ force

        bump, times = np.exp(-x * x / 0.08), np.linspace(0, 10, 81)[1:]
        options = {"jac": jacobian, "rtol": tolerance, "atol": tolerance}
        return solve_ivp(rate, (0, 10), bump / (h * bump.sum()), "LSODA", times, **options).y.T


@dataclass(frozen=True)
class Adhesion:
    """Two species on a periodic square, whose velocities crowding slows by 1 − ρ.

    Each sticks to its own kind within the first of `reaches`. Within the second, u chases v.
    """

    own: float = -2000
    cross: float = 1000
    side: float = 2.5
    reaches: tuple[float, float] = (0.75, 1.0)

    def config(self) -> dict[str, Any]:
        def species(name: str, other: str, cross: float, ripple: str) -> dict[str, Any]:
            pulls = (f"{self.own}*near_{name}_{axis} + {cross}*far_{other}_{axis}" for axis in "xy")
            return {
                "drift": [f"-(1 - rho)*({pull})" for pull in pulls],
                "initial": _formula(f"1 + 0.1*({ripple})"),
            }

        ripples = "cos(q*(2*x + y)) + sin(3*q*y + 1) + sin(3*q*x)", "cos(q*(3*x - y) + 2)"
        return {
            "dimension": 2,
            "parameters": {"q": 2 * np.pi / self.side},
            "mass": self.side**2 / 4,
            "species": {
                "u": species("u", "v", -self.cross, ripples[0]),
                "v": species("v", "u", self.cross, ripples[1]),
            },
            "mean_fields": {
                f"{kind}_{source}": _formula(f"min(r, {reach})/(pi*{reach}^2)", source=source)
                for kind, reach in zip(("near", "far"), self.reaches, strict=True)
                for source in "uv"
            },
            "noise": {"sigma": 2**0.5},
            "grid": {"bounds": [0, self.side]},
            "time": {"end": 0.5, "save_every": 0.05},
        }

    def script(self, points: int, dt: float) -> np.ndarray:
        """A Fourier method with the fixed step of ETDRK4 (Cox and Matthews, 2002)."""
        shape, h = (points, points), self.side / points
        kx, ky = 2 * np.pi * fft.fftfreq(points, h)[:, None], 2 * np.pi * fft.rfftfreq(points, h)
        k_squared, gradient = kx**2 + ky**2, 1j * np.array(np.broadcast_arrays(kx, ky))[:, None]
        near, far = (_cone_transform(np.sqrt(k_squared), reach) for reach in self.reaches)
        own, cross = self.own * near, self.cross * np.array([-far, far])

        def transport(c: np.ndarray) -> np.ndarray:
            slopes = gradient * (own * c + cross * c[::-1])
            fields = fft.irfft2(np.concatenate([c[None], slopes]), shape)
            fluxes = fft.rfft2(fields[0] * (1 - fields[0].sum(axis=0)) * fields[1:])
            return gradient[0] * fluxes[0] + gradient[1] * fluxes[1]

        decay, half_decay = np.exp(-dt * k_squared), np.exp(-0.5 * dt * k_squared)
        half_weight = 0.5 * dt * special.exprel(-0.5 * dt * k_squared)
        phi1, phi2, phi3 = dt * _phi(-dt * k_squared)
        first, middle, last = phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2

        def step(c: np.ndarray) -> np.ndarray:
            halfway, at_start = half_decay * c, transport(c)
            a = halfway + half_weight * at_start
            at_a = transport(a)
            at_b = transport(halfway + half_weight * at_a)
            at_end = transport(half_decay * a + half_weight * (2 * at_b - at_start))
            return decay * c + first * at_start + middle * (at_a + at_b) + last * at_end

        x, y = 2 * np.pi / points * np.indices(shape)
        ripples = np.cos(2 * x + y) + np.sin(3 * y + 1) + np.sin(3 * x), np.cos(3 * x - y + 2)
        state, frames = fft.rfft2((1 + 0.1 * np.array(ripples)) / 4), []
        while len(frames) < 10:
            for _ in range(round(0.05 / dt)):
                state = step(state)
            frames.append(fft.irfft2(state, shape))
        return np.array(frames)


def _cone_transform(k: np.ndarray, reach: float) -> np.ndarray:
    """The 2D Fourier transform of min(r − reach, 0)/(π reach²), by Gauss–Legendre quadrature."""
    distinct, places = np.unique(k, return_inverse=True)
    s, weights = special.roots_sh_legendre(200)
    values = special.j0(np.outer(distinct, reach * s)) @ (2 * reach * (s - 1) * s * weights)
    return values[places].reshape(k.shape)


def _phi(z: np.ndarray) -> np.ndarray:
    """φ₁, φ₂ and φ₃ of real z, as means over a half circle (Kassam and Trefethen, 2005)."""
    w = z[..., None] + np.exp(1j * np.pi * np.arange(0.5, 16) / 16)
    phi1 = (np.exp(w) - 1) / w
    phi2 = (phi1 - 1) / w
    return np.array([phi1, phi2, (phi2 - 0.5) / w]).real.mean(axis=-1)
