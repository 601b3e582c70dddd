"""`simulate-sde`: an ensemble of particle systems, and its density.

Each particle follows dXᵢ = m (−Σⱼ mⱼ ∇Θ(Xᵢ − Xⱼ) − ∇F(Xᵢ) + b) dt + σ g dWᵢ, where m is the
mobility and mⱼ are the masses of the particles.
"""

import copy
import math
import secrets
from collections.abc import Iterable
from typing import Any

import numpy as np

from noisyagg_cli.config.values import each_axis
from noisyagg_cli.discretisation.diagnostics import observables
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.invariance import free_axes
from noisyagg_cli.experiments.sections.sde import SdeSection
from noisyagg_cli.experiments.simulate_sde.output import EnsembleOutput
from noisyagg_cli.experiments.simulate_sde.realizations import Realizations
from noisyagg_cli.model.model import Model
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.model.variables import TIME, split_slope
from noisyagg_cli.particles.dean_kawasaki import DeanKawasaki
from noisyagg_cli.particles.dynamics import Dynamics, Measurements
from noisyagg_cli.particles.estimators import DensityEstimator
from noisyagg_cli.particles.forces import Forces, choose_forces
from noisyagg_cli.particles.particle_system import ParticleSystem
from noisyagg_cli.particles.population import Population
from noisyagg_cli.running.evolution import Evolution, Simulation
from noisyagg_cli.running.job import Job
from noisyagg_cli.running.resources import Needs, density_bytes, total_needs
from noisyagg_cli.running.start import gridded_model_of
from noisyagg_cli.storage.result import Result

# By dimension, the bins along each axis. They are fewer where each bin gets fewer particles.
_DEFAULT_BINS = {1: 128, 2: 64, 3: 32}
_DEAN_KAWASAKI = "dean-kawasaki"
_NEEDS_PARTICLES = ("forces", "mesh_points", "estimator", "bandwidth", "recenter", "trajectories")
# Each periodic image of a kernel is sampled for its Fourier series, or else costs a pair sum.
_MAX_IMAGES = 5000


