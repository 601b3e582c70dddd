"""Peak memory, and what ten times the particles, cells or frames cost."""

import tempfile
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.command_rows import solving
from benchmarks.particle_rows import MESH, draw, model_of, stepper
from benchmarks.problems import CONFIGS
from benchmarks.timing import Report, in_seconds, met, peak_memory, process, race
from noisyagg_cli import load_config
from noisyagg_cli.discretisation.initial.densities import Gaussian, Uniform
from noisyagg_cli.discretisation.spectral import SpectralSystem
from noisyagg_cli.particles.forces import Forces
from noisyagg_cli.running.start import gridded_model_of
from noisyagg_cli.solvers.stepping.etdrk4 import ETDRK4


def memory(report: Report) -> None:
    million = ("solver.sde={particles: 1e6, seed: 1, dt: 0.01, bins: 256, densities: all}",)
    # The few frames already fill the buffer of unwritten ones, or most of it.
    cases = (
        ("10⁶ particles in 2D", "simulate-sde", "hk2d", million, 11, 1e9),
        ("1024² PDE", "solve-pde", "hk2d", ("grid.points=1024",), 4, 1e9),
        ("128³ PDE", "solve-pde", "hk3d", ("grid.points=128",), 1, 2e9),
    )
    table = [["peak memory", "few frames", "ten times as many"]]
    for name, command, config, settings, few, limit in cases:
        peaks = []
        for frames in (few, 10 * few):
            time = f"time={{end: {0.01 * frames}, save_every: 0.01}}"
            with tempfile.TemporaryDirectory() as folder:
                peaks.append(peak_memory(solving(command, config, folder, *settings, time)))
        cells = [f"{peak / 1e6:.0f} MB" for peak in peaks]
        table.append([name, *cells])
        print(*table[-1], f"below {limit / 1e9:g} GB: {met(max(peaks) < limit)}", sep=" | ")
    report.tables.append(table)


def _pde_step(points: int) -> Callable[[], object]:
    system = SpectralSystem(
        gridded_model_of(load_config(CONFIGS / "hk2d.yaml", {"grid.points": points}))
    )
    return partial(ETDRK4(system).step, system.start(), 0.0, 0.01, 0.01)


def _forces(method: str, particles: int, c: float = 0.25) -> Callable[[], np.ndarray]:
    model = model_of("hk2d", **{"potential.interaction.c": c})
    return partial(Forces(model, particles, method, MESH).on, 0, draw(model, Uniform(), particles))


def growth(report: Report) -> None:
    line = partial(stepper, model_of("hk1d"), Gaussian((0.0,), (0.1,)), steps=1)
    table = [["ten times the", "from", "to", "factor", "the algorithm's"]]
    with tempfile.TemporaryDirectory() as folder:

        def frames(count: int) -> Callable[[], object]:
            time = f"time={{end: {count / 100}, save_every: 0.01}}"
            return process(*solving("solve-pde", "hk2d", folder, "grid.points=128", time))

        cases = (
            ("particles, 1D hk step, from 10⁵", line(10**5), line(10**6), "12, N log N"),
            (
                "particles, 2D hk cells, from 2·10⁴",
                _forces("exact", 20_000),
                _forces("exact", 200_000),
                "32, N^1.5",
            ),
            (
                "particles, 2D mesh, from 10⁵",
                _forces("mesh", 10**5),
                _forces("mesh", 10**6),
                "10, N",
            ),
            ("cells, 2D PDE step, from 320²", _pde_step(320), _pde_step(1024), "12, n log n"),
            ("frames, whole 128² run, from 200", frames(200), frames(2000), "10, linear"),
        )
        for name, small, large, expected in cases:
            a, b = race(small, large)
            table.append([name, in_seconds(a), in_seconds(b), f"{b / a:.1f}", expected])
    report.tables.append(table)
