"""`bifurcation`: branches of equilibria along one parameter, and the transitions between them."""

from functools import lru_cache, partial
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field

from noisyagg_cli.arrays import Array
from noisyagg_cli.config.loader import Config, split_key
from noisyagg_cli.config.starts import Start
from noisyagg_cli.config.values import NUMERIC, Count, Interval, Section, Text, within
from noisyagg_cli.equilibrium.arclength import Family, Point
from noisyagg_cli.equilibrium.continuation import Diagram, Limits
from noisyagg_cli.equilibrium.diagram_errors import DiagramErrors
from noisyagg_cli.equilibrium.state import State
from noisyagg_cli.equilibrium.transitions import Transition, find_transitions
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.experiments.minimize import (
    MinimizeSection,
    StartsFromMinimizer,
    descend,
    disqualification,
    energy_problems,
    noise_problems,
)
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.running.accuracy import Estimate, remedy, report_error, solve_to_accuracy
from noisyagg_cli.running.diagrams import diagram_content, restore_diagram
from noisyagg_cli.running.job import Job
from noisyagg_cli.running.recorder import Recorder
from noisyagg_cli.running.resources import Needs, density_bytes, needs_with
from noisyagg_cli.running.start import at_its_start
from noisyagg_cli.space.gridded import GriddedModel
from noisyagg_cli.storage.result import Result

# The top-level keys whose numbers a branch can be followed along, besides noise.sigma.
_FOLLOWED = ("potential", "parameters", "mass", "species")
# A diagram with a branch that has outgrown its grid counts as this many times too inaccurate.
_OUTGROWN = 100


class BifurcationSection(Section):
    parameter: Text = Field(
        "noise.sigma", description="The key of σ, or of another number of the model."
    )
    range: Interval | None = Field(None, description="By default half to twice its value.")
    step: Annotated[float, BeforeValidator(within(1e-4, 0.5)), NUMERIC] = Field(
        0.05, description="The longest step, as a fraction of the range."
    )
    max_branches: Count = Field(12, description="No more branches are switched onto after this.")
    max_points: Count = Field(500, description="The limit for one branch.")


class Experiment(StartsFromMinimizer[BifurcationSection]):
    command, key, kind, Settings = "bifurcation", "bifurcation", "bifurcation", BifurcationSection

    def with_defaults(self, section: BifurcationSection) -> BifurcationSection:
        value = self.config.value(section.parameter)
        if section.range is None and isinstance(value, float) and value:
            return section.model_copy(update={"range": sorted([value / 2, 2 * value])})
        return section

    def problems(self) -> Problems:
        if not (self.section.parameter.endswith("noise.sigma") and self.section.range):
            yield from noise_problems(self.config.model)
        yield from energy_problems(self.config.model)
        yield from self.accuracy_problems()

    def check(self) -> None:
        config, key = self.config, self.section.parameter
        path = split_key(key)
        in_model = key == "noise.sigma" or (path[0] in _FOLLOWED and "initial" not in path)
        if not in_model or not isinstance(config.value(key), float):
            config.refuse(
                "solver.bifurcation.parameter",
                "must be noise.sigma, mass, or the key of a number in `potential`, `parameters` or "
                f"`species`, not {key!r}.",
            )
        if key.endswith("noise.sigma") and self.ends[0] <= 0:
            config.refuse(
                "solver.bifurcation.range", "must be positive, since ln ρ is the unknown."
            )
        low, high = (config.with_values({key: v}, "solver.bifurcation.range") for v in self.ends)
        for end in (low, high):
            model = end.model
            end.complain([*end.model_faults(), *noise_problems(model), *energy_problems(model)])
        if low.grid != high.grid:
            config.refuse(
                "solver.bifurcation.parameter", "changes the grid, which must stay fixed."
            )
        if low.model == high.model and _frozen_starts(low) == _frozen_starts(high):
            config.refuse(
                "solver.bifurcation.parameter", f"is {key}, which the model does not use."
            )

    @property
    def ends(self) -> list[float]:
        if self.section.range is None:
            self.config.refuse("solver.bifurcation.range", "is missing. Add it, as [low, high].")
        return self.section.range

    def needs(self) -> Needs:
        section, field = self.section, density_bytes(self.config)
        points = min(section.max_points, 2 / section.step) * min(section.max_branches, 6)
        stored = 2 * field * points
        return needs_with(self.config, 200 * field + 2 * stored, stored)

    def run(self, recorder: Recorder, earlier: Result | None) -> None:
        _explore(self, recorder, earlier)


def _frozen_starts(config: Config) -> list[tuple[str, Start]]:
    return [config.settings.starts()[s] for s in config.model.frozen]


class _Outgrown(Exception):
    """A branch has ended for lack of points, and more may be had."""


