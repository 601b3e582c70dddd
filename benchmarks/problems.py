"""The benchmark problems, in plain NumPy for the peers and as configs for noisyagg."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

CONFIGS = Path(__file__).resolve().parents[1] / "configs"
DIFFUSION = 0.05**2 / 2


@dataclass(frozen=True)
class Problem:
    """The HK model on the periodic box [−1, 1]ᵈ, from Gaussians (weight, centre, std).

    Species s feels species q by `coupling[s][q]` times the kernel, and starts at `shifts[s]`.
    """

    name: str
    dimension: int
    points: int
    c: float
    bumps: tuple[tuple[float, float, float], ...]
    times: tuple[float, ...]
    coupling: tuple[tuple[float, ...], ...] = ((1.0,),)
    shifts: tuple[float, ...] = (0.0,)

    @property
    def size(self) -> str:
        return f"{self.points} points" if self.dimension == 1 else f"{self.points}²"

    def starts(self) -> np.ndarray:
        x = np.linspace(-1, 1, self.points, endpoint=False)
        return np.array([self.start(x - shift) for shift in self.shifts])

    def settings(self) -> dict:
        """The model as a config, with a start of no importance."""
        names = [f"s{number}" for number in range(len(self.shifts))]
        terms = [
            {"type": "expression", "formula": f"{a}*min(r, {self.c})^2/2", "target": s, "source": q}
            for s, row in zip(names, self.coupling, strict=True)
            for q, a in zip(names, row, strict=True)
        ]
        return {
            "dimension": self.dimension,
            "species": names,
            "potential": {"interaction": terms},
            "noise": {"sigma": (2 * DIFFUSION) ** 0.5},
            "grid": {"bounds": [-1, 1], "points": self.points},
        }

    def start(self, x: np.ndarray | None = None) -> np.ndarray:
        x = np.linspace(-1, 1, self.points, endpoint=False) if x is None else x
        total = 0
        for weight, centre, std in self.bumps:
            line = np.exp(-0.5 * ((x - centre) / std) ** 2) / (std * np.sqrt(2 * np.pi))
            total = total + weight * (line if self.dimension == 1 else np.outer(line, line))
        return total

    def transform(self, points: int | None = None) -> np.ndarray:
        """Θ̂ in closed form, laid out like a real FFT. Θ̂(0) does not matter to the force."""
        n, c = points or self.points, self.c
        k = 2 * np.pi * np.fft.rfftfreq(n, 2 / n)
        if self.dimension == 2:
            k = np.hypot(2 * np.pi * np.fft.fftfreq(n, 2 / n)[:, None], k)
        k = np.where(k == 0, 1.0, k)
        if self.dimension == 1:
            return 2 * (k * c * np.cos(k * c) - np.sin(k * c)) / k**3
        from scipy.special import jv

        return -2 * np.pi * c**2 * jv(2, k * c) / k**2


HK1D = Problem("hk1d", 1, 512, 0.2, ((1, 0, 0.1),), tuple(0.5 * i for i in range(1, 101)))
HK2D = Problem("hk2d", 2, 256, 0.25, ((1, 0, 0.1),), tuple(1.0 * i for i in range(1, 51)))
TWO_SPECIES = Problem(
    "two species", 2, 256, 0.25, HK2D.bumps, HK2D.times[:20], ((1, -0.3), (0.2, 0.8)), (-0.15, 0.15)
)
MERGING = Problem(
    "hk-merging", 1, 512, 0.2, ((0.55, -0.4, 0.05), (0.45, 0.4, 0.05)), (1e1, 1e2, 1e3, 1e4, 1e5)
)


def _resampled(frames: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The trigonometric interpolant of periodic frames, on a grid of another shape."""
    from scipy.signal import resample

    for axis in range(-len(shape), 0):
        if frames.shape[axis] != shape[axis]:
            frames = resample(frames, shape[axis], axis=axis)
    return frames


def _errors_and_peaks(frames: np.ndarray, exact: np.ndarray, dimension: int) -> np.ndarray:
    axes = tuple(range(-dimension, 0))
    frames = _resampled(frames, exact.shape[-dimension:]).reshape(exact.shape)
    errors = np.nan_to_num(np.abs(frames - exact).max(axes), nan=np.inf)
    return np.array([errors, exact.max(axes)])


def frame_error(frames: np.ndarray, exact: np.ndarray, dimension: int) -> float:
    """The largest error of any frame and species relative to its peak, as in `accuracy`."""
    errors, peaks = _errors_and_peaks(frames, exact, dimension)
    return float((errors / peaks).max())


def relative_error(frames: np.ndarray, exact: np.ndarray, dimension: int) -> float:
    """The largest error of the first frames of a run, relative to the highest peak of all."""
    errors, _ = _errors_and_peaks(frames, exact[: len(frames)], dimension)
    return float(errors.max() / exact.max())


def require(error: float, goal: float) -> None:
    if not error <= goal:
        raise RuntimeError(f"The error is {error:.1e}, so the race to {goal:g} would be void.")
