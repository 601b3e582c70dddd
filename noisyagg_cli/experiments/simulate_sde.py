"""`simulate-sde`: an ensemble of particle systems, and its density.

Each follows dXᵢ = −(1/N) Σⱼ ∇Θ(Xᵢ − Xⱼ) dt − ∇F(Xᵢ) dt + σ g(Xᵢ) dWᵢ.
"""

import copy
import math
import secrets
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
    Section,
    Seed,
    each_axis,
    whole,
)
from noisyagg_cli.model import traits
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.particles.ensemble import Ensemble
from noisyagg_cli.particles.estimators import Estimator
from noisyagg_cli.particles.forces import ForceChoice, Forces
from noisyagg_cli.particles.schemes import Scheme
from noisyagg_cli.running.evolution import Evolution, Evolver, Frame
from noisyagg_cli.running.job import Job
from noisyagg_cli.running.resources import Needs, field_bytes, needs_with
from noisyagg_cli.space import observables
from noisyagg_cli.space.gridded import GriddedModel
from noisyagg_cli.storage.content import Content, space_axes
from noisyagg_cli.storage.result import Result

_DEFAULT_BINS = {1: 128, 2: 64, 3: 32}
_SECONDS_BETWEEN_LOOKS = 0.2
# Checks that cost force evaluations wait for this many steps, and for the next saved time.
_STEPS_BETWEEN_CHECKS = 200


class SdeSection(Section):
    particles: Count = Field(2000, description="N.")
    realizations: Count = Field(1, description="Independent runs to average.")
    dt: Positive = Field(0.01, description="The step; shortened to land on saved times.")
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
        model = self.config.model
        if self.section.method == "srk" and model.noise.shape is not None:
            yield "solver.sde.method", "cannot be srk, which needs additive noise (no noise.shape)."
        if self.section.recenter and (model.external.terms or model.box.boundary == "no-flux"):
            yield "solver.sde.recenter", "needs a model without walls or an external potential."

    def identity_beside(self, result: Result) -> dict[str, Any]:
        """A request without a seed is answered by a result with any."""
        identity = copy.deepcopy(self.identity)
        identity["solver"]["sde"].setdefault("seed", result.summary["seed"])
        return identity

    def needs(self) -> Needs:
        grid, section = self.config.grid, self.section
        bins = 8.0 * math.prod(each_axis(section.bins, grid.dimension))
        one = 8.0 * section.particles * grid.dimension
        everyone = one * section.realizations
        shown = section.particles if section.trajectories == "all" else section.trajectories
        frame = 2 * (field_bytes(grid) if section.estimator == "spline" else bins)
        frame += everyone * min(shown / section.particles, 1)
        memory = 3 * everyone + 16 * one + bins * (100 if section.estimator == "kde" else 6)
        return needs_with(grid, memory, everyone, len(self.times), frame)

    def evolver(self, job: Job, earlier: Result | None) -> Evolver:
        if self.section.seed is not None:
            return _Particles(job, self.section, self.section.seed, earlier)
        seed = earlier.summary["seed"] if earlier else secrets.randbits(48)
        job.request = seeded = Experiment(self.config.with_values({"solver.sde.seed": seed}))
        job.note(f"No seed was given, so {seed} was drawn.")
        return seeded.evolver(job, earlier)


