"""The PDE solver against its peers, each at the cheapest setting that meets the error."""

import sys
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks import baselines, peer_exponax, peer_pypde
from benchmarks.problems import CONFIGS, HK1D, HK2D, MERGING, TWO_SPECIES, Problem, relative_error
from benchmarks.timing import Report, Row, process, race, timed
from noisyagg_cli import config_from_dict, load_config
from noisyagg_cli.discretisation.spectral import SpectralSystem
from noisyagg_cli.running.start import gridded_model_of
from noisyagg_cli.solvers.stepping.controllers import AdaptiveSteps
from noisyagg_cli.solvers.stepping.driver import Integrator, integrate

Solver = Callable[[], np.ndarray]
# By dimension. The clusters' spectra fall below 1e-10 within 128 points.
REFERENCE_POINTS = {1: 512, 2: 144}
# The smallest 2D grid that meets 1e-6, on which a search for the step is cheap.
SMALL_GRID = 96
# The steps to the first saved time that exponax may take, by problem and order.
STEP_COUNTS = {
    "hk1d": {4: (3, 4, 5, 6, 7, 8, 9, 10, 12, 16, 24), 3: (8, 12, 16, 20, 24, 32, 48)},
    "hk2d": {4: (12, 14, 15, 16, 18, 20, 24)},
}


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


def error_of(frames: np.ndarray, problem: Problem) -> float:
    return relative_error(frames, reference(problem), problem.dimension)


@dataclass(frozen=True)
class Exponax:
    """One setting of exponax, compiled, and what one run of it gave."""

    problem: Problem
    dt: float
    order: int
    solver: Solver
    seconds: float
    error: float


@cache
def run_exponax(problem: Problem, order: int, count: int) -> Exponax:
    """Run exponax with `count` steps to the first saved time."""
    dt, frames = problem.times[0] / count, []
    solver = peer_exponax.solver(problem, dt, order)
    seconds = timed(lambda: frames.append(solver()))
    if seconds < 0.3:
        seconds = race(solver, seconds=0)[0]
    error = error_of(frames[0], problem)
    setting = f"{problem.size}, order {order}, dt = {dt:.3g}"
    print(f"  {problem.name}, exponax, {setting}: {seconds:.3g} s, error {error:.1e}", flush=True)
    return Exponax(problem, dt, order, solver, seconds, error)


def _fewest_steps(problem: Problem, order: int, goal: float) -> int | None:
    """The first of the listed step counts with which exponax meets the goal."""
    counts = STEP_COUNTS[problem.name][order]
    if problem.dimension == 2 and problem.points > SMALL_GRID:
        # A step that is too long for a small grid is too long for a large one.
        least = _fewest_steps(replace(problem, points=SMALL_GRID), order, goal) or 0
        counts = tuple(count for count in counts if count >= least)
    last_error = np.inf
    for count in counts:
        error = run_exponax(problem, order, count).error
        if error <= goal:
            return count
        if 0.95 * last_error < error < 100 * goal:  # the error is now the grid's
            break
        last_error = error
    return None


def cheapest_exponax(problem: Problem, goal: float) -> Exponax | None:
    """The fastest of exponax's orders, each with the fewest steps that meet the goal."""
    counts = {order: _fewest_steps(problem, order, goal) for order in STEP_COUNTS[problem.name]}
    runs = [run_exponax(problem, order, count) for order, count in counts.items() if count]
    return min(runs, key=lambda run: run.seconds, default=None)


def cheapest(
    report: Report,
    problem: Problem,
    name: str,
    solvers: Iterable[tuple[object, Solver]],
    goal: float,
) -> tuple[object, Solver, float]:
    """The first setting that meets the goal, or else the last. All go on the curve."""
    curve, chosen = report.curves.setdefault(problem.name, {}).setdefault(name, []), None
    for setting, solver in solvers:
        frames: list[np.ndarray] = []
        seconds = timed(lambda: frames.append(solver()))  # noqa: B023
        if seconds < 15:  # the first call may have compiled
            seconds = min(timed(solver) for _ in range(5 if seconds < 1 else 1))
        error = error_of(frames[0], problem)
        print(
            f"  {problem.name}, {name}, {setting}: {seconds:.3g} s, error {error:.1e}", flush=True
        )
        if error < 0.1:  # an unstable step does not belong on the curve
            curve.append((seconds, error))
        if error <= goal:
            chosen = chosen or (setting, solver, seconds)
            if seconds > 2 or error < goal / 30:
                break
    return chosen or (setting, solver, seconds)


