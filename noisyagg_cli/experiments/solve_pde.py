"""`solve-pde`: the mean-field density over time."""

import math
from dataclasses import asdict

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.pde.adaptive import Adaptive
from noisyagg_cli.pde.integrator import Clock, Integrator, SemiImplicit
from noisyagg_cli.pde.monitor import Findings, Monitor
from noisyagg_cli.running.evolution import Frame, evolve
from noisyagg_cli.running.job import Job
from noisyagg_cli.running.recorder import Recorder
from noisyagg_cli.space.methods import choose_method, flow_for
from noisyagg_cli.space.observables import describe
from noisyagg_cli.storage.content import Content, space_axes
from noisyagg_cli.storage.result import Result


def run(recorder: Recorder, earlier: Result | None) -> None:
    evolve(_Density(recorder.job, earlier), recorder, earlier)


class _Density:
    def __init__(self, job: Job, earlier: Result | None) -> None:
        self.job = job
        self.gridded = gridded = job.gridded
        self.section = section = job.request.section
        self.fields = {"density": space_axes(gridded.grid)}
        self.steady = False
        if earlier:
            self.method = earlier.summary["method"]
        else:
            self.method, reason = choose_method(gridded, section.method)
            job.note(reason)
        self.flow = flow = flow_for(gridded, self.method)

        self._start = job.initial.density(gridded.grid)
        state = flow.start(job.initial)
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
        self.monitor = Monitor(flow, findings, job.initial.is_rough(gridded.grid))
        if not earlier:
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
        self.integrator.step_towards(target)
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
        energy = gridded.energy(density)
        undefined = 0.0 if gridded.model.has_energy else math.nan
        if self.section.stop_when_steady and self.time:
            speed = np.abs(self.flow.rate(density)).max() / density.max()
            self.steady = bool(speed < self.section.steady_tolerance)
            if self.steady:
                self.job.note(f"The density is steady at t = {self.time:.6g}.")
        scalars = {
            "mass": gridded.grid.integrate(density),
            "energy": energy.total + undefined,
            "interaction_energy": energy.interaction,
            "external_energy": energy.external,
            "entropy_energy": energy.entropy + undefined,
            "dissipation": self.flow.dissipation(density) + undefined,
        }
        return scalars, {"density": density}

    def content(self) -> Content:
        density, gridded = self._density, self.gridded
        clock, findings = self.integrator.clock, self.monitor.findings
        if (
            self.section.stop_when_steady
            and not self.steady
            and self.time == self.job.request.times[-1]
        ):
            self.job.note(f"The density is not yet steady at t = {self.time:.6g}.")
        summary = {
            "method": self.method,
            "energy": gridded.energy(density).total if gridded.model.has_energy else None,
            **describe(density, gridded.grid),
            "steady": self.steady,
            "steps": clock.steps,
            "rejected_steps": clock.rejected,
            "implicit_steps": clock.implicit_steps,
            "resolution": findings.resolution,
            "edge_mass": findings.edge_mass,
        }
        state = np.ascontiguousarray(self.integrator.state).view(float).ravel()
        return Content(
            "pde",
            gridded.grid,
            {"restart_state": (("restart_index",), state)},
            summary,
            restart={"clock": asdict(clock), "findings": asdict(findings)},
        )
