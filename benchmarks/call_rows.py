"""Whole, warm calls from Python, against peers that are told their cheapest grid and step."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.peer_scripts import Adhesion, Ring
from benchmarks.problems import CONFIGS, HK1D, HK2D, Problem, frame_error, require
from benchmarks.timing import Report, Row, race
from noisyagg_cli import load_config, run_experiment

DEFAULT_ACCURACY = 1e-4


def _checked_call(
    work: str, config: Callable[[], Any], exact: np.ndarray, dimension: int, goal: float
) -> Callable[[], np.ndarray]:
    """The call that a user makes, once it has been run and has met the goal."""

    def call() -> np.ndarray:
        return run_experiment("solve-pde", config(), output=False)["density"][1:]

    frames = call()
    error = frame_error(frames, exact, dimension)
    print(f"  {work}: {frames.shape[-1]} points, error {error:.1e}", flush=True)
    require(error, goal)
    return call


def _against_script(
    work: str,
    model: Ring | Adhesion,
    settings: Iterable[tuple[int, float]],
    finest: tuple[int, float],
    target: float,
) -> Row:
    """Every default, against the script's first setting that meets the default accuracy."""
    exact, dimension = model.script(*finest), model.config().get("dimension", 1)
    scripts = (partial(model.script, *setting) for setting in settings)
    script = next(s for s in scripts if frame_error(s(), exact, dimension) <= DEFAULT_ACCURACY)
    ours, theirs = race(
        _checked_call(work, model.config, exact, dimension, DEFAULT_ACCURACY), script
    )
    against = f"a script on {script.args[0]}{'²' if dimension == 2 else ' points'}"
    return Row(f"{work}, error ≤ 1e-4", ours, against, theirs, target, at_most=True)


def rings(report: Report) -> None:
    cases = {
        "a Gaussian kernel on a ring": (Ring(-0.1, 0.15), 192, 6),
        "a ring with a pressure": (Ring(-1, 0.3, 0.1), 192, 6),
        "a ring with a pressure, at low noise": (Ring(-1, 0.1, 0.1), 640, 2),
    }
    # Each has its model, the points of the script that gives the reference, and the target.
    for work, (model, points, target) in cases.items():
        settings = itertools.product((48, 64, 96, 128, 192, 256, 384), (1e-5, 1e-6))
        report.add(_against_script(work, model, settings, (points, 1e-8), target))


def adhesion(report: Report) -> None:
    work = "two species with adhesion and crowding, in 2D"
    settings = itertools.product((64, 80, 96), (1e-3, 5e-4))
    report.add(_against_script(work, Adhesion(), settings, (128, 5e-4), 1))


def _against_exponax(report: Report, problem: Problem, fewest_points: int, target: float) -> None:
    """`points: auto`, against exponax on the paper's grid and on the smallest that meets 1e-6."""
    from benchmarks.pde_rows import cheapest_exponax, race_against, reference

    settings = {"grid.points": "auto", "accuracy": 1e-6, "solver.pde": {}}
    config = partial(load_config, CONFIGS / f"{problem.name}.yaml", settings)
    call = _checked_call(problem.name, config, reference(problem), problem.dimension, 1e-6)
    smallest = replace(problem, points=fewest_points)
    ours, large, small = race_against(
        call, *(cheapest_exponax(p, 1e-6) for p in (problem, smallest))
    )
    work = f"{problem.name}, error ≤ 1e-6"
    report.add(Row(work, ours, f"warm exponax on the paper's {problem.size}", large, target))
    report.add(Row(work, ours, f"warm exponax, told to take {smallest.size}", small, None))


def call1d(report: Report) -> None:
    _against_exponax(report, HK1D, fewest_points=90, target=1)


def call2d(report: Report) -> None:
    _against_exponax(report, HK2D, fewest_points=96, target=6)
