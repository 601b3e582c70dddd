"""`simulate-sde`: an ensemble of particle systems, and its density.

Each particle follows dXᵢ = (−Σⱼ mⱼ ∇Θ(Xᵢ − Xⱼ) − ∇F(Xᵢ) + b) dt + σ g dWᵢ.
"""

import copy
import math
import secrets
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from noisyagg_cli.arrays import Array
from noisyagg_cli.config.values import (
    Count,
    Flag,
    Index,
    Points,
    Positive,
    PositiveOrAuto,
    Section,
    Seed,
    each_axis,
    whole,
)
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.model import traits
from noisyagg_cli.model.mean_fields import undefined_warning
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.particles.ensemble import Ensemble
from noisyagg_cli.particles.estimators import Estimator
from noisyagg_cli.particles.forces import ForceChoice, Forces, coordinates
from noisyagg_cli.particles.obstacles import particle_obstacles
from noisyagg_cli.particles.population import Population
from noisyagg_cli.particles.schemes import Scheme
from noisyagg_cli.particles.step_control import StepControl, sampling_error
from noisyagg_cli.particles.twin import BLOWN_UP, Bias
from noisyagg_cli.running.evolution import Evolution, Evolver, Frame, Revision
from noisyagg_cli.running.job import Job
from noisyagg_cli.running.layout import Layout
from noisyagg_cli.running.resources import Needs, density_bytes, needs_with
from noisyagg_cli.space import observables
from noisyagg_cli.space.gridded import GriddedModel
from noisyagg_cli.space.initial_data import Regridded
from noisyagg_cli.storage.content import Content, Dataset
from noisyagg_cli.storage.result import Result

_DEFAULT_BINS = {1: 128, 2: 64, 3: 32}
_SECONDS_BETWEEN_LOOKS = 0.2
# A species gets a warning below this many particles, if that is as many times below an even share.
_FEW = 10
# Checks that cost force evaluations wait for this many steps, and for the next saved time.
_STEPS_BETWEEN_CHECKS = 200


class SdeSection(Section):
    particles: Count = Field(2000, description="N.")
    realizations: Count = Field(1, description="Independent runs to average.")
    dt: PositiveOrAuto = Field(
        0.01,
        description="The step; shortened to land on saved times. `auto` keeps its bias below the "
        "sampling error.",
    )
    seed: Seed | None = Field(None, description="If missing, one is drawn and recorded.")
    method: Literal["euler-maruyama", "srk"] = Field(
        "euler-maruyama", description="`srk` has weak order 2, for additive noise."
    )
    forces: Literal["auto", "exact", "direct", "mesh"] = Field(
        "auto", description="`auto` is `exact` unless N is large and the mesh is accurate."
    )
    mesh_points: Points | None = Field(
        None, description="By default `grid.points`, doubled until accurate."
    )
    force_tolerance: Positive = Field(0.01, description="The relative RMS error allowed the mesh.")
    estimator: Literal["histogram", "spline", "kde"] = Field(
        "histogram", description="How particles become a density."
    )
    bins: Points | None = Field(None, description="By default 128 in 1D, 64 in 2D and 32 in 3D.")
    bandwidth: Positive | None = Field(None, description="Of `kde`; by default cross-validated.")
    recenter: Flag = Field(False, description="Undo each realization's drift before averaging.")
    trajectories: Index | Literal["all"] = Field(
        0, description="How many particles of each realization to save at every saved time."
    )

    @field_validator("trajectories", mode="plain", json_schema_input_type=int | bool | str)
    @classmethod
    def _how_many(cls, value: Any) -> int | str:
        words: dict[str, int | str] = {"all": "all", "true": "all", "false": 0}
        word = str(value).lower()
        return words[word] if word in words else whole(0)(value)


