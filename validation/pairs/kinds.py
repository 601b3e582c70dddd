"""Every pair of one model: how its two sides are made, and what came of comparing them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from noisyagg_cli import config_from_dict
from validation.models import Dice, Settings
from validation.pairs import comparisons, rewriting
from validation.pairs.comparisons import Gap, equality
from validation.pairs.coordinates import Coordinates
from validation.pairs.models import Problem
from validation.pairs.runs import Run, run

KINDS = {
    "units": "other units of length, time and mass",
    "origin": "a shifted origin, and a torus cut elsewhere",
    "order": "axes mirrored and exchanged, and species reordered",
    "formulas": "built-in terms and starts as formulas",
    "drift": "potentials as drifts",
    "times": "other saved times, or another range of the parameter",
    "extended": "one run, or a shorter one that is extended",
    "stages": "one run, or a second that starts from the first",
    "steady": "a run with and without `stop_when_steady`",
    "verdicts": "the verdicts of `minimize` and `stability`",
    "branch": "a branch's stability, and the PDE started near it",
    "particles": "particles and the PDE",
}
_ALWAYS = ("units", "verdicts", "branch", "particles")
# In these kinds both sides solve the same discrete problem, so neither may warn or refuse alone.
_SYMMETRIC = ("units", "order")
# The particles of a run in stages. Only one realization can hand on its positions.
_STAGED_PARTICLES = 1024
# The relative size of the perturbation with which the PDE starts near a branch.
_NUDGE = 0.01


@dataclass(frozen=True)
class Pair:
    """Two runs, and whether they agree. `reason` says why not, or what excuses them."""

    seed: int
    kind: str
    runs: tuple[Run, Run]
    outcome: Literal["agreed", "excused", "failed"]
    reason: str = ""


def judge(
    kind: str, first: Run, second: Run, compare: Callable[[Run, Run], Iterable[Gap]]
) -> tuple[str, str]:
    """The outcome of a pair, and its reason. Results that warn or were refused are not compared."""
    if crash := first.crash or second.crash:
        return "failed", crash
    doubts = [each.refusal or " ".join(each.warnings) for each in (first, second)]
    if kind in _SYMMETRIC and (
        bool(first.refusal) != bool(second.refusal) or bool(doubts[0]) != bool(doubts[1])
    ):
        return "failed", f"Only one side says: {second.refusal or doubts[0] or doubts[1]}"
    if any(doubts):
        return "excused", doubts[0] or doubts[1]
    if wrong := [str(gap) for gap in compare(first, second) if gap.is_too_large]:
        return "failed", "; ".join(wrong[:1] + wrong[1:][-2:])
    return "agreed", ""


class Pairs:
    """The pairs of one problem.

    `solve-pde` is tried in every way. To keep the cost down, each other command is tried against
    other solvers, in other units, and in one more way that the seed picks. If `kinds` or
    `commands` are given, all pairs of those are tried instead. No choice changes any one pair.
    """

    def __init__(
        self, problem: Problem, kinds: Sequence[str] = (), commands: Sequence[str] = ()
    ) -> None:
        self.problem, self.kinds, self.commands = problem, kinds, commands
        self._first_runs: dict[str, Run] = {}

    def __iter__(self) -> Iterator[Pair]:
        for command, settings in self._configs().items():
            ways = self._ways(command, settings)
            for kind in self._chosen(command, list(ways)):
                dice = Dice(self.problem.seed, 2, list(KINDS).index(kind))
                for first, second, compare in ways[kind](command, settings, dice):
                    outcome = judge(kind, first, second, compare)
                    yield Pair(self.problem.seed, kind, (first, second), *outcome)

    def _chosen(self, command: str, kinds: list[str]) -> list[str]:
        if self.commands and command not in self.commands:
            return []
        if self.kinds or self.commands or command == "solve-pde":
            return [kind for kind in kinds if kind in (self.kinds or KINDS)]
        optional = [kind for kind in kinds if kind not in _ALWAYS]
        extra = Dice(self.problem.seed, 3, len(optional)).pick(*optional)
        return [kind for kind in kinds if kind in (*_ALWAYS, extra)]

    def _configs(self) -> dict[str, Settings]:
        """The config of each command that can solve the model."""
        problem, found = self.problem, {"solve-pde": self.problem.evolution}
        if (
            "sde" in problem.evolution["solver"]
            and "internal" not in found["solve-pde"]["potential"]
        ):
            found["simulate-sde"] = problem.evolution
        if problem.equilibrium:
            if config_from_dict(problem.equilibrium).model.has_energy:
                found["minimize"] = problem.equilibrium
            found["stability"] = problem.equilibrium
        if problem.diagram:
            found["bifurcation"] = problem.diagram
        return found

    def _ways(self, command: str, settings: Settings) -> dict[str, Callable]:
        ways = {
            "units": self._in_other_units,
            "origin": self._shifted,
            "order": self._reordered,
            "formulas": self._as_formulas,
        }
        if command != "minimize":
            ways["drift"] = self._as_drift
        if command in ("solve-pde", "simulate-sde"):
            ways |= {"times": self._resaved, "extended": self._extended, "stages": self._in_stages}
        if command == "solve-pde" and "pde" in settings["solver"]:
            ways["steady"] = self._not_stopped
        return ways | {
            "simulate-sde": {"particles": self._against_the_pde},
            "minimize": {"verdicts": self._against_stability},
            "bifurcation": {"times": self._in_another_range, "branch": self._near_the_branches},
        }.get(command, {})

    def _first(self, command: str) -> Run:
        """The run of the model as it was drawn, which most pairs share."""
        if command not in self._first_runs:
            self._first_runs[command] = run(command, self._configs()[command])
        return self._first_runs[command]

    def _against_first(self, second: Run) -> list[tuple]:
        return [(self._first(second.command), second, comparisons.BY_COMMAND[second.command])]

    def _in_other_units(self, command: str, settings: Settings, dice: Dice) -> list[tuple]:
        length, time = (
            dice.pick(dice.scale(1e-9, 1e9), dice.scale(1e-9, 1e-8), dice.scale(1e8, 1e9))
            for _ in range(2)
        )
        # `hk` has no strength, so only a mass of 1/time keeps it the built-in kernel.
        mass = dice.pick(1.0, 1 / time)
        return self._against_first(run(command, settings, Coordinates(length, time, mass)))

    def _shifted(self, command: str, settings: Settings, dice: Dice) -> list[tuple]:
        origin = dice.pick(-1, 1) * dice.scale(0.1, 1e4)
        moved = rewriting.with_box_moved(settings, dice.between(-1, 1))
        return self._against_first(run(command, moved, Coordinates(origin=origin)))

    def _reordered(self, command: str, settings: Settings, dice: Dice) -> list[tuple]:
        turned = Coordinates(mirrored=True, transposed=True)
        return self._against_first(run(command, rewriting.with_species_reversed(settings), turned))

    def _as_formulas(self, command: str, settings: Settings, dice: Dice) -> list[tuple]:
        return self._against_first(run(command, rewriting.as_formulas(settings)))

    def _as_drift(self, command: str, settings: Settings, dice: Dice) -> list[tuple]:
        settings, first = rewriting.as_drift(settings, self.problem.gradients), self._first(command)
        if command == "stability" and first.result:
            # The PDE need not settle in the minimum that a descent finds.
            settings = rewriting.with_start(settings, first.result.as_start())
            settings = rewriting.with_solver(settings, "stability", state="initial")
        return self._against_first(run(command, settings))

    def _resaved(self, command: str, settings: Settings, dice: Dice) -> list[tuple]:
        end = settings["time"]["end"]
        saved = dice.pick(
            {"save_every": end},
            {"save_every": end / 48},
            {"save_at": sorted(dice.between(0.1 * end, 0.9 * end) for _ in range(3))},
            {"save_log": {"from": end / 30, "per_decade": 4}},
        )
        return self._against_first(run(command, settings | {"time": {"end": end} | saved}))

    def _in_another_range(self, command: str, settings: Settings, dice: Dice) -> list[tuple]:
        low, high = settings["solver"]["bifurcation"]["range"]
        ends = [low + (high - low) * dice.between(0, 0.1), high + dice.between(-0.05, 0.1)]
        other = rewriting.with_solver(settings, "bifurcation", range=ends, step=0.02)
        return self._against_first(run(command, other))

    def _extended(self, command: str, settings: Settings, dice: Dice) -> list[tuple]:
        """The config of the longer run also lists its species in another order."""
        shorter = settings | {"time": settings["time"] | {"end": settings["time"]["end"] / 2}}
        if "species" in settings:
            settings = settings | {"species": dict(reversed(settings["species"].items()))}
        return self._against_first(run(command, settings, after=shorter))

    def _in_stages(self, command: str, settings: Settings, dice: Dice) -> list[tuple]:
        whole, middle = self._first(command), settings["time"]["end"] / 2
        if command == "simulate-sde":
            settings = rewriting.with_solver(
                settings, "sde", realizations=1, particles=_STAGED_PARTICLES
            )
        early = run(command, settings | {"time": settings["time"] | {"end": middle}})
        if not early.result or early.warnings:
            return [(whole, early, comparisons.evolutions)]
        start = early.result.as_start() if command == "solve-pde" else _positions(early)
        late = run(command, rewriting.with_start(settings, start), Coordinates(start=middle))
        inherited = early.result.summary.get("error_estimate") or 0.0
        return [(whole, late, partial(comparisons.evolutions, inherited=inherited))]

    def _not_stopped(self, command: str, settings: Settings, dice: Dice) -> list[tuple]:
        whole = rewriting.with_solver(settings, "pde", stop_when_steady=False)
        return self._against_first(run(command, whole))

    def _against_the_pde(self, command: str, settings: Settings, dice: Dice) -> list[tuple]:
        return [(self._first("solve-pde"), self._first(command), comparisons.evolutions)]

    def _against_stability(self, command: str, settings: Settings, dice: Dice) -> list[tuple]:
        def verdicts(minimum: Run, spectrum: Run) -> Iterator[Gap]:
            found = [each.result.summary["verdict"] for each in (minimum, spectrum)]
            # A barrier between clusters slows a mode, but hardly softens it: `marginal` fits both.
            yield equality("a minimizer, and unstable", False, found == ["minimizer", "unstable"])
            yield from comparisons.states(minimum, spectrum)

        return [(self._first(command), self._first("stability"), verdicts)]

    def _near_the_branches(self, command: str, settings: Settings, dice: Dice) -> Iterator[tuple]:
        """A stable and an unstable point, each as far from any event as can be."""
        diagram = self._first(command)
        if not diagram.result:
            yield diagram, diagram, None
            return
        result = diagram.result
        to_event = np.abs(result["parameter"][:, None] - result["event_parameter"])
        distances = to_event.min(axis=1, initial=math.inf)
        for stable in (True, False):
            points = np.flatnonzero((result["unstable_modes"] == 0) == stable)
            # Any point in the farther half will do, so that not only the ends are tried.
            points = points[distances[points] >= distances[points].max(initial=0) / 2]
            if len(points):
                point = int(dice.pick(*points))
                yield diagram, _started_near(diagram, point, dice), partial(_fate, point=point)


def _positions(early: Run) -> Settings | dict[str, Settings]:
    """The start that holds the final positions of a run of particles."""
    result = early.result
    positions = result["positions"][0]
    if not result.species:
        return {"type": "array", "positions": positions}
    return {
        name: {"type": "array", "positions": positions[result["particle_species"] == index]}
        for index, name in enumerate(result.species)
    }


def _started_near(diagram: Run, point: int, dice: Dice) -> Run:
    """The PDE from a perturbed point of a diagram, for ten times its leading mode's time scale."""
    result, key = diagram.result, diagram.settings["solver"]["bifurcation"]["parameter"]
    section, name = key.split(".")
    settings = diagram.settings | {"solver": {"stability": {"state": "initial", "eigenvalues": 4}}}
    settings[section] = settings[section] | {name: float(result["parameter"][point])}
    spectrum = run("stability", rewriting.with_start(settings, result.as_start(point=point)))
    if not spectrum.result:
        return spectrum
    end = 10 / abs(spectrum.result.summary["leading_eigenvalue"])
    density = result.density(point=point)
    angles = np.pi * np.arange(1, 5)[:, None] * np.linspace(0, 2, density.shape[-1], endpoint=False)
    phases = dice.rng.uniform(0, 2 * np.pi, (*density.shape[:-1], 4, 1))
    nudged = density * (1 + _NUDGE * np.cos(angles + phases).mean(axis=-2))
    settings = rewriting.with_start(settings, {"type": "array", "density": nudged})
    return run("solve-pde", settings | {"time": {"end": end}, "accuracy": "off"})


def _fate(diagram: Run, evolution: Run, point: int) -> Iterator[Gap]:
    """The PDE must return to a stable point, and leave an unstable one."""
    state, path = (
        comparisons.fourier_moduli(each, each.coordinates.density(each.result))
        for each in (diagram, evolution)
    )
    distances = np.abs(path - state[point]).max(axis=(1, 2))
    where = f"point {point}, from which the PDE goes {distances.max():.2g} far"
    if diagram.result["unstable_modes"][point]:
        yield Gap(f"It stays at the unstable {where}", float(distances.max() < _NUDGE), 0.0)
    else:
        yield Gap(f"the stable {where}", distances[-1], _NUDGE / 10)
