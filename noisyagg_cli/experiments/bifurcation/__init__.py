"""`bifurcation`: branches of steady states along a parameter, and their transitions."""

from noisyagg_cli.config.loader import split_key
from noisyagg_cli.experiments.bifurcation.dependence import Dependence
from noisyagg_cli.experiments.bifurcation.settings import BifurcationSection
from noisyagg_cli.experiments.bifurcation.survey import Survey
from noisyagg_cli.experiments.minimize import StartsFromMinimizer, noise_problems, time_problems
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.running.accuracy import Estimate, remedy, report_error, solve_to_accuracy
from noisyagg_cli.running.recorder import Recorder
from noisyagg_cli.running.resources import Needs, density_bytes, needs_with
from noisyagg_cli.storage.result import Result

# The top-level keys whose numbers a branch can be followed along.
_FOLLOWED = ("noise", "potential", "parameters", "mass", "species", "mean_fields")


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
                "solver.bifurcation.parameter",
                f"must be the key of a number of the model, such as noise.sigma, not {key!r}. To "
                "follow one in a formula, give it a name in `parameters`.",
            )
        if key.endswith("noise.sigma") and self.ends[0] <= 0:
            config.refuse("solver.bifurcation.range", "must be positive for σ.")
        for end in [config.with_values({key: v}, "solver.bifurcation.range") for v in self.ends]:
            model = end.model
            end.complain([*end.model_faults(), *noise_problems(model), *time_problems(model)])
        dependence = Dependence(config, key, self.ends)
        if dependence.changes_grid:
            config.refuse(
                "solver.bifurcation.parameter", "changes the grid, which must stay fixed."
            )
        if not dependence.formulas:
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
        job = recorder.job

        def solve() -> tuple[Survey, Estimate | None]:
            survey = Survey(recorder, self.config, self.section, self.descent)
            resumed = earlier and earlier.grid.shape == job.gridded.grid.shape
            return survey, survey.explore(earlier if resumed else None)

        survey, estimate = solve_to_accuracy(job, solve, earlier.grid.shape if earlier else None)
        content = survey.finished()
        content.summary |= report_error(job, estimate)
        if job.goal and estimate and survey.event_errors is not None:
            content.datasets["event_parameter_error"] = (("event",), survey.event_errors)
            if estimate.other > job.goal.accuracy:
                job.warn(
                    f"Events are off by up to {estimate.other:.1e} of the range. {remedy(job)}"
                )
        recorder.publish(content)
