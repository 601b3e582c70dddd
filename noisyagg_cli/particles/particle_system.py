"""The system of interacting particles as `Dynamics`: its steps, and the tests of their length."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.diagnostics.clusters import count_sampled_clusters
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.model.fields import Coordinates
from noisyagg_cli.model.mean_fields import undefined_warning
from noisyagg_cli.model.mobility import describe_negative
from noisyagg_cli.model.series import Function, Group, Statistics
from noisyagg_cli.particles.dynamics import (
    STIFFNESS_LIMIT,
    Dynamics,
    Measurements,
    NegativeMobility,
    initial_status,
)
from noisyagg_cli.particles.estimators import (
    DensityEstimator,
    DensitySamples,
    histograms,
    in_batches,
)
from noisyagg_cli.particles.forces import Forces
from noisyagg_cli.particles.population import coordinates
from noisyagg_cli.particles.schemes import WEAK_ORDERS, compile_scheme
from noisyagg_cli.particles.sums.pair_terms import power_law, separation_after_contact
from noisyagg_cli.threads import split_evenly, thread_map

# From this many particles on, one in `_SUBSAMPLING` shows the bias of the time step well enough.
_SUBSAMPLED_FROM, _SUBSAMPLING = 32_768, 8
# In nanoseconds: the work for which waking the threads pays, and a particle's step but for sums.
_WORTH_THREADS, _COST_PER_PARTICLE = 200_000, 8
# A move below this fraction of a species' width cannot be seen in a result, so it is not judged.
_NEGLIGIBLE_MOVE = 1e-3
# Between two measurements, particles may have gone this fraction of their extent beyond it.
_UNSEEN_EXCURSION = 0.25
# The tamed steps of close pairs are exact, so they may differ from one step to the next. A particle
# is taken to have up to this many close neighbours at once.
_CLOSE_NEIGHBOURS = 8


class ParticleSystem(Dynamics):
    """Particles, stepped by one of the `schemes`. A state is (realization, particle, axis)."""

    def __init__(self, forces: Forces, method: str, measurements: Measurements) -> None:
        self.forces, self.method, self.weak_order = forces, method, WEAK_ORDERS[method]
        self.model, self.population = forces.model, forces.population
        self.noise_shape = (self.population.size, self.model.box.dimension)
        self.measurements, passage = measurements, measurements.passage
        self.checks_passage = bool(passage and passage.every == 1 and not passage.cluster_counts)
        checked = passage if self.checks_passage else None
        self._program = compile_scheme(forces, method, measurements.observables, checked)

    def draw_state(self, gridded: GriddedModel, rng: np.random.Generator, count: int) -> Array:
        return self.population.draw_positions(gridded, rng, count)

    def advance(self, state: Array, steps: Array, normals: Array, status: Array) -> None:
        halted_at = np.full((len(state), 1), np.nan)

        def run(rows: slice) -> None:
            arguments = state[None, rows], normals[:, rows], steps[:, None], status[None, rows]
            self._program.run(*arguments, halted_at[None, rows])

        cost = _COST_PER_PARTICLE * self.population.size + sum(
            a.cost for a in self.forces.algorithms
        )
        if len(steps) * len(state) * cost < _WORTH_THREADS:
            run(slice(None))
        else:
            thread_map(run, split_evenly(len(state), 4))
        if self.model.mobilities and not np.isnan(halted_at).all():
            first = np.nanargmin(halted_at)
            raise NegativeMobility(self._lowest_mobility(state[[first]], halted_at.item(first)))

    def _lowest_mobility(self, state: Array, time: float) -> str:
        """The message on the most negative mobility among the particles of one realization."""
        found = []
        for row, (key, mobility) in self.model.mobilities.items():
            s = self.model.moving[row]
            x, variables = self.coordinates(state, s), self.forces.variables(s, state, time)
            text = describe_negative(mobility, x, variables, True, time)
            found.append((mobility.value(x, variables).min(), f"{key} {text}"))
        return f"{min(found)[1]} If only a long step took a particle there, lower solver.sde.dt."

    def _trial_step(self, x: Array, time: float, dt: float, noisy: bool) -> tuple[Array, Array]:
        """The positions of one realization after a step that is not kept, and their displacements.

        The noise is always the same, and leaves the run's random numbers alone.
        """
        normals = np.random.default_rng(0).standard_normal(x.shape) if noisy else np.zeros_like(x)
        box, moved, steps = self.model.box, x.copy(), np.array([[time, dt]], dtype=float)
        with contextlib.suppress(NegativeMobility):  # the run itself need not get there
            self.advance(moved[None], steps, normals[None, None], initial_status(1))
        moves = moved - x
        if box.periodic:
            moves -= box.lengths * np.rint(moves / box.lengths)
        return moved, moves

    def stiffness(self, state: Array, time: float, dt: float, overshoot: float = 0.0) -> float:
        """The largest relative change of a particle's move between two steps without noise.

        It is measured in the first realization. A move counts as no less than the noise of a step,
        or than the tamed steps of close pairs. An `overshoot` across a whole species also reaches
        the limit.
        """
        # Particles that start in one point feel no force until the noise has parted them.
        parted = [] if time else [self._trial_step(state[0], time, dt, noisy=True)[0]]
        return max(self._stiffness_at(x, time, dt, overshoot) for x in (state[0], *parted))

    def _stiffness_at(self, x: Array, time: float, dt: float, overshoot: float) -> float:
        box, population = self.model.box, self.population
        mobility = max(population.mobilities[s] for s in self.model.moving)
        mass_dt = 2 * dt * mobility * max(population.particle_masses)
        once, first = self._trial_step(x, time, dt, noisy=False)
        twice, second = self._trial_step(once, time, dt, noisy=False)
        kernels = (term.kernel for term in self.forces.sums if not term.field)
        tamed = _CLOSE_NEIGHBOURS * sum(separation_after_contact(k, box, mass_dt) for k in kernels)
        change = np.linalg.norm(second - first, axis=-1)
        if box.boundary == "no-flux":
            # The move of a particle that a wall has turned back says nothing of its force.
            room = (box.lengths / 2 - np.abs(np.array([x, once, twice]) - box.middle)).min(axis=0)
            is_clear = (room > np.maximum(np.abs(first), np.abs(second))).all(axis=-1)
            change[~is_clear] = first[~is_clear] = 0
        ratios = [0.0]
        for s, noise in zip(self.model.moving, self.model.noises, strict=True):
            span = self.population.slices[s]
            width = float(np.linalg.norm(x[span].std(axis=0))) or box.diameter
            least = max(noise.sigma * math.sqrt(dt), tamed, _NEGLIGIBLE_MOVE * width)
            moves = np.maximum(np.linalg.norm(first[span], axis=-1), least)
            ratios.append((change[span] / moves).max())
            ratios.append(STIFFNESS_LIMIT * overshoot / max(width, least))
        return float(np.nan_to_num(np.max(ratios), nan=np.inf))

    def skipped_feature(self, state: Array, time: float, dt: float, extent: Array) -> str:
        model, box, (low, high) = self.model, self.model.box, extent
        features = [(key, f) for key, field in model.fields if (f := field.features(box))]
        if not features:
            return ""
        _, moves = self._trial_step(state[0], time, dt, noisy=True)
        rms = [np.sqrt(np.mean(moves[self.population.slices[s]] ** 2, 0)) for s in model.moving]
        stride = np.fmin(np.max(rms, axis=0), box.lengths)
        potentials = {term.key for term in model.terms for s in model.moving if term.potential(s)}
        # On a torus, particles may have gone all the way round between two measurements.
        margin = box.lengths if box.periodic else _UNSEEN_EXCURSION * (high - low) + stride

        def is_reached(points: Coordinates) -> Array:
            sides = zip(points, low - margin, high + margin, strict=True)
            return np.logical_and.reduce([(a <= x) & (x <= b) for x, a, b in sides])

        narrow = (key for key, f in features if f.is_narrow(stride, key in potentials, is_reached))
        return next(narrow, "")

    def coordinates(self, state: Array, species: int) -> Coordinates:
        return coordinates(state[:, self.population.slices[species]])

    def samples(self, state: Array, species: int, values: Array) -> Array:
        return values

    def max_wavenumbers(self, bin_widths: Array, dt: float) -> Array:
        """The Nyquist wavenumbers of the bins, or 1/(σ√dt) if one step's noise is finer still."""
        noise_length = max(noise.sigma for noise in self.model.noises) * math.sqrt(dt)
        return np.maximum(np.pi / bin_widths, 1 / noise_length if noise_length else 0)

    def statistics(self, state: Array, time: float) -> Statistics:
        return _ParticleStatistics(self, state, time)

    def densities(self, state: Array, species: int, estimator: DensityEstimator) -> DensitySamples:
        return estimator.densities(state, self.population.slices[species])

    def warnings(self, state: Array, time: float) -> Iterator[str]:
        for term in self.forces.sums:
            if term.field and term.gradient and power_law(term.kernel, self.model.box):
                yield (
                    f"The slope of mean_fields.{term.field} is infinite at r = 0, so a step may "
                    "fling close particles apart. Soften it, or make it a term of "
                    "potential.interaction, whose close pairs move exactly."
                )
        for s in filter(self.model.population_dependent_fields, self.model.moving):
            variables = self.forces.variables(s, state[:1], time)
            for key, field in self.model.population_dependent_fields(s):
                if field.undefined(self.coordinates(state[:1], s), variables).any():
                    yield undefined_warning(key, "some particles", "")

    def subsampled(self) -> tuple["ParticleSystem", Array] | None:
        # The cost of the mesh hardly falls with the number of particles.
        if self.population.size < _SUBSAMPLED_FROM or self.forces.mesh:
            return None
        fewer = Forces(self.model, self.population.size // _SUBSAMPLING, self.forces.method)
        indices = self.population.first_of_each(fewer.population.counts)
        return ParticleSystem(fewer, self.method, Measurements()), indices


class _ParticleStatistics(Statistics):
    """The observables of a system's positions (realization, particle, axis)."""

    def __init__(self, system: ParticleSystem, positions: Array, time: float) -> None:
        super().__init__(system.model, system.measurements.observables, time)
        self._system, self._positions = system, positions

    def mean(self, species: int, function: Function) -> Any:
        return function(self._system.coordinates(self._positions, species)).mean(axis=1)

    def clusters(self, group: Group) -> Any:
        slices, bins = self._system.population.slices, self._system.measurements.bins
        assert bins
        x = self._positions[:, slices[group[0]].start : slices[group[-1]].stop]
        batches = (histograms(batch, bins) for batch in in_batches(x, bins))
        return np.concatenate([count_sampled_clusters(h, bins, x.shape[1]) for h in batches])
