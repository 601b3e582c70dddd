"""Particle steps and forces against pair sums."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks import baselines
from benchmarks.problems import CONFIGS
from benchmarks.timing import Report, Row, race
from noisyagg_cli import load_config
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.initial.densities import Gaussian, InitialDensity, Uniform
from noisyagg_cli.model.model import Model
from noisyagg_cli.particles.dynamics import Measurements
from noisyagg_cli.particles.ensemble import Ensemble
from noisyagg_cli.particles.forces import Forces, choose_forces
from noisyagg_cli.particles.particle_system import ParticleSystem

MESH = (256, 256)
CLUSTER = Gaussian((0.0, 0.0), (0.1, 0.1))


def model_of(name: str, **settings: object) -> Model:
    return load_config(CONFIGS / f"{name}.yaml", settings).model


def ensemble_of(model: Model, start: InitialDensity, particles: int) -> Ensemble:
    grid = Grid.on(model.box, MESH[: model.box.dimension])
    system = ParticleSystem(Forces(model, particles, "exact"), "euler-maruyama", Measurements())
    return Ensemble.draw(system, GriddedModel(model, grid, (start,)), 1, seed=1)


def draw(model: Model, start: InitialDensity, particles: int) -> np.ndarray:
    return ensemble_of(model, start, particles).state


def stepper(model: Model, start: InitialDensity, particles: int, steps: int) -> Callable[[], None]:
    ensemble = ensemble_of(model, start, particles)
    return lambda: ensemble.advance(0.01, ensemble.time + 0.01 * steps)


def require_same(ours: np.ndarray, theirs: np.ndarray, tolerance: float = 1e-10) -> None:
    error = np.linalg.norm(ours.ravel() - theirs.ravel()) / np.linalg.norm(theirs)
    if not error <= tolerance:
        raise RuntimeError(f"The forces differ by {error:.1e}, so the race would be void.")


def line(report: Report) -> None:
    cases = {
        "hk": (model_of("hk1d"), Gaussian((0.0,), (0.1,)), baselines.hk_line, (0.2,)),
        "morse": (model_of("morse-steady"), Uniform(((-1, 1),)), baselines.morse_line, (0.4, 4.0)),
    }
    for name, (model, start, pair_sum, parameters) in cases.items():
        x = draw(model, start, 2000)
        pairs = partial(pair_sum, x.ravel(), *parameters)
        require_same(Forces(model, 2000, "exact").on(0, x), pairs())
        ours = race(stepper(model, start, 2000, 50), seconds=2)[0] / 50
        report.add(
            Row(f"1D {name}, N = 2000, a whole step", ours, "Numba pair sum", race(pairs)[0], 5)
        )

    model, start = cases["hk"][:2]
    normals = partial(np.random.default_rng(0).standard_normal, 10**6)
    ours, theirs = race(stepper(model, start, 10**6, 1), normals)
    report.add(Row("1D hk, N = 10⁶, a whole step", ours, "its normals", theirs, 8, at_most=True))


def plane(report: Report) -> None:
    from benchmarks.peer_keops import hk_forces

    model = model_of("hk2d")
    exact = partial(Forces(model, 20_000, "exact").on, 0)
    for name, start in (("clustered", CLUSTER), ("uniform", Uniform())):
        x = draw(model, start, 20_000)
        keops, pairs = (
            partial(hk_forces, x[0], 0.25),
            partial(baselines.plane, *x[0].T.copy(), 0.25, False),
        )
        require_same(exact(x), keops())
        require_same(exact(x), pairs())
        work, ours = f"2D hk, N = 20,000, exact, {name}", race(partial(exact, x))[0]
        report.add(Row(work, ours, "KeOps", race(keops)[0], 10))
        if name == "uniform":
            report.add(Row(work, ours, "Numba pair sum", race(pairs)[0], 5))


def mesh(report: Report) -> None:
    gaussian = {"potential.interaction": {"type": "gaussian", "strength": -1, "length": 0.25}}
    for name, settings, count in (("hk", {}, 100_000), ("gaussian", gaussian, 50_000)):
        model = model_of("hk2d", **settings)
        x = draw(model, CLUSTER, count)
        forces = partial(choose_forces(model, x, "mesh", MESH, 0.01, refine=True).on, 0)
        baselines.plane(*x[0, :2].T.copy(), 0.25, False)  # compiles it
        # The pair sum takes so long that it runs only once.
        began, expected = time.perf_counter(), baselines.plane(*x[0].T.copy(), 0.25, name != "hk")
        theirs = time.perf_counter() - began
        require_same(forces(x), expected, 0.01)
        work = f"2D {name}, N = {count:,}, mesh, force error ≤ 1%"
        report.add(Row(work, race(partial(forces, x))[0], "Numba pair sum", theirs, 100))
