"""The kinds of pair, the commands to which each applies, and the judgement of a pair."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal

from noisyagg_cli import config_from_dict
from validation.models import Dice, Settings
from validation.pairs import sides
from validation.pairs.models import Problem
from validation.pairs.runs import Run, run

EVOLUTIONS = ("solve-pde", "simulate-sde")
COMMANDS = (*EVOLUTIONS, "minimize", "stability", "bifurcation")

Outcome = Literal["agreed", "excused", "failed"]


@dataclass(frozen=True)
class Kind:
    """One way of saying or solving a model twice.

    Attributes:
        symmetric: Both sides are the same discrete problem, so neither may warn or refuse alone.
        always: It is tried on every model. Of the other kinds a model gets a random sample.
    """

    text: str
    make: Callable[[sides.Original, Dice], Iterator[sides.Sides]]
    commands: tuple[str, ...] = COMMANDS
    symmetric: bool = False
    always: bool = False


# A kind's place in this table seeds its random choices, so add new ones at the end.
KINDS = {
    "units": Kind("other units of length, time and mass", sides.in_other_units, symmetric=True),
    "origin": Kind("a shifted origin, and a torus cut elsewhere", sides.shifted),
    "order": Kind(
        "axes mirrored and exchanged, species reordered", sides.reordered, symmetric=True
    ),
    "formulas": Kind("built-in terms and starts as formulas", sides.as_formulas),
    "drift": Kind("potentials as drifts", sides.as_drift, (*EVOLUTIONS, *COMMANDS[3:])),
    "times": Kind("other saved times", sides.with_other_saved_times, EVOLUTIONS),
    "range": Kind("another range of the parameter", sides.in_another_range, ("bifurcation",)),
    "extended": Kind("one run, or a shorter one that is extended", sides.extended, EVOLUTIONS),
    "stages": Kind("one run, or a second that starts from the first", sides.in_stages, EVOLUTIONS),
    "steady": Kind(
        "with and without `stop_when_steady`", sides.not_stopped, ("solve-pde",), always=True
    ),
    "verdicts": Kind(
        "the verdicts of `minimize` and `stability`",
        sides.against_stability,
        ("minimize",),
        always=True,
    ),
    "branch": Kind(
        "a branch's stability, and the PDE started near it",
        sides.near_the_branches,
        ("bifurcation",),
        always=True,
    ),
    "particles": Kind(
        "particles and the PDE", sides.against_the_pde, ("simulate-sde",), always=True
    ),
    "mobility": Kind(
        "a mobility as a drift and a pressure",
        sides.without_mobility,
        (*EVOLUTIONS, "stability"),
        always=True,
    ),
}


@dataclass(frozen=True)
class Pair:
    """Two runs, and whether they agree. `reason` says why not, or what excuses them."""

    seed: int
    kind: str
    runs: tuple[Run, Run]
    outcome: Outcome
    reason: str = ""


def judge(both: sides.Sides, symmetric: bool = False) -> tuple[Outcome, str]:
    """The outcome of a pair, and its reason. Results that warn or were refused are not compared."""
    first, second, compare = both
    if crash := first.crash or second.crash:
        return "failed", crash
    refusals = [each.refusal for each in (first, second)]
    warnings = [each.refusal or " ".join(each.warnings) for each in (first, second)]
    for said in (refusals, warnings):
        if symmetric and any(said) and not all(said):
            return "failed", f"Only the {'first' if said[0] else 'second'} says: {''.join(said)}"
    if any(warnings):
        return "excused", warnings[0] or warnings[1]
    if wrong := [gap for gap in compare(first, second) if gap.is_too_large]:
        return "failed", "; ".join(map(str, dict.fromkeys((wrong[0], wrong[-1]))))
    return "agreed", ""


def _configs(problem: Problem) -> dict[str, Settings]:
    """The config of each command that can solve the problem."""
    evolution, equilibrium = problem.evolution, problem.equilibrium
    has_particles = "sde" in evolution["solver"] and "internal" not in evolution["potential"]
    has_energy = equilibrium and config_from_dict(equilibrium).model.has_energy
    # Without an energy, a run in 2D would cost more than all others of its model.
    has_spectrum = evolution["noise"]["sigma"] and (has_energy or evolution["dimension"] == 1)
    found = {
        "solve-pde": evolution,
        "simulate-sde": evolution if has_particles else None,
        "minimize": equilibrium if has_energy else None,
        "stability": equilibrium if has_spectrum else None,
        "bifurcation": problem.diagram,
    }
    return {command: settings for command, settings in found.items() if settings}


def _sample(command: str, seed: int) -> list[str]:
    """The kinds that a command gets by default. Units are the likeliest to show a fault."""
    names = [name for name, kind in KINDS.items() if command in kind.commands]
    others = [name for name in names if name != "units" and not KINDS[name].always]
    dice = Dice(seed, 3, COMMANDS.index(command))
    dice.rng.shuffle(others)
    cheap = {"solve-pde": ["units", *others[:3]], "minimize": ["units", *others[:2]]}
    chosen = cheap.get(command, [dice.pick("units", others[0], others[0])])
    return [name for name in names if KINDS[name].always or name in chosen]


def pairs_of(
    problem: Problem, kinds: Sequence[str] = (), commands: Sequence[str] = ()
) -> Iterator[Pair]:
    """The default sample of a problem's pairs, or all of some `kinds` and `commands`.

    A pair is the same whichever others are run.
    """
    configs = _configs(problem)
    solved_by = cache(lambda command: run(command, configs[command]))
    for command, settings in configs.items():
        if commands and command not in commands:
            continue
        wanted = kinds or (KINDS if commands else _sample(command, problem.seed))
        original = sides.Original(command, settings, solved_by, problem.gradients)
        for number, (name, kind) in enumerate(KINDS.items()):
            if name in wanted and command in kind.commands:
                for both in kind.make(original, Dice(problem.seed, 2, number)):
                    yield Pair(problem.seed, name, both[:2], *judge(both, kind.symmetric))
