"""One model's runs, on given points and with `auto`, each with its estimated and true error."""

import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from noisyagg_cli import ComputationError, config_from_dict, run_experiment
from validation import crowding, independent
from validation.bounds import broken_bounds
from validation.cells import l1_distance
from validation.models import Settings
from validation.truth import Truth

# The truth itself is no better than this.
TRUTH_ERROR = 2e-9
# The two grids of the independent solver for crowded models.
_INDEPENDENT_CELLS = 200, 800


class Trial(NamedTuple):
    """`accuracy` is 0 on given points. A run that blew up has no method.

    `broken` names the bounds that the run breaks. It is None unless finite volumes promise them.
    """

    seed: int
    accuracy: float
    method: str = ""
    points: int = 0
    estimate: float = 0.0
    error: float = 0.0
    warned: bool = True
    seconds: float = 0.0
    broken: tuple[str, ...] | None = None


def _trial(truth: Truth, settings: Settings) -> Trial:
    seed, accuracy = truth.case.seed, settings.get("accuracy", 0.0)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        try:
            config = config_from_dict(settings)
            result = run_experiment("solve-pde", config, output=Path(folder), threads=1)
        except ComputationError:
            return Trial(seed, accuracy)
        method, points, estimate = map(
            result.summary.get, ("method", "grid_points", "error_estimate")
        )
        said = any(text.startswith("The error is") for text in result.warnings)
        seconds, error, broken = result.attrs["wall_time"], truth.error(result), None
        if method == "finite-volume":
            masses = [species.mass for species in config.model.species]
            broken = broken_bounds(result, masses, truth.case.capacity)
        return Trial(seed, accuracy, method, points, estimate, error, said, seconds, broken)


def trials(truth: Truth) -> tuple[Trial, Trial]:
    """The runs on given points and with `auto`."""
    case = truth.case
    # It goes first, since its truth tends to be the finer, and may then serve both.
    auto = _trial(truth, case.on("auto", accuracy=case.accuracy))
    return _trial(truth, case.on(case.points)), auto


def disagreement(truth: Truth) -> tuple[float, float] | None:
    """The truth's distance from an independent solver, and how much that one may be off.

    None if neither solver knows the model.
    """
    settings = truth.case.settings
    times = np.array(config_from_dict(settings).settings.time.saved_times()[1:])
    if independent.can_solve(settings):
        x, density, correction = independent.solve(settings, times)
        gap = float((np.abs(truth.at((x,)) - density).max(-1) / density.max(-1)).max())
        return gap, max(correction, 1e-6)
    if truth.case.seed < crowding.FIRST_SEED or not independent.can_solve_crowded(settings):
        return None
    coarse, fine = (independent.solve_crowded(settings, times, n) for n in _INDEPENDENT_CELLS)
    exact = truth.finer_than(len(coarse.centres[0]))
    allowed = l1_distance(coarse, fine, truth.periodic) + independent.TOLERANCE
    return l1_distance(fine, exact, truth.periodic), allowed


class Criterion(NamedTuple):
    text: str
    count: int
    total: int
    share: float

    @property
    def holds(self) -> bool:
        return self.count >= self.share * self.total


def criteria(given: list[Trial], auto: list[Trial]) -> list[Criterion]:
    """Runs on given points that blew up have said so, and have no estimate to judge."""
    given = [trial for trial in given if trial.method]
    bounded = [trial for trial in given + auto if trial.broken is not None]
    large = [trial for trial in given if trial.estimate > 1e-6]

    def within(factor: float) -> list[bool]:
        return [t.error <= factor * t.estimate + TRUTH_ERROR for t in given]

    rows = (
        (
            "`auto` meets its accuracy",
            [bool(t.method) and t.error <= t.accuracy for t in auto],
            0.95,
        ),
        (
            "`auto` is within 3× of it, or warns",
            [t.warned or t.error <= 3 * t.accuracy for t in auto],
            1,
        ),
        ("on given points, the error is below 3× the estimate", within(3), 0.95),
        ("and below 10× the estimate", within(10), 1),
        (
            "an estimate above 1e-6 is below 100× the error",
            [t.estimate < 100 * t.error for t in large],
            0.95,
        ),
        (
            "finite volumes keep 0 ≤ ρ ≤ capacity and the mass, and never gain energy (runs)",
            [not t.broken for t in bounded],
            1,
        ),
    )
    return [Criterion(text, sum(passed), len(passed), share) for text, passed, share in rows]