class Experiment(Evolution[SdeSection]):
    command, key, kind, Settings = "simulate-sde", "sde", "sde", SdeSection

    def with_defaults(self, section: SdeSection) -> SdeSection:
        bins = section.bins or _DEFAULT_BINS[self.config.settings.dimension]
        return section.model_copy(update={"bins": bins})

    def problems(self) -> Problems:
        yield from super().problems()
        model, section = self.config.model, self.section
        yield from particle_obstacles(model)
        if section.particles < len(model.species):
            yield "solver.sde.particles", "is the total, so it must give each species at least one."
        if section.dt == "auto" and self.config.settings.accuracy == "off":
            yield "accuracy", "cannot be off, since solver.sde.dt is auto. Give a step."
        if section.method == "srk" and any(noise.shape for noise in model.noises):
            yield "solver.sde.method", "cannot be srk, which needs additive noise (no noise.shape)."
        placed = any(b.uses_position for each in model.shares for s in each.drift for b in s.terms)
        if section.recenter and (
            traits.has_landscape(model) or placed or model.box.boundary == "no-flux"
        ):
            yield (
                "solver.sde.recenter",
                "needs a model without walls, an external potential, frozen species or a drift "
                "that depends on the position.",
            )

    def used_settings(self) -> dict[str, Any]:
        """The size of `accuracy` is nothing to particles."""
        return {k: v for k, v in super().used_settings().items() if k != "accuracy" or v == "off"}

    def identity_beside(self, result: Result) -> dict[str, Any]:
        """A request without a seed is answered by a result with any."""
        identity = copy.deepcopy(self.identity)
        identity["solver"]["sde"].setdefault("seed", result.summary["seed"])
        return identity

    def needs(self) -> Needs:
        grid, section = self.config.grid, self.section
        bins = (
            8.0
            * len(self.config.model.species)
            * math.prod(each_axis(section.bins, grid.dimension))
        )
        one = 8.0 * section.particles * grid.dimension
        everyone = one * section.realizations
        shown = section.particles if section.trajectories == "all" else section.trajectories
        frame = 2 * (density_bytes(self.config) if section.estimator == "spline" else bins)
        frame += everyone * min(shown / section.particles, 1)
        memory = 3 * everyone + 20 * one + bins * (100 if section.estimator == "kde" else 6)
        return needs_with(self.config, memory, everyone + 2 * one, len(self.times), frame)

    def evolver(self, job: Job, earlier: Result | None) -> Evolver:
        if self.section.seed is not None:
            return _Particles(job, self.section, self.section.seed, earlier)
        seed = earlier.summary["seed"] if earlier else secrets.randbits(48)
        job.request = seeded = Experiment(self.config.with_values({"solver.sde.seed": seed}))
        job.note(f"No seed was given, so {seed} was drawn.")
        return seeded.evolver(job, earlier)


