"""`bifurcation`: branches of steady states along a parameter, and their transitions."""

import time
from dataclasses import replace

import numpy as np

from noisyagg_cli.accuracy.branches import DiagramErrors
from noisyagg_cli.config.loader import split_key
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.experiments.bifurcation.checkpoints import Checkpointer, Halt
from noisyagg_cli.experiments.bifurcation.dependence import ParameterDependence
from noisyagg_cli.experiments.bifurcation.layout import restore_diagram
from noisyagg_cli.experiments.bifurcation.problem import build_problem
from noisyagg_cli.experiments.bifurcation.report import Report
from noisyagg_cli.experiments.bifurcation.starting_points import (
    start_near_initial,
    starts_at_the_ends,
)
from noisyagg_cli.experiments.minimize import StartsFromMinimizer, noise_problems, time_problems
from noisyagg_cli.experiments.sections.equilibria import BifurcationSection
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.running.accuracy import Estimate, remedy, report_error, solve_to_accuracy
from noisyagg_cli.running.job import Job
from noisyagg_cli.running.recorder import Recorder
from noisyagg_cli.running.resources import Needs, density_bytes, total_needs
from noisyagg_cli.solvers.continuation.branches import Branch, Diagram
from noisyagg_cli.solvers.continuation.exploration import explore, resume, search
from noisyagg_cli.solvers.continuation.transitions import find_transitions
from noisyagg_cli.storage.result import Result

# The top-level keys whose numbers a branch can be followed along.
_FOLLOWED = ("noise", "potential", "parameters", "mass", "species", "mean_fields")
_PARAMETER, _RANGE = "solver.bifurcation.parameter", "solver.bifurcation.range"
# A longer step could pass over a narrow feature, even in the stretched coordinate.
_MAX_STRETCHED_STEP = 0.05
# A diagram with a branch that has outgrown its grid counts as this many times too inaccurate.
_UNDER_RESOLVED_ERROR = 100
# The scan of the uniform state has no checkpoint, so a stop waits this many seconds for its end.
_SCAN_SECONDS = 5.0


class _UnderResolved(Exception):
    """A branch has ended for lack of grid points, and more may be had."""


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
        yield from time_problems(self.config.model)
        yield from self.accuracy_problems()

    def check(self) -> None:
        config, key = self.config, self.section.parameter
        path = split_key(key)
        in_model = path[0] in _FOLLOWED and "initial" not in path
        if not in_model or not isinstance(config.value(key), float):
            config.refuse(
                _PARAMETER,
                f"must be the key of a number of the model, such as noise.sigma, not {key!r}. To "
                "follow one in a formula, give it a name in `parameters`.",
            )
        if key.endswith("noise.sigma") and self.ends[0] <= 0:
            config.refuse(_RANGE, "must be positive for σ.")
        for end in [config.with_values({key: value}, _RANGE) for value in self.ends]:
            model = end.model
            end.complain([*end.model_faults(), *noise_problems(model), *time_problems(model)])
        dependence = ParameterDependence(config, key, self.ends)
        if dependence.changes_grid:
            config.refuse(_PARAMETER, "changes the grid, which must stay fixed.")
        if not dependence.formulas:
            config.refuse(_PARAMETER, f"is {key}, which the model does not use.")

    @property
    def ends(self) -> list[float]:
        """The lowest and the highest value of the parameter."""
        if self.section.range is None:
            self.config.refuse(_RANGE, "is missing. Add it, as [low, high].")
        return self.section.range

    def needs(self) -> Needs:
        section, field = self.section, density_bytes(self.config)
        points = min(section.max_points, 2 / section.step) * min(section.max_branches, 6)
        stored = 2 * field * points
        return total_needs(self.config, 200 * field + 2 * stored, stored)

    def run(self, recorder: Recorder, earlier: Result | None) -> None:
        job, first = recorder.job, earlier.grid.shape if earlier else None
        report, estimate = solve_to_accuracy(job, lambda: self._solve(recorder, earlier), first)
        content = report.content(job, finished=True)
        content.summary |= report_error(job, estimate)
        if job.goal and estimate and report.event_errors is not None:
            content.datasets["event_parameter_error"] = (("event",), report.event_errors)
            if (error := estimate.other) > job.goal.accuracy:
                job.warn(f"Events are off by up to {error:.1e} of the range. {remedy(job)}")
        recorder.publish(content)

    def _solve(self, recorder: Recorder, earlier: Result | None) -> tuple[Report, Estimate | None]:
        """The diagram on the job's present grid, and its error if the job has a goal for that."""
        job = recorder.job
        diagram = self._initial_diagram(job, earlier)
        report = Report(diagram, self.section.parameter)
        checkpointer = Checkpointer(recorder, report)

        def observe() -> None:
            job.control.reporter.progress(self.command, None)
            checkpointer.poll()

        diagram.problem = replace(diagram.problem, observe=observe)
        diagram.on_branch = lambda branch: _require_resolution(job, diagram, branch)
        try:
            self._find_branches(report)
            report.transitions = find_transitions(diagram)
            return report, _estimate_errors(report) if job.goal else None
        except Halt as halt:
            raise halt.args[0] from None
        except _UnderResolved:
            assert job.goal
            return report, Estimate(_UNDER_RESOLVED_ERROR * job.goal.accuracy)

    def _initial_diagram(self, job: Job, earlier: Result | None) -> Diagram:
        """The diagram of the `earlier` checkpoint if that has the job's grid, or an empty one."""
        section, deadline = self.section, time.monotonic() + _SCAN_SECONDS

        def observe_scan() -> None:
            if time.monotonic() > deadline:
                job.pulse()

        problem, warnings = build_problem(
            self.config, section.parameter, self.ends, job.gridded, observe_scan
        )
        step = min(section.step, _MAX_STRETCHED_STEP if problem.stretching.sigmoids else np.inf)
        diagram = Diagram(problem, step, section.max_branches, section.max_points)
        if earlier and earlier.grid.shape == job.gridded.grid.shape:
            restore_diagram(diagram, earlier)
        for warning in warnings:
            diagram.warn(warning)
        return diagram

    def _find_branches(self, report: Report) -> None:
        diagram, section = report.diagram, self.section
        resume(diagram)
        explore(diagram, starts_at_the_ends(report, self.descent))
        # This start comes last, so that the numbers of the other branches do not depend on it.
        explore(diagram, start_near_initial(report, self.config.value(section.parameter)))
        if self.config.grid.dimension == 1 if section.search is None else section.search:
            search(diagram)
        if not diagram.branches:
            reasons = " ".join(["", *report.start_warnings, *report.start_notes, *diagram.warnings])
            raise ComputationError(
                f"No steady state was found at either end of the range.{reasons}"
            )


def _require_resolution(job: Job, diagram: Diagram, branch: Branch) -> None:
    """Give up this grid if a branch has stopped for lack of points, and a finer one is allowed."""
    ends = (branch.first_stop_reason, branch.points[0]), (branch.stop_reason, branch.points[-1])
    coarse = any(
        why and diagram.problem.restored(end).state.resolution_warning() for why, end in ends
    )
    if coarse and job.goal and job.goal.finer(job.gridded.grid.shape, 2.0):
        raise _UnderResolved


def _estimate_errors(report: Report) -> Estimate:
    """Add the events' errors to the report, and return the errors that the grid must reduce."""
    errors = DiagramErrors(report.diagram)
    report.event_errors = np.array(list(map(errors.event_error, report.events)), float)
    report.error_warnings = errors.warnings
    worst = report.event_errors.max(initial=0) / report.diagram.problem.span
    return Estimate(*errors.density_error(), worst)
