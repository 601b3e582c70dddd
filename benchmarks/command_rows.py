"""Whole commands: start-up, equilibria, sweeps."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks.problems import CONFIGS
from benchmarks.timing import Report, Row, process, race, timed
from noisyagg_cli.threads import available_cores

NOISYAGG = (sys.executable, "-m", "noisyagg_cli")


def solving(command: str, config: str, folder: str, *settings: str) -> list[object]:
    changes = [part for setting in settings for part in ("--set", setting)]
    return [*NOISYAGG, command, CONFIGS / f"{config}.yaml", "-o", folder, "--force", "-q", *changes]


def startup(report: Report) -> None:
    numpy, usage, check = race(
        process(sys.executable, "-c", "import numpy"),
        process(*NOISYAGG, "--help"),
        process(*NOISYAGG, "check", CONFIGS / "hk1d.yaml"),
        seconds=8,
    )
    report.add(Row("`--help`", usage, "importing NumPy", numpy, 3, at_most=True))
    report.add(Row("`check`", check, "importing NumPy", numpy, 6, at_most=True))


def equilibria(report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:

        def run(command: str, config: str = "hk2d") -> Callable[[], object]:
            return process(*solving(command, config, folder))

        pde, lowest, modes, diagram = race(
            run("solve-pde"), run("minimize"), run("stability"), run("bifurcation", "hk-transition")
        )
    against = "hk2d `solve-pde`"
    report.add(Row("hk2d `minimize`", lowest, against, pde, 1, at_most=True))
    report.add(Row("hk2d `stability`, 10 modes", modes, against, pde, 1, at_most=True))
    report.add(Row("1D HK `bifurcation`", diagram, against, pde, 3, at_most=True))


def sweep(report: Report) -> None:
    def run(folder: str, count: int) -> float:
        over = f"sweep.over={{noise.sigma: {{from: 0.05, to: 0.1, count: {count}}}}}"
        settings = (over, "grid.points=128", "time={end: 10, save_every: 1}")
        command = [*map(str, solving("sweep", "hk1d", folder, *settings)), "--json"]
        return json.loads(subprocess.check_output(command))["wall_time"]

    with tempfile.TemporaryDirectory() as folder:
        solver_seconds: list[float] = []
        start_up = timed(lambda: run(str(Path(folder, "few")), available_cores()))
        whole = timed(lambda: solver_seconds.append(run(str(Path(folder, "many")), 200)))
    work, share = (
        "a sweep of 200 small points, less start-up",
        solver_seconds[0] / available_cores(),
    )
    report.add(Row(work, whole - start_up, "solver time per core", share, 2, at_most=True))
