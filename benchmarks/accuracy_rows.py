"""Time to a given error, and the cost of knowing it."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import peer_legendre
from benchmarks.command_rows import FIRST_RELEASE, NOISYAGG, release_source, solving
from benchmarks.problems import require
from benchmarks.timing import Report, Row, process, race, timed
from noisyagg_cli import config_from_dict, open_result
from noisyagg_cli.discretisation.bases.basis import FourierBasis
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.methods import system_for
from noisyagg_cli.discretisation.resampling import interpolate
from noisyagg_cli.running.start import gridded_model_of
from noisyagg_cli.solvers.stepping.controllers import AdaptiveSteps
from noisyagg_cli.solvers.stepping.driver import Integrator, integrate

SMOOTH_WALLS = {
    "potential": {
        "interaction": {"type": "gaussian", "strength": -0.05, "length": 0.25},
        "external": {"type": "expression", "formula": "0.02*cos(2*x + 0.5)"},
    },
    "noise": {"sigma": 0.15},
    "grid": {"bounds": [-1, 1], "boundary": "no-flux"},
    "initial": {"type": "gaussian", "center": 0.2, "std": 0.2},
    "time": {"end": 10, "save_every": 1},
}


def _relative(frames: np.ndarray, exact: np.ndarray) -> float:
    axes = tuple(range(1, exact.ndim))
    return float((np.abs(frames - exact).max(axes) / exact.max(axes)).max())


def polynomials(report: Report) -> None:
    script, work = peer_legendre.smooth_walls, "1D walls, error ≤ 1e-7"
    exact, cells = script(160, 1e-12), Grid(((-1, 1),), "no-flux", (400,))

    def alone(modes: int, tolerance: float) -> np.ndarray:
        _forget_matrices()
        system = system_for(gridded.with_shape((modes,)), "spectral")
        frames = integrate(Integrator(system, controller=AdaptiveSteps(tolerance)), range(1, 11))
        return np.array([system.gridded.basis.sample(frame.state, cells)[0] for frame in frames])

    def cheapest(solver: Callable[[int, float], np.ndarray]) -> tuple[int, float]:
        settings = itertools.product(range(32, 129, 8), (1e-5, 1e-6, 1e-7, 1e-8, 1e-9))
        return next(s for s in settings if _relative(solver(*s), exact(*cells.axes)) <= 1e-7)

    gridded = gridded_model_of(config_from_dict(SMOOTH_WALLS))
    ours, theirs = cheapest(alone), cheapest(lambda *setting: script(*setting)(*cells.axes))
    a, b = race(partial(alone, *ours), partial(script, *theirs))
    against = f"a Legendre script, told to take {theirs[0]} modes"
    report.add(Row(f"{work}, solver alone, told to take {ours[0]} modes", a, against, b, 1))
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "walls.yaml")
        config.write_text(json.dumps(SMOOTH_WALLS | {"accuracy": 1e-7}), encoding="utf-8")
        command = process(*NOISYAGG, "solve-pde", config, "-o", folder, "--force", "--quiet")
        peer = process(sys.executable, "-m", peer_legendre.__name__, *theirs, Path(folder, "a.npy"))
        a, b = race(command, peer)
        result = open_result(Path(folder, "pde.h5"))
        require(_relative(result["density"][1:], exact(result["x"])), 1e-7)
    report.add(Row(f"{work}, whole process, with `auto`", a, against, b, 1))


def _forget_matrices() -> None:
    """The script builds its own in every run, so we must too."""
    for name in ("bases.legendre", "convolution.walls", "bases.quadrature"):
        for value in vars(sys.modules[f"noisyagg_cli.discretisation.{name}"]).values():
            getattr(value, "cache_clear", lambda: None)()


class _Contest:
    """Whole runs of one bundled config, against a reference that is over ten times as accurate.

    That is computed once for each folder, so contests that share one must begin with the hardest.
    """

    def __init__(self, folder: Path, config: str, goal: float, *settings: str) -> None:
        self.folder, self.config, self.goal, self.settings = folder, config, goal, settings
        # On a free box `auto` would stop at the error of the box, which all contestants share.
        finer = ("grid.points=160", "accuracy=off") if "grid.boundary=free" in settings else ()
        if not (reference := folder / "reference" / "pde.h5").exists():
            self.command("reference", *finer or ("grid.points=auto", f"accuracy={goal / 10}"))()
        self.reference = open_result(reference)
        self.auto_seconds = race(self.command("run", "grid.points=auto", f"accuracy={goal}"))[0]
        require(self.error(), goal)

    def command(self, name: str, *more: str, source: Path | None = None) -> Callable[[], object]:
        parts = solving("solve-pde", self.config, f"{self.folder}/{name}", *self.settings, *more)
        # From that folder, `python -m` finds its package first.
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        return partial(subprocess.run, list(map(str, parts)), cwd=source or os.curdir, **quiet)

    def error(self) -> float:
        """That of the last run."""
        run, known = open_result(Path(self.folder, "run", "pde.h5")), self.reference
        if run.status != "complete":
            return np.inf
        frames, grid = known["density"][1:], known.grid
        if grid.boundary != "no-flux":
            basis, grid = FourierBasis(grid), grid.refined(3)
            frames = (basis.sample(basis.encode(frame), grid) for frame in frames)
        exact = np.array([interpolate(frame, grid, run.grid, 10) for frame in frames])
        return _relative(run["density"][1:], exact)

    def coarsest(
        self, grids: Iterable[int], source: Path | None = None
    ) -> tuple[int, float, float]:
        """The first grid that meets the goal, or else the last, with its time and its error."""
        for points in grids:
            run = self.command("run", f"grid.points={points}", source=source)
            seconds, error = timed(run), self.error()
            print(
                f"  {self.config}, {points} points: {seconds:.3g} s, error {error:.1e}", flush=True
            )
            if error <= self.goal:
                break
        return points, min(seconds, race(run)[0]) if seconds < 10 else seconds, error


def release(report: Report) -> None:
    # Between walls version 0.1 would need about 1,800² points, so that row is a lower bound.
    cases = (
        ("between walls", "no-flux", 1e-4, (320,), 5),
        ("on a free box", "free", 1e-6, (90, 96, 100, 108, 120, 128), 2),
    )
    with tempfile.TemporaryDirectory() as folder, release_source(FIRST_RELEASE) as source:
        for place, boundary, goal, grids, target in cases:
            contest = _Contest(Path(folder, boundary), "hk2d", goal, f"grid.boundary={boundary}")
            points, seconds, error = contest.coarsest(grids, source)
            against = f"version 0.1 on {points}², to an error of {error:.0e}"
            work, ours = f"hk2d {place}, error ≤ {goal:.0e}", contest.auto_seconds
            report.add(Row(work, ours, against, seconds, target, lower_bound=error > goal))


def auto(report: Report) -> None:
    # Each list of grids begins with the last that falls short of the goal.
    cases = (
        ("hk1d", 1e-6, (80, 90, 96, 108)),
        ("hk-merging", 1e-4, (90, 96, 108)),
        ("hk2d", 1e-6, (90, 96, 100)),
        ("hk2d", 1e-4, (72, 80, 90, 96, 100, 108)),
    )
    with tempfile.TemporaryDirectory() as folder:
        for config, goal, grids in cases:
            contest = _Contest(Path(folder, config), config, goal)
            points, seconds, _ = contest.coarsest(grids)
            work, against = (
                f"{config}, `auto`, error ≤ {goal:.0e}",
                f"the best grid, {points} points",
            )
            report.add(Row(work, contest.auto_seconds, against, seconds, 2, at_most=True))


def estimate(report: Report) -> None:
    cases = (
        ("solve-pde", "hk1d"),
        ("solve-pde", "walls"),
        ("solve-pde", "hk-merging"),
        ("solve-pde", "hk2d"),
        ("solve-pde", "hk2d", "grid.points=96"),
        ("simulate-sde", "hk1d"),
        ("minimize", "hk2d"),
        ("stability", "hk2d"),
        ("bifurcation", "hk-transition"),
    )
    with tempfile.TemporaryDirectory() as folder:
        for command, config, *more in cases:
            runs = (
                solving(command, config, folder, *more, *off) for off in ((), ("accuracy=off",))
            )
            a, b = race(*(process(*run) for run in runs))
            work = " ".join([config, f"`{command}`", *(f"at `{setting}`" for setting in more)])
            report.add(Row(f"{work}, with its estimate", a, "without", b, 1.4, at_most=True))
