"""`stability`: the spectrum of the linearised PDE at a steady state, a wave or a stored density."""

import math
from typing import Any

from noisyagg_cli.experiments.minimize import StartsFromMinimizer, noise_problems, time_problems
from noisyagg_cli.experiments.sections.equilibria import StabilitySection
from noisyagg_cli.experiments.stability.analysis import analyse
from noisyagg_cli.experiments.stability.report import report
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.running.accuracy import solve_to_accuracy
from noisyagg_cli.running.recorder import Recorder
from noisyagg_cli.running.resources import Needs, density_bytes, total_needs
from noisyagg_cli.running.start import Start
from noisyagg_cli.running.start.results import stored_density
from noisyagg_cli.solvers.equilibria.spectrum import is_dense
from noisyagg_cli.storage.result import Result


class Experiment(StartsFromMinimizer[StabilitySection]):
    command, key, kind, Settings = "stability", "stability", "stability", StabilitySection

    def problems(self) -> Problems:
        yield from noise_problems(self.config.model)
        yield from self.accuracy_problems()
        yield from time_problems(self.config.model)

    def used_settings(self) -> dict[str, Any]:
        used = super().used_settings()
        if self.section.file:
            del used["solver"]["minimize"]
            for place in (used, *used.get("species", {}).values()):
                place.pop("initial", None)
        return used

    def start(self) -> Start:
        if not self.section.file:
            return super().start()
        result, grid, point = Result(self.section.file), self.config.grid, self.section.point
        names = self.config.model.names or [""]
        stored = [stored_density(result, grid, None, point, name) for name in names]
        densities, warnings = zip(*stored, strict=True)
        return Start(densities, [], [text for texts in warnings for text in texts])

    def needs(self) -> Needs:
        count, field = max(self.section.eigenvalues, 6), density_bytes(self.config)
        shape = (len(self.config.model.moving), *self.config.grid.shape)
        arrays = 12 * math.prod(shape) if is_dense(shape, count) else 30 * (count + 4)
        return total_needs(self.config, arrays * field, (count + 1) * field)

    def run(self, recorder: Recorder, earlier: Result | None) -> None:
        job, section, first_shape = recorder.job, self.section, None
        if section.file:  # `points: auto` begins on the points of a stored state
            grid = Result(section.file).grid
            if grid.dimension == job.gridded.grid.dimension and not grid.binned:
                first_shape = grid.shape
        analysis, estimate = solve_to_accuracy(
            job, lambda: analyse(job, section, self.descent), first_shape
        )
        recorder.publish(report(job, section, analysis, estimate))
