"""The PDE solver against its peers, each at the cheapest setting that meets the error."""

import math
import sys
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import baselines, peer_exponax, peer_pypde
from benchmarks.problems import (
    CONFIGS,
    HK1D,
    HK2D,
    MERGING,
    TWO_SPECIES,
    Problem,
    relative_error,
    require,
)
from benchmarks.timing import Report, Row, process, race, timed
from noisyagg_cli import config_from_dict, load_config
from noisyagg_cli.discretisation.spectral import SpectralSystem
from noisyagg_cli.running.start import gridded_model_of
from noisyagg_cli.solvers.stepping.controllers import AdaptiveSteps
from noisyagg_cli.solvers.stepping.driver import Integrator, integrate

Solver = Callable[[], np.ndarray]
# By dimension. In 2D the clusters' spectra fall below 1e-10 well within that many points.
REFERENCE_POINTS = {1: 512, 2: 144}
# The steps to the first saved time that exponax may take, by problem and order.
STEP_COUNTS = {
    "hk1d": {4: (3, 4, 5, 6, 7, 8, 9, 10, 12, 16, 24), 3: (8, 12, 16, 20, 24, 32, 48)},
    "hk2d": {4: (12, 14, 15, 16, 18, 20, 24)},
    "two species": {4: (12, 14, 15, 16, 18, 20, 24)},
    "hk-merging": {4: (5, 8, 10, 12, 14, 16, 18, 20, 25), 3: (10, 14, 17, 20, 25, 33)},
}
TOLERANCES = (1e-3, 1e-4, 3e-5, 1e-5, 5e-6, 1e-6, 1e-7, 1e-8)
# In seconds: a run that is timed once only, and one that is short enough to try more settings.
_LONG, _SHORT = 5.0, 0.3


def ours(problem: Problem, tolerance: float) -> Solver:
    bundled = CONFIGS / f"{problem.name}.yaml"
    if bundled.exists():
        config = load_config(bundled, {"grid.points": problem.points})
    else:
        config = config_from_dict(problem.settings())
    gridded = gridded_model_of(config)

    def run() -> np.ndarray:
        system = SpectralSystem(gridded)
        integrator = Integrator(
            system, system.encode(problem.starts()), controller=AdaptiveSteps(tolerance)
        )
        return np.array([frame.density for frame in integrate(integrator, problem.times)])

    return run


def reference(problem: Problem) -> np.ndarray:
    """Our solution at a tight tolerance. That exponax converges to it shows in the curves."""
    return _tight_solution(replace(problem, points=REFERENCE_POINTS[problem.dimension]))


@cache
def _tight_solution(problem: Problem) -> np.ndarray:
    return ours(problem, 1e-9 if problem.dimension == 2 else 1e-10)()


@dataclass(frozen=True)
class Run:
    """A warm solver with its `setting`, and the time and the error of its run."""

    setting: Any
    solver: Solver
    seconds: float
    error: float


def measure(problem: Problem, name: str, setting: Any, solver: Solver) -> Run:
    frames = []
    if (seconds := timed(lambda: frames.append(solver()))) < _SHORT:
        seconds = race(solver, seconds=0)[0]
    error = relative_error(frames[0], reference(problem), problem.dimension)
    what = f"{problem.name} on {problem.size}, {name}, {setting}"
    print(f"  {what}: {seconds:.3g} s, error {error:.1e}", flush=True)
    return Run(setting, solver, seconds, error)


def race_against(solver: Solver, *peers: Run) -> list[float]:
    """The best time of a solver and then of each peer. A slow peer keeps that of its one run."""
    times = iter(race(solver, *(peer.solver for peer in peers if peer.seconds < _LONG)))
    return [next(times), *(next(times) if p.seconds < _LONG else p.seconds for p in peers)]


@cache
def cheapest_exponax(problem: Problem, goal: float) -> Run:
    """Exponax with the order and the step that meet the goal in the fewest stages.

    Each setting is first tried on a tenth of the run, where most fail.
    """
    counts = STEP_COUNTS[problem.name]
    early = sum(time <= problem.times[-1] / 10 for time in problem.times)
    for order, count in sorted(((o, c) for o in counts for c in counts[o]), key=math.prod):
        solver = peer_exponax.solver(problem, dt := problem.times[0] / count, order)
        if relative_error(solver(early), reference(problem), problem.dimension) <= goal:
            run = measure(problem, "exponax", (dt, order), solver)
            if run.error <= goal:
                return run
    raise RuntimeError(f"Exponax misses {goal:g} on {problem.name}, so the race would be void.")


