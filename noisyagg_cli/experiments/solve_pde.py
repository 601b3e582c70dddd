"""`solve-pde`: ∂ₜρₛ = ∇·(ρₛ (∇Vₛ − bₛ)) + Dₛ Δ(gₛ²ρₛ) over time, by the method of lines."""

import math
from dataclasses import asdict
from typing import Literal

import numpy as np
from pydantic import Field

from noisyagg_cli.arrays import Array
from noisyagg_cli.config.values import Flag, Positive, Section, Tolerance
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.pde.adaptive import Adaptive
from noisyagg_cli.pde.integrator import Clock, Integrator, SemiImplicit
from noisyagg_cli.pde.monitor import Findings, Monitor
from noisyagg_cli.pde.rosenbrock import implicit_cost
from noisyagg_cli.running.evolution import Evolution, Evolver, Frame
from noisyagg_cli.running.job import Job
from noisyagg_cli.running.resources import Needs, density_bytes, needs_with
from noisyagg_cli.space.doubts import backward_diffusion, unresolved_frozen
from noisyagg_cli.space.gridded import GriddedModel
from noisyagg_cli.space.methods import choose_method, flow_for, spectral_obstacle
from noisyagg_cli.storage.content import Content, Dataset
from noisyagg_cli.storage.result import Result


class PdeSection(Section):
    method: Literal["auto", "spectral", "semi-implicit", "finite-volume"] = Field(
        "auto", description="`semi-implicit` is the paper's fixed-step scheme."
    )
    tolerance: Tolerance = Field(1e-7, description="The error allowed in one adaptive step.")
    dt: Positive = Field(1e-3, description="The step of `semi-implicit`.")
    stop_when_steady: Flag = Field(False, description="Stop at the first steady saved time.")
    steady_tolerance: Positive = Field(
        1e-9, description="Steady means that ∂ₜρ is below this times the peak."
    )


class Experiment(Evolution[PdeSection]):
    command, key, kind, Settings = "solve-pde", "pde", "pde", PdeSection

    def problems(self) -> Problems:
        yield from super().problems()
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

    def plans(self, gridded: GriddedModel) -> list[str]:
        return [choose_method(gridded, self.section.method)[1]]

    def needs(self) -> Needs:
        grid, field = self.config.grid, density_bytes(self.config)
        arrays = 14 + 4 * grid.dimension
        if (
            grid.dimension == 2
            and implicit_cost((len(self.config.model.moving), *grid.shape)) < math.inf
        ):
            arrays += 200  # sparse factors and Krylov vectors
        return needs_with(self.config, arrays * field, 2 * field, len(self.times), field)

    def evolver(self, job: Job, earlier: Result | None) -> Evolver:
        return _Density(job, self.section, earlier)


class _Density:
    def __init__(self, job: Job, section: PdeSection, earlier: Result | None) -> None:
        self.job = job
        self.gridded = gridded = job.gridded
        self.section = section
        self.fields = {"density": job.layout.axes}
        self.steady = False
        if earlier:
            self.method = earlier.summary["method"]
        else:
            self.method, reason = choose_method(gridded, section.method)
            job.note(reason)
        self.flow = flow = flow_for(gridded, self.method)

        self._start = gridded.initial_density()
        state = flow.start()
        clock, findings = Clock(), Findings(float(self._start.max()))
        if earlier:
            state = earlier["restart_state"].view(state.dtype).reshape(state.shape)
            clock = Clock(**earlier.restart["clock"])
            findings = Findings(**earlier.restart["findings"])
        self.integrator: Integrator = (
            SemiImplicit(flow, state, section.dt, clock)
            if self.method == "semi-implicit"
            else Adaptive(flow, state, section.tolerance, clock)
        )
        rough = any(gridded.starts[s].is_rough(gridded.grid) for s in gridded.model.moving)
        self.monitor = Monitor(flow, findings, rough)
        if not earlier:
            job.warn(*unresolved_frozen(gridded))
            self._inspect(saved=False)

    @property
    def time(self) -> float:
        return self.integrator.clock.time

    @property
    def _density(self) -> Array:
        # The spectral state of a rough start rings, so t = 0 shows its cell averages instead.
        return self.integrator.density if self.time else self._start

    def advance(self, target: float) -> None:
        clock = self.integrator.clock
        steps = clock.steps
        try:
            self.integrator.step_towards(target)
        except ComputationError as error:  # no grid would help an equation that is ill-posed
            ill_posed = self.monitor.findings.warnings.get("ill-posed")
            ill_posed = ill_posed or backward_diffusion(self.gridded, self._density)
            blown = f"The solution blew up at t = {self.time:.6g}: {ill_posed}"
            raise ComputationError(blown) if ill_posed else error from None
        saved = clock.time == target
        if saved or (clock.steps > steps and clock.steps % self.monitor.interval == 0):
            self._inspect(saved)

    def _inspect(self, saved: bool) -> None:
        try:
            self.monitor.inspect(self.time, self._density, saved)
        finally:
            self.job.warn(*self.monitor.findings.warnings.values())

    def frame(self) -> Frame:
        density, gridded = self._density, self.gridded
        energy, layout = gridded.energy(density, self.time), self.job.layout
        everyone, has_energy = gridded.with_frozen(density), gridded.model.has_energy
        undefined = 0.0 if has_energy else math.nan
        if self.section.stop_when_steady and self.time:
            self.steady = self.flow.speed(density) < self.section.steady_tolerance
            if self.steady:
                self.job.note(f"The density is steady at t = {self.time:.6g}.")
        scalars: dict[str, Array | float] = {
            "mass": layout.stored(gridded.grid.totals(everyone).ravel(), axis=0),
            "energy": energy.total + undefined,
            "interaction_energy": energy.interaction,
            "external_energy": energy.external,
            "entropy_energy": energy.entropy + undefined,
            "dissipation": self.flow.dissipation(density) if has_energy else math.nan,
        }
        if any(term.internal_energy for term in gridded.model.terms):
            scalars["internal_energy"] = energy.internal
        return scalars, {"density": layout.stored(everyone)}

    def content(self) -> Content:
        density, gridded = self._density, self.gridded
        clock, findings = self.integrator.clock, self.monitor.findings
        if (
            self.section.stop_when_steady
            and not self.steady
            and self.time == self.job.request.times[-1]
        ):
            self.job.note_on_closing(f"The density is not yet steady at t = {self.time:.6g}.")
        summary = {
            "method": self.method,
            "energy": gridded.energy(density).total if gridded.model.has_energy else None,
            **self.job.layout.describe(gridded.with_frozen(density)),
            "steady": self.steady,
            "steps": clock.steps,
            "rejected_steps": clock.rejected,
            "implicit_steps": clock.implicit_steps,
            "resolution": findings.resolution,
            "edge_mass": findings.edge_mass,
        }
        state = np.ascontiguousarray(self.integrator.state).view(float).ravel()
        datasets: dict[str, Dataset] = {"restart_state": (("restart_index",), state)}
        content = self.job.layout.content("pde", datasets, summary)
        content.restart = {"clock": asdict(clock), "findings": asdict(findings)}
        return content
