"""`solve-pde`: ∂ₜρₛ = ∇·(ρₛ mₛ (∇Vₛ − bₛ)) + Dₛ Δ(gₛ²ρₛ) over time, by the method of lines."""

import copy
import math
from typing import Any

from noisyagg_cli.accuracy.constants import FINER_GRID
from noisyagg_cli.accuracy.tolerance import default_tolerance
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.methods import choose_method, spectral_obstacle
from noisyagg_cli.experiments.sections.pde import PdeSection
from noisyagg_cli.experiments.solve_pde.simulation import PdeSimulation
from noisyagg_cli.model import traits
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.running.evolution import Evolution, Simulation
from noisyagg_cli.running.job import Job
from noisyagg_cli.running.resources import Needs, density_bytes, total_needs
from noisyagg_cli.running.reuse import stored_identity
from noisyagg_cli.solvers.stepping.rodas import implicit_cost
from noisyagg_cli.storage.result import Result


class Experiment(Evolution[PdeSection]):
    command, key, kind, Settings = "solve-pde", "pde", "pde", PdeSection

    def with_defaults(self, section: PdeSection) -> PdeSection:
        if section.tolerance and "tolerance" in section.model_fields_set:
            return section
        # Where fronts may form, the default is left open until the method is known.
        is_open = traits.may_form_fronts(self.config.model)
        tolerance = None if is_open else default_tolerance(self.goal())
        return section.model_copy(update={"tolerance": tolerance})

    def identity_relative_to(self, result: Result) -> dict[str, Any]:
        """The identity to compare with a result's. One from before the limiters has a tolerance."""
        identity, stored = copy.deepcopy(self.identity), stored_identity(result.attrs) or {}
        earlier = stored.get("solver", {}).get("pde", {}).get("tolerance")
        if earlier and result.restart.get("plan", {}).get("scheme", "fitted") == "fitted":
            identity["solver"]["pde"].setdefault("tolerance", earlier)
        return identity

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
        if traits.may_form_fronts(self.config.model):
            arrays += 60 + 70 * shape[0] * grid.dimension  # Krylov vectors and banded factors
        if grid.dimension == 2 and implicit_cost(shape) < math.inf:
            arrays += 200  # sparse factors and Krylov vectors
        return total_needs(self.config, arrays * field, 8 * field, len(self.times), field)

    def simulation(self, job: Job, earlier: Result | None) -> Simulation:
        return PdeSimulation(job, self.section, self.observables, earlier)