class _Survey:
    """The diagram on the job's present grid."""

    def __init__(self, request: Experiment, recorder: Recorder) -> None:
        self.request, self.recorder, self.job = request, recorder, recorder.job
        section, starts, grid = request.section, self.job.gridded.starts, self.job.gridded.grid

        @lru_cache(maxsize=8)
        def gridded_at(value: float) -> GriddedModel:
            config = request.config.with_values({section.parameter: value})
            if _frozen_starts(config) != _frozen_starts(request.config):
                return at_its_start(config).on(grid)
            return GriddedModel(config.model, grid, starts)

        limits = Limits(section.step, section.max_branches, section.max_points)
        self.diagram = Diagram(Family(gridded_at, *request.ends), limits, self._observe)
        self.transitions: list[Transition] = []
        self.warnings: list[str] = []
        self.event_errors: Array | None = None
        self._known = self._examined = 0

    def explore(self, earlier: Result | None) -> Estimate | None:
        diagram, goal = self.diagram, self.job.goal
        if earlier:
            restore_diagram(diagram, earlier, self.request.config.model)
        self._known = _size(diagram)
        seeds = _seeds(diagram.family, self.request.descent, self.warnings)
        try:
            diagram.reopen()
            diagram.explore(seeds)
            self._require_points()
        except _Outgrown:
            assert goal
            return Estimate(_OUTGROWN * goal.accuracy)
        if not diagram.branches:
            raise ComputationError(
                " ".join(["No equilibrium was found at either end of the range.", *self.warnings])
            )
        self.transitions = find_transitions(diagram)
        if not goal:
            return None
        errors = DiagramErrors(
            diagram, partial(self.job.control.reporter.progress, "bifurcation", None)
        )
        self.event_errors = np.array(list(map(errors.of_event, diagram.events)), float)
        return Estimate(
            *errors.of_densities(), self.event_errors.max(initial=0) / diagram.family.span
        )

    def _require_points(self) -> None:
        goal, family = self.job.goal, self.diagram.family
        for branch in self.diagram.branches[self._examined :]:
            if branch.growing:
                return
            self._examined += 1
            last = branch.records[-1]
            may_refine = branch.trouble and goal and goal.finer(self.job.gridded.grid.shape, 2.0)
            if (
                may_refine
                and State(family.gridded_at(last.parameter), last.log_density).coarseness()
            ):
                raise _Outgrown

    def _observe(self) -> None:
        control, size = self.job.control, _size(self.diagram)
        control.reporter.progress("bifurcation", None)
        self._require_points()
        if size <= self._known + 1:  # so that every attempt gets somewhere
            return
        if control.should_stop():
            content = diagram_content(self.diagram, self.request.section.parameter)
            raise self.recorder.interruption(content, f"after {size} points")
        if self.recorder.checkpoint_due:
            self.recorder.checkpoint(diagram_content(self.diagram, self.request.section.parameter))


def _explore(request: Experiment, recorder: Recorder, earlier: Result | None) -> None:
    job, section = recorder.job, request.section

    def solve() -> tuple[_Survey, Estimate | None]:
        survey = _Survey(request, recorder)
        resumed = earlier and earlier.grid.shape == job.gridded.grid.shape
        return survey, survey.explore(earlier if resumed else None)

    survey, estimate = solve_to_accuracy(job, solve, earlier.grid.shape if earlier else None)
    diagram, transitions = survey.diagram, survey.transitions
    job.warn(*survey.warnings)
    _report(job, section, diagram, transitions)
    content = diagram_content(diagram, section.parameter)
    content.summary |= report_error(job, estimate)
    if job.goal and estimate and survey.event_errors is not None:
        content.datasets["event_parameter_error"] = (("event",), survey.event_errors)
        if estimate.other > job.goal.accuracy:
            job.warn(f"Events are off by up to {estimate.other:.1e} of the range. {remedy(job)}")
    if transitions:
        first = transitions[0]
        low, high = first.window or (None, None)
        content.summary |= {
            "transition": "discontinuous" if first.window else "continuous",
            "transition_parameter": first.parameter,
            "hysteresis_low": low,
            "hysteresis_high": high,
        }
    recorder.publish(content)


def _size(diagram: Diagram) -> int:
    return sum(len(branch.records) for branch in diagram.branches)


def _seeds(family: Family, limits: MinimizeSection, warnings: list[str]) -> list[tuple[str, Point]]:
    seeds, ends = [], (family.high, family.low)
    for end in ends:
        try:
            state = descend(family.gridded_at(end), limits).state
            failure = disqualification(state)
        except ComputationError as error:
            failure = str(error)
        if failure:
            warnings.append(f"No branch starts at {end:g}. {failure}")
        else:
            seeds.append((f"the minimizer at {end:g}", Point(state, end)))
    # The flatter state is the likelier to be the stem from which the other branches off.
    seeds.sort(key=lambda seed: seed[1].state.density.max())
    if all(family.gridded_at(end).homogeneous for end in ends):
        gridded = family.gridded_at(family.high)
        uniform = Point(State(gridded, np.zeros(gridded.shape)), family.high)
        seeds.insert(0, ("the uniform state", uniform))
    return seeds


def _report(
    job: Job, section: BifurcationSection, diagram: Diagram, transitions: list[Transition]
) -> None:
    for index, branch in enumerate(diagram.branches):
        job.note(f"Branch {index} starts from {branch.origin}.")
        if branch.trouble:
            job.warn(f"Branch {index} {branch.trouble}")
    for event in diagram.events:
        place = f"{section.parameter} = {diagram.family.show(event.record.parameter)}"
        job.note(f"On branch {event.branch}: {event.kind} at {place}.")
    if diagram.unexplored:
        job.warn("More branches leave the branch points. Raise solver.bifurcation.max_branches.")
    for transition in transitions:
        job.note(transition.describe(section.parameter, diagram.family))
    if not transitions:
        job.note("No transition: the lowest energy does not change branch in this range.")
    job.note("This holds among the branches found; one that touches none of them would be missed.")
