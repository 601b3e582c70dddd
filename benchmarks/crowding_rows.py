"""Crowding and sharp fronts, against an upwind script and against version 0.2, in CPU time."""

import json
import math
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.command_rows import SECOND_RELEASE, release_source
from benchmarks.problems import CONFIGS, require
from benchmarks.timing import Report, Row
from noisyagg_cli import load_config, run_experiment
from validation.cells import CellMeans, l1_distance

FOLDER = Path(__file__).with_name("crowding")
_GOAL = 1e-3
# The reference takes several times the points that we need, and is of second order.
_REFERENCE = {"grid.points": 2048, "accuracy": "off", "solver.pde.tolerance": 1e-6}
_FORMS = {"saturation": "`saturation`", "saturation-as-drift": "the same as a drift and a pressure"}
# Version 0.2 ends these soon, but estimates its error in a weaker norm. So both versions run to the
# end, and are held to a reference in L¹.
_JUMPS = ("full-block", "volume-filling")
_FRONTS = ("metastable", "porous-2d", "sorting-1d", "sorting-2d")
# Version 0.2 takes minutes on those. It is stopped at this many times our time, which is just
# enough to show whether the target of a fifth is met.
_PATIENCE = 6


def upwind(cells: int, frames: int) -> CellMeans:
    """`saturation` by first-order upwind fluxes and forward Euler steps at the limit of stability.

    Mass leaves a cell in proportion to its density, and to the room in the cell that it enters.
    """
    mass, end, h = 4.8, 5, 8 / cells
    x = h * (np.arange(cells) + 0.5) - 4
    rho, flux, pull = np.full(cells, mass / 8), np.zeros(cells + 1), mass * (x[1:] - h / 2)
    # The diffusion 2ρ(1 − ρ) is at most ½, and the speed at most that at a wall.
    steps = math.ceil(end / frames * (1 / h**2 + 4 * mass / h))
    left, right, dt, saved = rho[:-1], rho[1:], end / frames / steps, []
    for _ in range(frames):
        for _ in range(steps):
            velocity = h * (x @ rho) - pull - 2 / h * (right - left)
            flux[1:-1] = velocity * (np.where(velocity > 0, left, right) - left * right)
            rho -= dt / h * (flux[1:] - flux[:-1])
        saved.append(rho.copy())
    return CellMeans(np.array(saved), [x])


def _cpu_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def _solve(name: str, settings: dict) -> CellMeans:
    config = load_config(FOLDER / f"{name}.yaml", settings)
    result = run_experiment("solve-pde", config, output=False)
    return CellMeans(result["density"][1:], result.grid.axes)


def _against_upwind(
    report: Report, when: str, settings: dict, exact: CellMeans, cells: int, theirs: float
) -> None:
    for name, work in _FORMS.items():
        call = partial(_solve, name, settings | {"accuracy": _GOAL})
        error = l1_distance(found := call(), exact, periodic=False)
        print(f"  {name}: {found.values.shape[-1]} points, error {error:.1e}", flush=True)
        require(error, _GOAL)
        ours = _cpu_seconds(call)
        work, against = f"{work}, L¹ error ≤ 1e-3 {when}", f"an upwind script on {cells} cells"
        report.add(Row(work, ours, against, theirs, 2, at_most=True))


def _script_error(cells: int, exact: CellMeans) -> float:
    return l1_distance(upwind(cells, len(exact.values)), exact, periodic=False)


def saturation(report: Report) -> None:
    exact = _solve("saturation", _REFERENCE)
    # While the fronts move, the script's error goes like 1/cells. So a short run predicts its grid.
    cells, error = 256, _script_error(256, exact)
    while error > _GOAL:
        cells, began = 32 * math.ceil(cells * error / _GOAL / 32), time.process_time()
        error = _script_error(cells, exact)
        seconds = time.process_time() - began
    _against_upwind(report, f"at all {len(exact.values)} saved times", {}, exact, cells, seconds)

    # A coarse grid can be exact by luck, if one cell holds the whole edge of the steady state. So
    # the script gets the first grid from which on all meet the goal.
    last = exact._replace(values=exact.values[-1:])
    cells = 16 + next(n for n in range(192, 0, -16) if _script_error(n, last) > _GOAL)
    seconds = min(_cpu_seconds(partial(upwind, cells, 1)) for _ in range(3))
    _against_upwind(report, "at the end alone", {"time.save_every": 5}, last, cells, seconds)


def _timed_call(source: Path, name: str, limit: float = 0.0) -> dict | None:
    """What `timed_call` finds with the package in `source`, or None if it reaches the limit."""
    command = [sys.executable, FOLDER.with_name("timed_call.py"), FOLDER / f"{name}.yaml", limit]
    environment = os.environ | {"PYTHONPATH": str(source)}
    done = subprocess.run(list(map(str, command)), env=environment, stdout=subprocess.PIPE)
    if done.returncode == -signal.SIGPROF:
        return None
    done.check_returncode()
    return json.loads(done.stdout)


def fronts(report: Report) -> None:
    with release_source(SECOND_RELEASE) as source:
        for name in _JUMPS:
            exact = _solve(name, _REFERENCE | {"grid.points": 8192, "solver.pde.tolerance": 1e-5})
            ours, theirs = (_timed_call(package, name) for package in (CONFIGS.parent, source))
            work, against = (
                f"`{name}`, {_error(ours, exact)}",
                f"version 0.2, {_error(theirs, exact)}",
            )
            report.add(Row(work, ours["seconds"], against, theirs["seconds"], 0.2, at_most=True))
        for name in _FRONTS:
            ours = _timed_call(CONFIGS.parent, name)
            limit = _PATIENCE * ours["seconds"]
            theirs = _timed_call(source, name, limit)
            work = f"`{name}`, {_outcome(ours)}"
            against = f"version 0.2, {_outcome(theirs) if theirs else 'stopped unfinished'}"
            seconds = theirs["seconds"] if theirs else limit
            report.add(Row(work, ours["seconds"], against, seconds, 0.2, True, not theirs))


def _error(call: dict, exact: CellMeans) -> str:
    """The true error in words. No mass comes near the sides of these boxes."""
    found = CellMeans(np.array(call["density"]), [np.array(call["x"])])
    error = l1_distance(found, exact, periodic=False)
    return f"to an L¹ error of {error:.0e}" + " and a warning" * bool(call["warnings"])


def _outcome(call: dict) -> str:
    return f"to an estimate of {call['estimate']:.0e}" + " and a warning" * bool(call["warnings"])
