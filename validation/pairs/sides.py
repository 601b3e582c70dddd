"""The two sides of each kind of pair, and the comparison that they must pass."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from validation import crowding
from validation.models import Dice, Settings
from validation.pairs import comparisons, rewriting
from validation.pairs.comparisons import Gap
from validation.pairs.coordinates import Coordinates
from validation.pairs.runs import Run, run

# The particles of a run in stages. Only a single realization can hand on its positions.
_STAGED_PARTICLES = 1024
# Without noise to damp it, the distance of N particles from their limit can grow to 14/N.
_WITHOUT_NOISE = {"particles": 1024, "realizations": 12}
# The relative size of the perturbation with which the PDE starts near a branch.
_PERTURBATION = 0.01


class Sides(NamedTuple):
    first: Run
    second: Run
    compare: Callable[[Run, Run], Iterable[Gap]]


@dataclass(frozen=True)
class Original:
    """One command on a model as it was drawn.

    Attributes:
        solved_by: Gives the run of any command on that model. Most pairs share these runs.
        gradients: The partial derivatives of the model's external potentials.
    """

    command: str
    settings: Settings
    solved_by: Callable[[str], Run]
    gradients: dict[str, list[str]]

    @property
    def run(self) -> Run:
        return self.solved_by(self.command)

    def against(
        self,
        settings: Settings,
        coordinates: Coordinates | None = None,
        after: Settings | None = None,
    ) -> Sides:
        """The pair with the same command on another config. See `run` for the arguments."""
        second = run(self.command, settings, coordinates, after)
        return Sides(self.run, second, comparisons.BY_COMMAND[self.command])


def in_other_units(original: Original, dice: Dice) -> Iterator[Sides]:
    length, time = (
        dice.pick(dice.scale(1e-9, 1e9), dice.scale(1e-9, 1e-8), dice.scale(1e8, 1e9))
        for _ in range(2)
    )
    # `hk` has no strength, so only a mass of 1/time keeps it the built-in kernel.
    mass = dice.pick(1.0, 1 / time)
    yield original.against(original.settings, Coordinates(length, time, mass))


def shifted(original: Original, dice: Dice) -> Iterator[Sides]:
    origin = dice.pick(-1, 1) * dice.scale(0.1, 1e4)
    moved = rewriting.with_box_moved(original.settings, dice.between(-1, 1))
    yield original.against(moved, Coordinates(origin=origin))


def reordered(original: Original, dice: Dice) -> Iterator[Sides]:
    settings = rewriting.with_species_reversed(original.settings)
    yield original.against(settings, Coordinates(mirrored=True, transposed=True))


def as_formulas(original: Original, dice: Dice) -> Iterator[Sides]:
    yield original.against(rewriting.as_formulas(original.settings))


def _against_drift(original: Original, settings: Settings) -> Sides:
    """The pair with a config whose drifts leave it no energy."""
    if original.command == "stability" and original.run.result:
        # The PDE need not settle in the minimum that a descent finds, so it is given that state.
        settings = rewriting.with_start(settings, original.run.result.as_start())
        settings = rewriting.with_solver(settings, "stability", state="initial")
    return original.against(settings)


def as_drift(original: Original, dice: Dice) -> Iterator[Sides]:
    yield _against_drift(original, rewriting.as_drift(original.settings, original.gradients))


def without_mobility(original: Original, dice: Dice) -> Iterator[Sides]:
    if "mobility" in original.settings and (other := crowding.without_mobility(original.settings)):
        yield _against_drift(original, other)


def with_other_saved_times(original: Original, dice: Dice) -> Iterator[Sides]:
    end = original.settings["time"]["end"]
    saved = dice.pick(
        {"save_every": end},
        {"save_every": end / 24},
        {"save_at": sorted(dice.between(0.1 * end, 0.9 * end) for _ in range(3))},
        {"save_log": {"from": end / 30, "per_decade": 4}},
    )
    yield original.against(original.settings | {"time": {"end": end} | saved})


def in_another_range(original: Original, dice: Dice) -> Iterator[Sides]:
    low, high = original.settings["solver"]["bifurcation"]["range"]
    ends = [low + dice.between(0, 0.05), high + dice.between(-0.05, 0.1)]
    yield original.against(
        rewriting.with_solver(original.settings, "bifurcation", range=ends, step=0.03)
    )


def _first_half(settings: Settings) -> Settings:
    return settings | {"time": settings["time"] | {"end": settings["time"]["end"] / 2}}


def extended(original: Original, dice: Dice) -> Iterator[Sides]:
    """A run of half the time is extended, by a config that lists the species in another order."""
    longer = dict(original.settings)
    if "species" in longer:
        longer["species"] = dict(reversed(longer["species"].items()))
    yield original.against(longer, after=_first_half(original.settings))


def _final_positions(particles: Run) -> Settings | dict[str, Settings]:
    result = particles.result
    positions = result["positions"][0]
    if not result.species:
        return {"type": "array", "positions": positions}
    return {
        name: {"type": "array", "positions": positions[result["particle_species"] == index]}
        for index, name in enumerate(result.species)
    }


def in_stages(original: Original, dice: Dice) -> Iterator[Sides]:
    """The second half of the time is a new run, from the first half's density or positions."""
    command, settings = original.command, original.settings
    if command == "simulate-sde":
        settings = rewriting.with_solver(
            settings, "sde", realizations=1, particles=_STAGED_PARTICLES
        )
    early = run(command, _first_half(settings))
    if not early.result or early.warnings:
        yield Sides(original.run, early, comparisons.evolutions)
        return
    start = early.result.as_start() if command == "solve-pde" else _final_positions(early)
    later = Coordinates(start=early.settings["time"]["end"])
    late = run(command, rewriting.with_start(settings, start), later)
    yield Sides(original.run, late, partial(comparisons.evolutions, earlier=early))


