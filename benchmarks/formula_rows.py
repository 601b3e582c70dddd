"""Whole steps on a user's own model, against the loop that the user would otherwise write."""

import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from benchmarks import user_loops
from benchmarks.command_rows import solving
from benchmarks.timing import Report, Row, in_seconds, process, race, timed
from noisyagg_cli import config_from_dict
from noisyagg_cli.particles.coupled_path import CoupledPath
from noisyagg_cli.particles.dynamics import Measurements
from noisyagg_cli.particles.ensemble import Ensemble
from noisyagg_cli.particles.forces import Forces
from noisyagg_cli.particles.particle_system import ParticleSystem
from noisyagg_cli.running.start import gridded_model_of
from noisyagg_cli.threads import available_cores

DT = user_loops.DT
RING = {"grid": {"bounds": [-1, 1]}, "initial": {"type": "gaussian", "std": 0.1}}
FREE = {
    "grid": {"bounds": [-4, 4], "boundary": "free"},
    "initial": {"type": "gaussian", "std": 0.5},
}


def _formula(text: str, **more: Any) -> dict[str, Any]:
    return {"type": "expression", "formula": text, **more}


def _compact(strength: float = 1.0, **more: Any) -> dict[str, Any]:
    return _formula(f"{-0.25 * strength}*max(0, 1 - r/0.5)^2", **more)


def _with(interaction: Any, box: dict[str, Any] = RING, **potential: Any) -> dict[str, Any]:
    return box | {"potential": {"interaction": interaction, **potential}}


HK = {"type": "hk", "c": 0.2}
DISC = _with(_formula("r^2/2 - log(r)"), FREE) | {"dimension": 2}
WELLS = _with({"type": "quadratic"}, FREE, external={"type": "double-well"})
SPECIES = {"species": ["a", "b"]} | _with(
    [
        _compact(between=["a", "a"]),
        _compact(between=["b", "b"]),
        _compact(0.5, target="a", source="b"),
        _compact(-0.5, target="b", source="a"),
    ]
)
FIELDS = RING | {
    "mean_fields": {"pull": HK, "peers": _formula("r < 0.2")},
    "drift": "-pull_x/peers",
}

# The work, its model, σ, the realizations and the particles, the user's loop, and the target.
CASES = [
    ("1D compact formula, N = 200", _with(_compact()), 0.2, 1, 200, user_loops.compact, 1),
    ("1D compact formula, N = 2000", _with(_compact()), 0.2, 1, 2000, user_loops.compact, 1),
    ("1D compact formula, 100 × 200", _with(_compact()), 0.2, 100, 200, user_loops.compact, 1),
    ("2D `r^2/2 - log(r)`, N = 2000", DISC, 0.2, 1, 2000, user_loops.disc, 1),
    ("Desai–Zwanzig, N = 100", WELLS, 0.8, 1, 100, user_loops.desai_zwanzig, 0.5),
    ("1D hk, N = 200", _with(HK), 0.05, 1, 200, user_loops.hk, 3),
    ("two species, N = 2000", SPECIES, 0.2, 1, 2000, user_loops.two_species, 1),
    ("a drift with two mean fields, N = 2000", FIELDS, 0.05, 1, 2000, user_loops.two_fields, 1),
]


def _ensemble(model: dict[str, Any], sigma: float, realizations: int, particles: int) -> Ensemble:
    """As `simulate-sde` sets it up, with the coupled path that measures its bias."""
    gridded = gridded_model_of(config_from_dict(model | {"noise": {"sigma": sigma}}))
    system = ParticleSystem(
        Forces(gridded.model, particles, "exact"), "euler-maruyama", Measurements()
    )
    ensemble = Ensemble.draw(system, gridded, realizations, seed=1)
    wavenumbers = system.max_wavenumbers(gridded.grid.spacing, DT)
    ensemble.coupled = CoupledPath(system, realizations, wavenumbers)
    return ensemble


def _stepper(ensemble: Ensemble, steps: int) -> Callable[[], None]:
    return lambda: ensemble.advance(DT, ensemble.time + DT * steps)


def _as_the_user_has_it(positions: np.ndarray, loop: object) -> np.ndarray:
    if loop is user_loops.compact:
        return positions[..., 0].copy()
    return positions[0].T.copy() if loop is user_loops.disc else positions.ravel().copy()


def _require_the_same_drift(ensemble: Ensemble, loop: Callable[..., None]) -> None:
    start, moved = ensemble.state, _as_the_user_has_it(ensemble.state, loop)
    loop(moved, 1, 0.0, np.random.default_rng(0))
    ours = start.copy()
    ensemble.dynamics.advance(ours, np.array([[0, DT]]), 0 * start[None], ensemble.status.copy())
    moves = moved - _as_the_user_has_it(start, loop)
    # Close pairs of a singular kernel are tamed in ours alone.
    if not np.median(np.abs((_as_the_user_has_it(ours, loop) - moved) / moves)) < 0.02:
        raise RuntimeError("The drifts differ, so the race would be void.")


def formulas(report: Report) -> None:
    rng = np.random.Generator(np.random.SFC64(0))
    for work, model, sigma, realizations, particles, loop, target in CASES:
        ensemble = _ensemble(model, sigma, realizations, particles)
        _require_the_same_drift(ensemble, loop)
        ensemble.advance(
            DT, 5.0
        )  # past the coupled path's first windows, and into the steady state
        steps = max(round(0.1 / ensemble.seconds_per_step), 10)
        theirs = partial(loop, _as_the_user_has_it(ensemble.state, loop), steps, sigma, rng)
        ours, other = (
            t / steps for t in race(_stepper(ensemble, steps), theirs, seconds=3, rest=0.05)
        )
        report.add(Row(f"{work}, a whole step", ours, "a Numba loop", other, target))

    cores = available_cores()
    generators = [np.random.Generator(np.random.SFC64(seed)) for seed in range(cores)]

    def draw(own: np.random.Generator) -> None:
        for _ in range(100):
            own.standard_normal(100_000 // cores)

    with ThreadPoolExecutor(cores) as pool:
        ensemble = _ensemble(WELLS, 0.8, 1000, 100)
        ours, theirs = race(_stepper(ensemble, 100), lambda: list(pool.map(draw, generators)))
    work, against = "Desai–Zwanzig, 1000 × 100, a whole step", "its normals on every core"
    report.add(Row(work, ours / 100, against, theirs / 100, 2, at_most=True))


def compiling(report: Report) -> None:
    """A short run, with an empty cache and with a full one."""
    table = [["ten steps, whole process", "first run", "later runs"]]
    cases = {
        "a formula": ("formula",),
        "1D hk": ("hk1d",),
        "1D morse": ("morse-steady",),
        "2D hk, N = 20,000": ("hk2d", "solver.sde={particles: 20000, seed: 1}"),
    }
    for name, (config, *settings) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            command = solving(
                "simulate-sde", config, folder, *settings, "time={end: 0.1, save_at: []}"
            )
            run = process("env", f"NUMBA_CACHE_DIR={folder}{os.sep}cache", *command)
            table.append([name, in_seconds(timed(run)), in_seconds(race(run, seconds=0)[0])])
    report.tables.append(table)
