"""What a result stores of an ensemble: its densities, series, summary and last state."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.initial.data import Regridded
from noisyagg_cli.model.series import CLUSTERS, Quantity, Statistics
from noisyagg_cli.particles.dean_kawasaki import DeanKawasaki
from noisyagg_cli.particles.dynamics import Dynamics
from noisyagg_cli.particles.estimators import DensityEstimator
from noisyagg_cli.particles.population import apportion
from noisyagg_cli.running.evolution import Observation
from noisyagg_cli.running.layout import Layout
from noisyagg_cli.running.series import Series
from noisyagg_cli.storage.content import Dataset
from noisyagg_cli.storage.result import Result

# Counting clusters has a large fixed cost, so small frames share it in batches of about this many
# coordinates and bins.
_BATCH_SIZE = 2**16


class PendingFrame(NamedTuple):
    """A saved time whose `observation` still lacks the series of its `state`."""

    time: float
    state: Array
    observation: Observation


class EnsembleOutput:
    """Turns the states of some dynamics into frames, datasets and a summary.

    The first `kept` realizations store their own densities, and each realization stores the
    trajectories of about `tracked` particles. `fields` names the axes of each array of a frame.
    """

    def __init__(
        self, dynamics: Dynamics, estimator: DensityEstimator, kept: int, tracked: int
    ) -> None:
        self.dynamics, self.estimator, self._kept = dynamics, estimator, kept
        self.layout, population = Layout(dynamics.model, estimator.grid), dynamics.population
        self._series = Series(dynamics.model, dynamics.measurements.observables, ("realization",))
        self._is_timed = any(f.variables for f in dynamics.measurements.observables.values())
        # The state at the last frame, and its series.
        self._last: tuple[Array, dict[str, Array]] | None = None
        self.fields = dict.fromkeys(("density", "density_standard_error"), self.layout.axes)
        if kept:
            self.fields["realization_density"] = ("kept_realization", *self.layout.axes)
        if tracked:
            self.fields["trajectories"] = ("realization", "tracked_particle", "axis")
            self._tracked = population.first_of_each(apportion(tracked, population.counts))
        self.fields |= self._series.axes

    def _densities(self, state: Array) -> list[Array]:
        """For all species: the mean density, its standard error, and the kept realizations' own."""
        dynamics, estimator, grid = self.dynamics, self.estimator, self.layout.grid
        by_species = [
            estimator.average(dynamics.densities(state, s, estimator), self._kept)
            for s in range(len(dynamics.model.species))
        ]
        masses = grid.per_species([species.mass for species in dynamics.model.species])
        by_kind = zip(*by_species, strict=True)
        return [masses * np.stack(arrays, grid.species_axis) for arrays in by_kind]

    def frame(self, state: Array) -> Observation:
        """The scalars and the arrays that are saved at one time, apart from the series."""
        (density, error, kept), layout = self._densities(state), self.layout
        arrays = {"density": layout.stored(density), "density_standard_error": layout.stored(error)}
        if self._kept:
            arrays["realization_density"] = layout.stored(kept)
        if "trajectories" in self.fields:
            arrays["trajectories"] = state[:, self._tracked]
        return {"mass": layout.stored(layout.grid.totals(density).ravel(), axis=0)}, arrays

    def batch_length(self, state: Array) -> int:
        """The number of frames whose series can be taken at once, as if of further realizations."""
        measurements, bins = self.dynamics.measurements, self.layout.grid.size
        if measurements.passage or self._is_timed or isinstance(self.dynamics, DeanKawasaki):
            return 1
        return max(1, _BATCH_SIZE // (state.size + len(state) * bins))

    def batch(self, frames: Sequence[PendingFrame]) -> Observation:
        """Up to `batch_length` frames with their series, along a new first axis."""
        times, states, observations = zip(*frames, strict=True)
        scalars, arrays = (
            {name: _stacked([part[name] for part in parts]) for name in parts[0]}
            for parts in zip(*observations, strict=True)
        )
        series = self._series_at(_stacked(states).reshape(-1, *states[0].shape[1:]), times[0])
        return scalars, arrays | {
            name: values.reshape(len(frames), -1, *values.shape[1:])
            for name, values in series.items()
        }

    def _series_at(self, state: Array, time: float) -> dict[str, Array]:
        """The series of each realization. Those of a stopped one are not computed again."""
        dynamics, measurements = self.dynamics, self.dynamics.measurements
        if self._last is None:
            series = self._series.frame(dynamics.statistics(state, time))
        else:
            moved = (state != self._last[0]).reshape(len(state), -1).any(axis=1)
            moved[0] = True  # statistics need at least one realization
            series = {name: values.copy() for name, values in self._last[1].items()}
            for name, values in self._series.frame(dynamics.statistics(state[moved], time)).items():
                series[name][moved] = values
        if measurements.passage and not self._is_timed:
            self._last = state.copy(), series
        return series

    def summary(self, state: Array, time: float) -> dict[str, Any]:
        """The scalars that describe a state.

        A series is given by the mean of the realizations' own values. Unlike the value of the mean
        density, that is not blurred when the realizations wander apart.
        """
        density, statistics = self._densities(state)[0], self.dynamics.statistics(state, time)
        averaged = ("second_moment", "order_parameter", *self.dynamics.measurements.observables)
        named = range(len(self.dynamics.model.names))
        return {
            "energy": self._energy(density),
            **self.layout.describe(density),
            **self._series.summary(statistics, averaged),
            CLUSTERS: _median_clusters(statistics, None),
            **self.layout.each([{CLUSTERS: _median_clusters(statistics, s)} for s in named]),
        }

    def _energy(self, density: Array) -> float | None:
        """The energy of the mean density, if the model has one and its frozen species show."""
        model, grid = self.layout.model, self.layout.grid
        if not (model.has_energy and all(density[s].any() for s in model.frozen)):
            return None
        gridded = GriddedModel(model, grid, tuple(Regridded(grid, values) for values in density))
        return gridded.energy(density[list(model.moving)]).total

    def state_datasets(self, state: Array) -> dict[str, Dataset]:
        """The datasets that hold a whole state, from which `stored_state` reads it back."""
        if isinstance(self.dynamics, DeanKawasaki):
            densities = self.dynamics.gridded.with_frozen(state)
            return {"final_density": self.layout.dataset(densities, "realization")}
        datasets: dict[str, Dataset] = {"positions": (("realization", "particle", "axis"), state)}
        if self.dynamics.model.names:
            species = self.dynamics.population.species
            datasets["particle_species"] = (("particle",), species)
            if "trajectories" in self.fields:
                datasets["tracked_species"] = (("tracked_particle",), species[self._tracked])
        return datasets

    def stored_state(self, result: Result) -> Array:
        """The last state of a result."""
        if not isinstance(self.dynamics, DeanKawasaki):
            return result["positions"]
        densities = result.with_species_axis(result["final_density"])
        return densities.take(self.dynamics.model.moving, axis=1)


def _stacked(arrays: Sequence[Array]) -> Array:
    """Arrays along a new first axis. A single one, which may be large, is not copied."""
    return np.stack(arrays) if len(arrays) > 1 else np.asarray(arrays[0])[None]


def _median_clusters(statistics: Statistics, species: int | None) -> int | None:
    """The median number of clusters, if most realizations have enough particles to count them."""
    counts = statistics.value(Quantity(CLUSTERS, species=species))
    known = np.sort(counts[~np.isnan(counts)])
    return int(known[len(known) // 2]) if 2 * len(known) > len(counts) else None