class _Particles:
    steady = False

    def __init__(self, job: Job, section: SdeSection, seed: int, earlier: Result | None) -> None:
        self.job = job
        self.section = section
        model, grid = job.gridded.model, job.gridded.grid
        if earlier:
            saved = earlier.restart
            self.ensemble = Ensemble.restore(earlier["positions"], saved["ensemble"])
            mesh = saved["mesh"] and tuple(saved["mesh"])
            forces = Forces(model, earlier.summary["forces"], mesh)
            self.force_error, self.next_check = earlier.summary["force_error"], saved["next_check"]
        else:
            sizes = (section.realizations, section.particles)
            self.ensemble = Ensemble.draw(job.initial, grid, *sizes, seed)
            mesh = each_axis(section.mesh_points, grid.dimension) if section.mesh_points else None
            choice = ForceChoice(section.forces, mesh, section.force_tolerance)
            forces = choice.forces(model, self.ensemble.positions, grid.shape)
            self.force_error, self.next_check = 0.0, 0
        self.scheme = Scheme(model, forces, section.method)

        centre = tuple(self._initial_centre) if section.recenter else None
        bins = each_axis(section.bins, grid.dimension)
        self.estimator = Estimator(grid, bins, section.estimator, section.bandwidth, centre)
        self.fields = dict.fromkeys(("density", "density_standard_error"), space_axes(grid))
        if section.trajectories:
            self.fields["trajectories"] = ("realization", "tracked_particle", "axis")
        if not earlier:
            self._check()
            job.note(f"Forces: {self._force_description()}.")

    @cached_property
    def _initial_centre(self) -> Array:
        grid = self.job.gridded.grid
        return observables.centre(self.job.initial.density(grid), grid)

    def _force_description(self) -> str:
        forces = self.scheme.forces
        if forces.mesh:
            size = " × ".join(map(str, forces.mesh))
            return f"mesh of {size} points, with a measured RMS error of {self.force_error:.1e}"
        return f"{forces.method} ({', '.join(forces.algorithms) or 'no interaction'})"

    @property
    def time(self) -> float:
        return self.ensemble.time

    def advance(self, target: float) -> None:
        self.ensemble.advance(self.scheme, self.section.dt, target, _SECONDS_BETWEEN_LOOKS)
        if self.time == target and self.ensemble.steps >= self.next_check:
            self._check()

    def _check(self) -> None:
        positions, section = self.ensemble.positions, self.section
        self.next_check = self.ensemble.steps + _STEPS_BETWEEN_CHECKS
        with np.errstate(all="ignore"):
            self.force_error = max(self.force_error, self.scheme.forces.error(positions))
            stiffness = self.scheme.stiffness(
                positions, min(section.dt, self.job.request.times[-1])
            )
        if self.force_error > section.force_tolerance:
            self.job.warn(
                f"The mesh forces' error exceeds {section.force_tolerance:g} (see force_error). "
                "Raise solver.sde.mesh_points, or use solver.sde.forces=exact."
            )
        if traits.conserves_mean(self.job.gridded.model):
            self._check_mean()
        if stiffness > 0.4:
            self.job.warn(
                "The time step is too long: a typical force changes by more than 40% within one "
                "step. Lower solver.sde.dt."
            )

    def _check_mean(self) -> None:
        model, grid, positions = (
            self.job.gridded.model,
            self.job.gridded.grid,
            self.ensemble.positions,
        )
        spread = 2 * np.max(model.noise.local_diffusion(grid.coordinates)) * self.time
        chance = np.sqrt((spread + grid.lengths**2 / 4) * grid.dimension / positions.size)
        if (np.abs(positions.mean(axis=(0, 1)) - self._initial_centre) > 5 * chance).any():
            self.job.warn(
                "The mean position has drifted, although this model conserves it. Particles "
                "reflect off a wall at which they should slow down or stick. Lower solver.sde.dt."
            )

    def frame(self) -> Frame:
        positions, grid = self.ensemble.positions, self.job.gridded.grid
        density, error = self.estimator(positions)
        outside = 1 - float(grid.contains(positions).mean()) if grid.boundary == "free" else 0.0
        if outside or self.estimator.grid.integrate(density) < 1 - 1e-3:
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
        arrays = {"density": density, "density_standard_error": error}
        if count := self.section.trajectories:
            arrays["trajectories"] = positions[:, : None if count == "all" else count].copy()
        return {"mass": self.estimator.grid.integrate(density)}, arrays

    def content(self) -> Content:
        section, forces, model = self.section, self.scheme.forces, self.job.gridded.model
        positions, grid = self.ensemble.positions, self.estimator.grid
        density = self.estimator(positions)[0]
        summary = {
            "method": section.method,
            "seed": section.seed,
            "particles": section.particles,
            "realizations": section.realizations,
            "forces": forces.method,
            "force_error": self.force_error,
            "energy": GriddedModel(model, grid).energy(density).total if model.has_energy else None,
            **observables.describe(density, grid),
            "clusters": self.estimator.clusters(positions),
            **observables.describe_particles(positions, grid),
            "steps": self.ensemble.steps,
        }
        restart = {"ensemble": self.ensemble.snapshot(), "mesh": forces.mesh}
        return Content(
            "sde",
            grid,
            {"positions": (("realization", "particle", "axis"), positions)},
            summary,
            restart=restart | {"next_check": self.next_check},
        )
