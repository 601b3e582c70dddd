"""Whole commands: start-up, equilibria, sweeps."""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks.problems import CONFIGS
from benchmarks.timing import Report, Row, process, race
from noisyagg_cli.threads import available_cores

NOISYAGG = (sys.executable, "-m", "noisyagg_cli")
# The commits of versions 0.1 and 0.2.
FIRST_RELEASE, SECOND_RELEASE = "2f5b1aa", "bbb4937"


def solving(command: str, config: str, folder: str, *settings: str) -> list[object]:
    changes = [part for setting in settings for part in ("--set", setting)]
    return [*NOISYAGG, command, CONFIGS / f"{config}.yaml", "-o", folder, "--force", "-q", *changes]


@contextlib.contextmanager
def release_source(commit: str) -> Iterator[Path]:
    """A temporary folder with the source at a commit, from the repository's history."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=CONFIGS.parent)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield Path(folder)


def _afresh(source: Path, command: str, *settings: str) -> dict:
    """Run a command on hk1d with the package in `source` into a new folder; return its summary."""
    # An installed package has its bytecode, so both versions may keep theirs.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryDirectory() as folder:
        arguments = [*map(str, solving(command, "hk1d", folder, *settings)), "--json"]
        # From that folder, `python -m` finds its package first.
        return json.loads(subprocess.check_output(arguments, cwd=source, env=environment))


def startup(report: Report) -> None:
    numpy, usage, check = race(
        process(sys.executable, "-c", "import numpy"),
        process(*NOISYAGG, "--help"),
        process(*NOISYAGG, "check", CONFIGS / "hk1d.yaml"),
        seconds=8,
    )
    report.add(Row("`--help`", usage, "importing NumPy", numpy, 3, at_most=True))
    report.add(Row("`check`", check, "importing NumPy", numpy, 6, at_most=True))
    with release_source(FIRST_RELEASE) as first:
        runs = (partial(_afresh, source, "solve-pde") for source in (CONFIGS.parent, first))
        ours, theirs = race(*runs, seconds=10)
    report.add(Row("hk1d `solve-pde`, whole process", ours, "version 0.1", theirs, 1, at_most=True))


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
    def run(source: Path, count: int = 200) -> float:
        over = f"sweep.over={{noise.sigma: {{from: 0.05, to: 0.1, count: {count}}}}}"
        settings = (over, "grid.points=128", "time={end: 10, save_every: 1}")
        return _afresh(source, "sweep", *settings)["wall_time"]

    present, solver_seconds = CONFIGS.parent, []
    with release_source(FIRST_RELEASE) as first:
        start_up, whole, theirs = race(
            partial(run, present, available_cores()),
            lambda: solver_seconds.append(run(present)),
            partial(run, first),
        )
    work, share = "a sweep of 200 small points", min(solver_seconds) / available_cores()
    report.add(Row(work, whole, "version 0.1", theirs, 0.6, at_most=True))
    work, against = f"{work}, less start-up", "solver time per core"
    report.add(Row(work, whole - start_up, against, share, 2, at_most=True))
