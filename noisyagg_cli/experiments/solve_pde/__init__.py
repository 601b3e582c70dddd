"""`solve-pde`: ∂ₜρₛ = ∇·(ρₛ (∇Vₛ − bₛ)) + Dₛ Δ(gₛ²ρₛ) over time, by the method of lines."""

import math

from noisyagg_cli.accuracy.constants import FINER_GRID, TOLERANCE_SHARE
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.methods import choose_method, spectral_obstacle
from noisyagg_cli.experiments.sections.pde import PdeSection
from noisyagg_cli.experiments.solve_pde.simulation import PdeSimulation
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.running.evolution import Evolution, Simulation
from noisyagg_cli.running.job import Job
from noisyagg_cli.running.resources import Needs, density_bytes, total_needs
from noisyagg_cli.solvers.stepping.rodas import implicit_cost
from noisyagg_cli.storage.result import Result


class Experiment(Evolution[PdeSection]):
    command, key, kind, Settings = "solve-pde", "pde", "pde", PdeSection

    def with_defaults(self, section: PdeSection) -> PdeSection:
        goal = self.goal()
        if goal and goal.limit and "tolerance" not in section.model_fields_set:
            tolerance = float(f"{TOLERANCE_SHARE * goal.accuracy:.3g}")
            return section.model_copy(update={"tolerance": tolerance})
        return section

    def problems(self) -> Problems:
        yield from super().problems()
        yield from self.accuracy_problems()
        method, obstacle = self.section.method, spectral_obstacle(self.config.model)
        if method in ("spectral", "semi-implicit") and obstacle:
            yield "solver.pde.method", f"cannot be {method}, because {obstacle}. Use auto."
        if self.section.stop_when_steady and (timed := self.config.model.timed):
            yield (
                "solver.pde.stop_when_steady",
                f"cannot be used, because {timed[0][0]} depends on the time.",
            )

    def unused_keys(self) -> list[str]:
        return ["tolerance" if self.section.method == "semi-implicit" else "dt"]

    def planning_notes(self, gridded: GriddedModel) -> list[str]:
        return [choose_method(gridded, self.section.method, self.refines)[1]]

    def needs(self) -> Needs:
        grid, field = self.config.grid, density_bytes(self.config)
        arrays = 14 + 4 * grid.dimension
        if self.config.settings.accuracy != "off":
            # The error estimator holds as many again, on more points.
            arrays += round(arrays * FINER_GRID**grid.dimension)
        shape = (len(self.config.model.moving), *grid.shape)
        if grid.dimension == 2 and implicit_cost(shape) < math.inf:
            arrays += 200  # sparse factors and Krylov vectors
        return total_needs(self.config, arrays * field, 8 * field, len(self.times), field)

    def simulation(self, job: Job, earlier: Result | None) -> Simulation:
        return PdeSimulation(job, self.section, self.observables, earlier)