class _Particles:
    steady = busy = False

    def __init__(self, job: Job, section: SdeSection, seed: int, earlier: Result | None) -> None:
        self.job, self.section, self.seed = job, section, seed
        model, grid = job.gridded.model, job.gridded.grid
        if earlier:
            saved = earlier.restart
            mesh = saved["mesh"] and tuple(saved["mesh"])
            forces = Forces(model, section.particles, earlier.summary["forces"], mesh)
            self.scheme = Scheme(forces, section.method)
            self.ensemble = Ensemble.restore(self.scheme, earlier["positions"], saved["ensemble"])
            self.force_error, self.next_check = earlier.summary["force_error"], saved["next_check"]
        else:
            mesh = each_axis(section.mesh_points, grid.dimension) if section.mesh_points else None
            choice = ForceChoice(section.forces, mesh, section.force_tolerance)
            rng = np.random.default_rng(seed)
            sample = Population.of(model, section.particles).positions(job.gridded, rng, 1)
            forces = choice.forces(model, sample, grid.shape)
            self.scheme = Scheme(forces, section.method)
            self.ensemble = Ensemble.draw(self.scheme, job.gridded, section.realizations, seed)
            self.force_error, self.next_check = 0.0, 0

        centre = tuple(self._initial_centre) if section.recenter else None
        bins = each_axis(section.bins, grid.dimension)
        self.estimator = Estimator(grid, bins, section.estimator, section.bandwidth, centre)
        self.population, self.layout = forces.population, Layout(model, self.estimator.grid)
        self.fields = dict.fromkeys(("density", "density_standard_error"), self.layout.axes)
        if shown := section.trajectories:
            self._tracked = self.population.sample(section.particles if shown == "all" else shown)
            self.fields["trajectories"] = ("realization", "tracked_particle", "axis")
        self._lasting_warnings = list(job.warnings)
        self.control = self._step_control(earlier)
        self._add_twin(earlier)
        if not earlier:
            self._check()
            self._check_shares()
            job.note(f"Forces: {self._force_description()}.")

    def _step_control(self, earlier: Result | None) -> StepControl:
        dt, end = self.section.dt, self.job.request.times[-1]
        widths = self.layout.grid.lengths / self.estimator.bins
        if earlier and (saved := earlier.restart.get("step")):
            return StepControl(
                **saved | {"end": end, "bin_widths": widths, "bias": Bias(*saved["bias"])}
            )
        return StepControl.choose(self.ensemble, None if isinstance(dt, str) else dt, end, widths)

    def _add_twin(self, earlier: Result | None) -> None:
        """That of a checkpoint from before there were twins starts from the present positions."""
        if self.job.goal:
            self.ensemble.twin = twin = self.control.twin(self.ensemble)
            if earlier and "twin" in earlier.restart:
                twin.restore(self.ensemble.state, earlier.restart["twin"], earlier["restart_twin"])

    @cached_property
    def _initial_centre(self) -> Array:
        gridded = self.job.gridded
        total = gridded.initial_density().sum(axis=0)
        return observables.centre(total / gridded.mass.sum(), gridded.grid)

    def _force_description(self) -> str:
        forces = self.scheme.forces
        if forces.mesh:
            size = " × ".join(map(str, forces.mesh))
            return f"mesh of {size} points, with a measured RMS error of {self.force_error:.1e}"
        return (
            f"{forces.method} ({', '.join(dict.fromkeys(forces.algorithms)) or 'no interaction'})"
        )

    @property
    def time(self) -> float:
        return self.ensemble.time

    def advance(self, target: float) -> Revision | None:
        ensemble, control = self.ensemble, self.control
        try:
            ensemble.advance(control.dt, target, _SECONDS_BETWEEN_LOOKS)
        except ComputationError:
            if revision := self._start_again(replace(control, bias=BLOWN_UP)):
                return revision
            raise
        if self.time < target:
            return None
        if ensemble.steps >= self.next_check:
            self._check()
        control.at_saved_time(ensemble)
        return self._start_again(self._judged) if self.section.dt == "auto" else None

    @property
    def _judged(self) -> StepControl:
        ended = self.time == self.job.request.times[-1]
        return self.control.up_to_now(self.ensemble) if ended else self.control

    def _start_again(self, control: StepControl) -> Revision | None:
        """With a shorter step, if that is ours to choose and the bias calls for one."""
        section, job = self.section, self.job
        dt = section.dt == "auto" and control.shorter(control.bias, self.ensemble)
        if not dt:
            return None
        job.control.reporter.note(f"Starting again with a step of {dt:.3g}.")
        self.ensemble = Ensemble.draw(self.scheme, job.gridded, section.realizations, self.seed)
        self.control, self.force_error = StepControl(dt, control.end, control.bin_widths), 0.0
        job.warnings = list(self._lasting_warnings)
        self._add_twin(None)
        self._check()
        self._check_shares()
        return Revision()

    def _check(self) -> None:
        positions, section = self.ensemble.state, self.section
        self.next_check = self.ensemble.steps + _STEPS_BETWEEN_CHECKS
        with np.errstate(all="ignore"):
            self.force_error = max(self.force_error, self.scheme.forces.error(positions, self.time))
        self.control.measure_stiffness(self.ensemble)
        if self.force_error > section.force_tolerance:
            self.job.warn(
                f"The mesh forces' error exceeds {section.force_tolerance:g} (see force_error). "
                "Raise solver.sde.mesh_points, or use solver.sde.forces=exact."
            )
        self._check_responses()

    def _check_shares(self) -> None:
        counts = self.population.counts
        for name, count in zip(self.layout.model.names, counts, strict=False):
            if count < min(_FEW, sum(counts) / (_FEW * len(counts))):
                self.job.warn(
                    f"{name} get only {count} of the particles, which are shared by mass. Their "
                    "density and its standard error say little. Raise solver.sde.particles."
                )

    def _check_responses(self) -> None:
        model, positions = self.layout.model, self.ensemble.state[:1]
        for s in filter(model.responses, model.moving):
            x = coordinates(positions[:, self.population.parts[s]])
            state = self.scheme.forces.state(s, positions, self.time)
            for key, field in model.responses(s):
                if field.undefined(x, state).any():
                    self.job.warn(undefined_warning(key, "some particles", ""))

    @cached_property
    def _masses(self) -> Array:
        return self.layout.grid.per_species([each.mass for each in self.layout.model.species])

    def _densities(self) -> Array:
        """The density of each species, and its standard error."""
        each = [self.estimator(self.ensemble.state, part) for part in self.population.parts]
        return self._masses * np.swapaxes(each, 0, 1)

    def frame(self) -> Frame:
        positions, grid = self.ensemble.state, self.job.gridded.grid
        (density, error), layout = self._densities(), self.layout
        mass = layout.grid.totals(density).ravel()
        outside = 1 - float(grid.contains(positions).mean()) if grid.boundary == "free" else 0.0
        if outside or (mass < (1 - 1e-3) * self._masses.ravel()).any():
            self.job.warn(
                "Particles pass the edge of the box, so the density shows only a part of the mass. "
                "They still move correctly. Widen grid.bounds to see them all."
            )
        at_end = self.time == self.job.request.times[-1]
        if (
            at_end
            and self.section.recenter
            and not all(self.estimator.has_centre(x).all() for x in positions)
        ):
            self.job.warn(
                "Some realizations end without a clear centre on the periodic box, and are not "
                "recentred. solver.sde.recenter suits a single cluster."
            )
        arrays = {"density": layout.stored(density), "density_standard_error": layout.stored(error)}
        if self.section.trajectories:
            arrays["trajectories"] = positions[:, self._tracked]
        return {"mass": layout.stored(mass, axis=0)}, arrays

    def _describe(self, part: slice) -> dict[str, float]:
        """The scalars that come from some of the particles themselves, not from their density."""
        positions, masses = self.ensemble.state[:, part], self.population.masses[part]
        own = observables.describe_particles(positions, masses, self.layout.grid)
        return {"clusters": self.estimator.clusters(positions), **own}

    def _energy(self, density: Array) -> float | None:
        model, grid = self.layout.model, self.layout.grid
        if not (model.has_energy and all(density[s].any() for s in model.frozen)):
            return None
        gridded = GriddedModel(model, grid, tuple(Regridded(grid, own) for own in density))
        return gridded.energy(density[list(model.moving)]).total

    def content(self) -> Content:
        section, forces, layout = self.section, self.scheme.forces, self.layout
        density, named = self._densities()[0], self.population.parts[: len(layout.model.names)]
        judged, twin = self._judged, self.ensemble.twin
        remedy = "Lower solver.sde.dt, or set it to auto."
        if section.dt == "auto":
            remedy = "auto takes no more steps than this. Give solver.sde.dt a lower value."
        if section.dt != "auto" or self.time == self.job.request.times[-1]:
            self.job.warn_on_closing(*judged.warnings(self.ensemble, remedy))
        summary = {
            "method": section.method,
            "dt": self.control.dt,
            "step_bias": judged.bias.size if twin else None,
            "sampling_error": sampling_error(self.ensemble),
            "seed": section.seed,
            "particles": section.particles,
            "realizations": section.realizations,
            "forces": forces.method,
            "force_error": self.force_error,
            "energy": self._energy(density),
            **layout.describe(density),
            **self._describe(slice(None)),
            **layout.each([self._describe(part) for part in named]),
            "steps": self.ensemble.steps,
        }
        datasets: dict[str, Dataset] = {
            "positions": (("realization", "particle", "axis"), self.ensemble.state)
        }
        if named:
            datasets["particle_species"] = (("particle",), self.population.species)
        if named and section.trajectories:
            tracked = self.population.species[self._tracked]
            datasets["tracked_species"] = (("tracked_particle",), tracked)
        content = layout.content("sde", datasets, summary)
        content.restart = {
            "step": {k: v for k, v in vars(self.control).items() if k not in ("end", "bin_widths")},
            "ensemble": self.ensemble.snapshot(),
            "mesh": forces.mesh,
            "next_check": self.next_check,
        }
        if twin:
            content.restart["twin"], values = twin.snapshot()
            datasets["restart_twin"] = (("restart_index",), values)
        return content
