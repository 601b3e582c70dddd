"""Whole, warm calls of `simulate-sde`, against NumPy scripts that know their kernel's fast sum."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.particle_rows import require_same
from benchmarks.timing import Report, Row, race
from noisyagg_cli import config_from_dict, run_experiment
from noisyagg_cli.particles.forces import Forces

DT, STEPS_PER_FRAME, BINS = 0.01, 20, 128
# From positions (realization, particle) on [−π, π) to the mean of Θ′ at each.
Slopes = Callable[[np.ndarray], np.ndarray]


def _by_series(kernel: Callable[[np.ndarray], np.ndarray]) -> Slopes:
    """The sum by the kernel's modes down to 1e-11, with the powers of e^(ix) as waves."""
    modes = np.arange(1, 64)
    slope = 2j * modes * np.fft.fft(kernel(np.arange(128) * np.pi / 64), norm="forward")[modes]
    slope = slope[: np.flatnonzero(np.abs(slope) > 1e-11)[-1] + 1]

    def slopes(x: np.ndarray) -> np.ndarray:
        waves = np.empty((len(slope), x.size), complex)
        waves[0] = np.exp(1j * x[0])
        for m in range(1, len(slope)):
            np.multiply(waves[m - 1], waves[0], out=waves[m])
        return np.dot(slope * np.conj(waves.mean(axis=1)), waves).real[None]

    return slopes


def _by_sorting(rate: float, x: np.ndarray) -> np.ndarray:
    """The sum of −e^(−rate·r) over all images, by cumulative sums. It sorts x in place."""
    x.sort()
    rising, rounds = np.exp(rate * x), 1 / np.expm1(2 * np.pi * rate)
    left, right = np.cumsum(rising, axis=1), np.cumsum(1 / rising[:, ::-1], axis=1)[:, ::-1]
    left, right = left + rounds * left[:, -1:], right + rounds * right[:, :1]
    return rate / x.shape[1] * (left / rising - right * rising)


def _script(slopes: Slopes, shape: tuple[int, int], sigma: float, end: float) -> list[np.ndarray]:
    """Euler–Maruyama from a uniform start, with a histogram at each saved time."""
    rng, frames = np.random.Generator(np.random.SFC64(1)), []
    x = rng.uniform(-np.pi, np.pi, shape)
    for _ in range(round(end / DT / STEPS_PER_FRAME)):
        for _ in range(STEPS_PER_FRAME):
            move = sigma * DT**0.5 * rng.standard_normal(shape) - DT * slopes(x)
            x += move
            x -= 2 * np.pi * np.rint(x / (2 * np.pi))
        frames.append(np.histogram(x, BINS, (-np.pi, np.pi), density=True)[0])
    return frames


def _config(kernel: Any, shape: tuple[int, int], sigma: float, end: float) -> dict[str, Any]:
    return {
        "potential": {"interaction": kernel},
        "noise": {"sigma": sigma},
        "grid": {"bounds": [-np.pi, np.pi]},
        "initial": {"type": "uniform"},
        "time": {"end": end, "save_every": DT * STEPS_PER_FRAME},
        "solver": {"sde": {"realizations": shape[0], "particles": shape[1], "seed": 1}},
    }


def _call(config: dict[str, Any]) -> Callable[[], object]:
    return partial(run_experiment, "simulate-sde", config, output=False)


def _against_script(work: str, kernel: Any, slopes: Slopes, *run: Any) -> Row:
    """`run` holds the shape of the ensemble, σ and the last time."""
    config, shape = _config(kernel, *run), run[0]
    x = np.sort(np.random.default_rng(0).uniform(-np.pi, np.pi, shape))
    forces = Forces(config_from_dict(config).model, shape[1], "exact")
    require_same(forces.on(0, x[..., None]), slopes(x), 1e-8)
    ours, theirs = race(_call(config), partial(_script, slopes, *run))
    return Row(work, ours, "a NumPy script", theirs, 1, at_most=True)


def rotors(report: Report) -> None:
    kernels = {
        "a phase lag": ("-cos(x + 0.5)", lambda x: -np.cos(x + 0.5)),
        "a von Mises kernel": ("-0.4*exp(cos(r))", lambda x: -0.4 * np.exp(np.cos(x))),
    }
    for name, (text, kernel) in kernels.items():
        work, term = (
            f"4,000 rotors with {name}, 3,000 steps",
            {"type": "expression", "formula": text},
        )
        report.add(_against_script(work, term, _by_series(kernel), (1, 4000), 0.5, 30))


def images(report: Report) -> None:
    def laplace(which: str) -> dict[str, Any]:
        return {"type": "laplace", "strength": -1, "length": np.pi / 10, "images": which}

    work, run = "1D laplace with all images, 10 × 1,000, 1,000 steps", ((10, 1000), 0.2, 10)
    report.add(_against_script(work, laplace("all"), partial(_by_sorting, 10 / np.pi), *run))
    in_2d = "2D laplace with all images, N = 4,000, 20 steps"
    for name, dimension, size in ((work, 1, run), (in_2d, 2, ((1, 4000), 0.2, 0.2))):
        configs = (_config(laplace(which), *size) for which in ("all", "nearest"))
        ours, theirs = race(*(_call(config | {"dimension": dimension}) for config in configs))
        report.add(Row(name, ours, "the nearest image", theirs, 1, at_most=True))