def not_stopped(original: Original, dice: Dice) -> Iterator[Sides]:
    if original.settings["solver"].get("pde", {}).get("stop_when_steady"):
        yield original.against(
            rewriting.with_solver(original.settings, "pde", stop_when_steady=False)
        )


def against_the_pde(original: Original, dice: Dice) -> Iterator[Sides]:
    particles, pde, settings = original.run, original.solved_by("solve-pde"), original.settings
    is_excused = any(each.warnings or each.refusal or each.crash for each in (particles, pde))
    if not (is_excused or settings["noise"]["sigma"]) and settings["dimension"] == 1:
        particles = run("simulate-sde", rewriting.with_solver(settings, "sde", **_WITHOUT_NOISE))
    yield Sides(particles, pde, comparisons.evolutions)


def _verdicts(minimum: Run, spectrum: Run) -> Iterator[Gap]:
    """A minimizer may be `marginal`, since distant clusters hardly exchange mass."""
    unstable = spectrum.result.summary["verdict"] == "unstable"
    yield Gap("`stability` finds the minimizer unstable", float(unstable), 0.0)
    yield from comparisons.states(minimum, spectrum)


def against_stability(original: Original, dice: Dice) -> Iterator[Sides]:
    if original.settings["noise"]["sigma"]:
        yield Sides(original.run, original.solved_by("stability"), _verdicts)


def _started_near(diagram: Run, point: int, dice: Dice) -> Run:
    """The PDE from a perturbed point of a diagram, for ten times its leading mode's time scale."""
    result = diagram.result
    section, name = diagram.settings["solver"]["bifurcation"]["parameter"].split(".")
    settings = diagram.settings | {"solver": {"stability": {"state": "initial", "eigenvalues": 4}}}
    settings[section] = settings[section] | {name: float(result["parameter"][point])}
    spectrum = run("stability", rewriting.with_start(settings, result.as_start(point=point)))
    if not spectrum.result:
        return spectrum
    end = 10 / abs(spectrum.result.summary["leading_eigenvalue"])
    density = result.density(point=point)
    angles = np.arange(1, 5)[:, None] * np.linspace(0, 2 * np.pi, density.shape[-1], endpoint=False)
    phases = dice.rng.uniform(0, 2 * np.pi, (*density.shape[:-1], 4, 1))
    perturbed = density * (1 + _PERTURBATION * np.cos(angles + phases).mean(axis=-2))
    settings = rewriting.with_start(settings, {"type": "array", "density": perturbed})
    times = {"end": end, "save_every": end / 10}
    return run("solve-pde", settings | {"time": times, "accuracy": "off"})


def _returns_or_leaves(diagram: Run, evolution: Run, point: int) -> Iterator[Gap]:
    """The PDE must return to a stable point, or to a translate, and must leave an unstable one."""
    states, path = (comparisons.fourier_moduli(each) for each in (diagram, evolution))
    distance = np.abs(path[-3:] - states[point]).max()  # over three frames, lest it oscillate
    returns, stable = distance < _PERTURBATION / 10, not diagram.result["unstable_modes"][point]
    text = (
        f"whether point {point} is stable, and whether the PDE, {distance:.2g} off, returns to it"
    )
    yield comparisons.equality(text, stable, bool(returns))


def near_the_branches(original: Original, dice: Dice) -> Iterator[Sides]:
    """A stable and an unstable point, each from the half that is farther from any event."""
    diagram, result = original.run, original.run.result
    if not result:
        yield Sides(diagram, diagram, comparisons.diagrams)
        return
    to_events = np.abs(result["parameter"][:, None] - result["event_parameter"])
    distances = to_events.min(axis=1, initial=math.inf)
    for stable in (True, False):
        points = np.flatnonzero((result["unstable_modes"] == 0) == stable)
        points = points[distances[points] >= distances[points].max(initial=0) / 2]
        if len(points):
            point = int(dice.pick(*points))
            evolution = _started_near(diagram, point, dice)
            yield Sides(diagram, evolution, partial(_returns_or_leaves, point=point))