def _ours(report: Report, problem: Problem, goal: float) -> tuple[object, Solver, float]:
    solvers = ((t, ours(problem, t)) for t in (1e-3, 1e-4, 3e-5, 1e-5, 5e-6, 1e-6, 1e-7, 1e-8))
    return cheapest(report, problem, "noisyagg", solvers, goal)


def _exponax(
    report: Report, problem: Problem, goal: float, counts: dict[int, Iterable[int]]
) -> tuple[object, Solver, float]:
    """The best of its orders, each with the fewest steps to the first saved time."""
    found = []
    for order, steps in counts.items():
        settings = ((problem.times[0] / count, order) for count in steps)
        solvers = ((setting, peer_exponax.solver(problem, *setting)) for setting in settings)
        name = f"exponax, order {order}"
        best = cheapest(report, problem, name, solvers, goal)
        if any(error <= goal for _, error in report.curves[problem.name][name]):
            found.append(best)
    return min(found, key=lambda best: best[2])


def hk1d(report: Report) -> None:
    tolerance, solver, _ = _ours(report, HK1D, 1e-6)
    counts = {4: (3, 4, 5, 6, 7, 8, 9, 10, 12, 16, 24), 3: (8, 12, 16, 20, 24, 32, 48)}
    (dt, order), peer, _ = _exponax(report, HK1D, 1e-6, counts)
    with tempfile.TemporaryDirectory() as folder:
        command = ("solve-pde", CONFIGS / "hk1d.yaml", "-o", folder, "--force", "--quiet")
        setting = ("--set", f"solver.pde.tolerance={tolerance}")
        script = (sys.executable, "-m", "benchmarks.peer_exponax", dt, order, Path(folder, "e.npy"))
        a, b = race(
            process(sys.executable, "-m", "noisyagg_cli", *command, *setting), process(*script)
        )
    report.add(Row("hk1d, whole process, error ≤ 1e-6", a, "an exponax script", b, 3))

    work = "hk1d, solver alone, error ≤ 1e-6"
    a, b = race(solver, peer)
    report.add(Row(work, a, "warm exponax", b, 1))
    steps = ((dt, partial(baselines.semi_implicit, HK1D, dt)) for dt in (1e-2, 1e-3, 1e-4, 2.5e-5))
    grids = ((n, peer_pypde.solver(HK1D, n, "RK23")) for n in (512, 1024, 2048))
    # Neither reaches the error in minutes, so their finest runs give a lower bound on the ratio.
    for name, solvers, target in (("the paper's scheme", steps, 100), ("py-pde", grids, 30)):
        seconds = cheapest(report, HK1D, name, solvers, 1e-6)[2]
        reached = report.curves["hk1d"][name][-1][1]
        against = f"{name}, to an error of {reached:.0e}"
        report.add(Row(work, a, against, seconds, target, lower_bound=reached > 1e-6))


def hk2d(report: Report) -> None:
    solver = _ours(report, HK2D, 1e-6)[1]
    peer = _exponax(report, HK2D, 1e-6, {4: (8, 12, 14, 15, 16, 18, 20, 24)})[1]
    a, b = race(solver, peer)
    report.add(Row("hk2d, 256², error ≤ 1e-6", a, "warm exponax", b, 2))


def species(report: Report) -> None:
    solver = _ours(report, TWO_SPECIES, 1e-6)[1]
    peer = _exponax(report, TWO_SPECIES, 1e-6, {4: (12, 14, 15, 16, 18, 20, 24)})[1]
    a, b = race(solver, peer)
    report.add(Row("two species, 256², error ≤ 1e-6", a, "warm exponax, two channels", b, 2))


def merging(report: Report) -> None:
    solver = _ours(report, MERGING, 1e-5)[1]
    seconds = _exponax(
        report, MERGING, 1e-5, {4: (5, 8, 10, 12, 14, 16, 18, 20, 25), 3: (10, 14, 17, 20, 25, 33)}
    )[2]
    report.add(
        Row("slow merging to t = 10⁵, error ≤ 1e-5", race(solver)[0], "warm exponax", seconds, 5)
    )