def _plot(report: Report, problem: Problem, name: str, runs: Iterable[Run]) -> None:
    # An unstable step does not belong on the curve.
    points = [(run.seconds, run.error) for run in runs if run.error < 0.1]
    report.curves.setdefault(problem.name, {})[name] = points


def _ours(report: Report, problem: Problem, goal: float) -> Run:
    """Our run at the first tolerance that meets the goal. Short runs go on, for the curve."""
    runs = []
    for tolerance in TOLERANCES:
        runs.append(run := measure(problem, "noisyagg", tolerance, ours(problem, tolerance)))
        if run.error <= (goal / 30 if run.seconds < _SHORT else goal):
            break
    _plot(report, problem, "noisyagg", runs)
    require(min(run.error for run in runs), goal)
    return next(run for run in runs if run.error <= goal)


def _exponax(report: Report, problem: Problem, goal: float) -> Run:
    """The cheapest run of exponax. Its curve also gets about twice the step, and shorter ones."""
    best = cheapest_exponax(problem, goal)
    (dt, order), runs = best.setting, [best]
    for share in (0.5, 2, 4) if best.seconds < _SHORT else (0.5,):
        step = problem.times[0] / round(share * problem.times[0] / dt)
        solver = peer_exponax.solver(problem, step, order)
        runs.append(measure(problem, "exponax", (step, order), solver))
    _plot(report, problem, "exponax", sorted(runs, key=lambda run: run.setting, reverse=True))
    return best


def hk1d(report: Report) -> None:
    run, peer = _ours(report, HK1D, 1e-6), _exponax(report, HK1D, 1e-6)
    with tempfile.TemporaryDirectory() as folder:
        command = ("solve-pde", CONFIGS / "hk1d.yaml", "-o", folder, "--force", "--quiet")
        setting = ("--set", f"solver.pde.tolerance={run.setting}")
        script = ("benchmarks.peer_exponax", *peer.setting, Path(folder, "e.npy"))
        a, b = race(
            process(sys.executable, "-m", "noisyagg_cli", *command, *setting),
            process(sys.executable, "-m", *script),
        )
    report.add(Row("hk1d, whole process, error ≤ 1e-6", a, "an exponax script", b, 3))
    work, (a, b) = "hk1d, solver alone, error ≤ 1e-6", race_against(run.solver, peer)
    report.add(Row(work, a, "warm exponax", b, 1))

    steps = ((dt, partial(baselines.semi_implicit, HK1D, dt)) for dt in (1e-2, 2.5e-4))
    grids = ((n, peer_pypde.solver(HK1D, n, "RK23")) for n in (256, 768))
    # Either would need minutes to reach the error, so their finest runs give a lower bound.
    for name, solvers, target in (("the paper's scheme", steps, 100), ("py-pde", grids, 30)):
        _plot(report, HK1D, name, runs := [measure(HK1D, name, *pair) for pair in solvers])
        against, last = f"{name}, to an error of {runs[-1].error:.0e}", runs[-1]
        report.add(Row(work, a, against, last.seconds, target, lower_bound=last.error > 1e-6))


def _solver_alone(report: Report, problem: Problem, goal: float) -> list[float]:
    return race_against(_ours(report, problem, goal).solver, _exponax(report, problem, goal))


def hk2d(report: Report) -> None:
    a, b = _solver_alone(report, HK2D, 1e-6)
    report.add(Row("hk2d, 256², error ≤ 1e-6", a, "warm exponax", b, 2))


def species(report: Report) -> None:
    a, b = _solver_alone(report, TWO_SPECIES, 1e-6)
    report.add(Row("two species, 256², error ≤ 1e-6", a, "warm exponax, two channels", b, 2))


def merging(report: Report) -> None:
    a, b = _solver_alone(report, MERGING, 1e-5)
    report.add(Row("slow merging to t = 10⁵, error ≤ 1e-5", a, "warm exponax", b, 5))