class Experiment(Evolution[SdeSection]):
    command, key, kind, Settings = "simulate-sde", "sde", "sde", SdeSection

    def with_defaults(self, section: SdeSection) -> SdeSection:
        bins = section.bins or _DEFAULT_BINS[self.config.settings.dimension]
        return section.model_copy(update={"bins": bins})

    def problems(self) -> Problems:
        yield from super().problems()
        model, section = self.config.model, self.section
        yield from _needs_a_density(model)
        if section.particles < len(model.species):
            yield "solver.sde.particles", "is the total, so it must give each species at least one."
        if section.dt == "auto" and self.config.settings.accuracy == "off":
            yield "accuracy", "cannot be off, since solver.sde.dt is auto. Give a step."
        if section.method == "srk" and any(noise.shape for noise in model.noises):
            yield "solver.sde.method", "cannot be srk, which needs additive noise (no noise.shape)."
        if section.method == _DEAN_KAWASAKI:
            if model.box.boundary == "free":
                yield "grid.boundary", "cannot be free for dean-kawasaki. Use periodic or no-flux."
            useless = "needs particles, and dean-kawasaki has none. Remove it."
            for key in _NEEDS_PARTICLES:
                if getattr(section, key) != SdeSection.model_fields[key].default:
                    yield f"solver.sde.{key}", useless

    def check(self) -> None:
        config = self.config
        if (
            self.section.recenter
            and len(free_axes(gridded_model_of(config))) < config.grid.dimension
        ):
            config.refuse(
                "solver.sde.recenter",
                "needs a model that is the same in every place: no walls, and no external "
                "potential, frozen species, drift, mobility, noise or weight that singles one out.",
            )

    def warnings(self) -> Iterable[str]:
        if self.section.method != _DEAN_KAWASAKI:
            for jump in self.config.model.jumps_in_potentials():
                yield (
                    f"{jump}. Particles feel no force from a jump, while the density does, so the "
                    "solvers will disagree. Smooth the step, with tanh for example, or use "
                    "solve-pde. min(r, c)^2 is continuous, and r^2*(r < c) is not."
                )

    def used_settings(self) -> dict[str, Any]:
        """The settings that affect the result. Of `accuracy`, only whether it is off does."""
        return {k: v for k, v in super().used_settings().items() if k != "accuracy" or v == "off"}

    def identity_relative_to(self, result: Result) -> dict[str, Any]:
        """The identity to compare with a result's. Without a seed, it takes that of the result."""
        identity = copy.deepcopy(self.identity)
        identity["solver"]["sde"].setdefault("seed", result.summary["seed"])
        return identity

    def reuse_warnings(self, result: Result) -> list[str]:
        if self.section.seed is not None:
            return []
        return [
            f"No seed was given, and {result.path} already holds a run with the drawn seed "
            f"{result.summary['seed']}, which is reused. For a new one, give solver.sde.seed, "
            "another output, or force."
        ]

    def needs(self) -> Needs:
        config, section, dimension = self.config, self.section, self.config.grid.dimension
        species = len(config.model.species)
        bins = 8.0 * species * math.prod(each_axis(section.bins, dimension))
        state = bins if section.method == _DEAN_KAWASAKI else 8.0 * section.particles * dimension
        ensemble = state * section.realizations
        density = density_bytes(config) if section.estimator == "spline" else bins
        series = species * (3 + dimension + len(self.observables))
        frame = (2 + section.kept_densities) * density
        frame += 8.0 * section.realizations * (series + section.tracked_particles * dimension)
        memory = 4 * ensemble + 30 * state + bins * (100 if section.estimator == "kde" else 6)
        return total_needs(config, memory, ensemble + 2 * state, len(self.times), frame)

    def simulation(self, job: Job, earlier: Result | None) -> Simulation:
        section = self.section
        if section.seed is None:
            seed = earlier.summary["seed"] if earlier else secrets.randbits(48)
            job.request = seeded = Experiment(self.config.with_values({"solver.sde.seed": seed}))
            job.note(f"No seed was given, so {seed} was drawn.")
            return seeded.simulation(job, earlier)
        estimator = self._estimator(job.gridded)
        dynamics = self._dynamics(job.gridded, estimator.bin_grid, earlier)
        kept, tracked = section.kept_densities, section.tracked_particles
        output = EnsembleOutput(dynamics, estimator, kept, tracked)
        return Realizations(job, section, output, earlier)

    def _estimator(self, gridded: GriddedModel) -> DensityEstimator:
        section, grid, centre = self.section, gridded.grid, None
        if section.recenter:
            total = gridded.initial_density().sum(axis=0)
            centre = tuple(observables.centre(total / gridded.mass.sum(), grid))
        bins = each_axis(section.bins, grid.dimension)
        return DensityEstimator(grid, bins, section.estimator, section.bandwidth, centre)

    def _dynamics(self, gridded: GriddedModel, bins: Grid, earlier: Result | None) -> Dynamics:
        """The dynamics of the `method`. A resumed run keeps the forces that were chosen for it."""
        section, model, grid = self.section, gridded.model, gridded.grid
        passage = section.passage.build(self.config.settings.names) if section.passage else None
        measurements = Measurements(self.observables, bins, passage)
        if section.method == _DEAN_KAWASAKI:
            return DeanKawasaki(gridded, section.particles, measurements)
        if earlier:
            method, mesh = earlier.summary["forces"], earlier.restart["mesh"]
            forces = Forces(model, section.particles, method, mesh)
        else:
            rng, given = np.random.default_rng(section.seed), section.mesh_points
            x = Population.of(model, section.particles).draw_positions(gridded, rng, 1)
            mesh = each_axis(given, grid.dimension) if given else grid.shape
            tolerance = section.force_tolerance
            forces = choose_forces(model, x, section.forces, mesh, tolerance, refine=not given)
        return ParticleSystem(forces, section.method, measurements)


def _needs_a_density(model: Model) -> Problems:
    """The parts of a model that only the PDE can have, and particles cannot."""
    for key, name in model.local_densities.items():
        yield (
            key,
            f"uses the local density {name}, which particles do not have. Use a narrow mean field "
            "in its place, such as mean_fields: {near: {type: gaussian, strength: …, length: …}}, "
            "or use solve-pde.",
        )
    for name, field in model.used_mean_fields.items():
        if name in model.variables and field.use.kernel.singularity(model.box.diameter):
            yield (
                field.key,
                "is infinite at r = 0, and a particle counts itself in a mean field. Soften the "
                "kernel, as in 1/sqrt(r^2 + 0.01).",
            )
    for noise in model.noises:
        used = noise.shape.variables - {TIME} if noise.shape else ()
        if noise.calculus == "stratonovich" and any(split_slope(n)[1] is not None for n in used):
            yield (
                noise.shape_key,
                "uses the slope of a mean field, so particles would need its second derivative for "
                "Stratonovich noise. Make the slope a mean field of its own, or use Itô noise.",
            )
    for key, kernel in model.used_kernels.items():
        if model.box.periodic and kernel.images > _MAX_IMAGES:
            yield (
                f"{key}.images",
                f"gives each particle {kernel.images} images, past the limit of {_MAX_IMAGES}. "
                "Widen the box, or use solve-pde.",
            )
