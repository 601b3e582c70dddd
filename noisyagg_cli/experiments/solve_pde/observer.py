"""What `pde.h5` holds for each frame: the density, its energy and its series.

Frames are observed away from the steps, in the batches of `accuracy.batches`.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from noisyagg_cli.accuracy.batches import batch_size, densities_of, states_of
from noisyagg_cli.accuracy.storing import normalised
from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.diagnostics.observables import DensityStatistics, ObservableWeights
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.system import System
from noisyagg_cli.model.series import Observables
from noisyagg_cli.running.evolution import Observation
from noisyagg_cli.running.layout import Layout
from noisyagg_cli.running.series import Series
from noisyagg_cli.solvers.stepping.driver import Frame


class Observer:
    """Observes the frames of one system, whose densities are stored on the points of `stored`."""

    def __init__(self, system: System, stored: GriddedModel, observables: Observables) -> None:
        self.system, self.stored, self.observables = system, stored, observables
        self.layout = Layout(stored.model, stored.grid)
        self.series = Series(stored.model, observables)
        self.batch_size = min(batch_size(stored), batch_size(system.gridded))

    def observe(self, frames: Sequence[Frame]) -> Observation:
        """The observation of a batch of frames, in which every value has an axis over those."""
        times = np.array([frame.time for frame in frames])
        densities, all_species = self._densities(frames)
        masses = self.stored.grid.totals(all_species).reshape(len(frames), -1)
        scalars = {"mass": self.layout.stored(masses, axis=1)} | self._energies(times, densities)
        statistics = DensityStatistics(
            self._weights, densities, times, (all_species, self.stored.grid)
        )
        series = self.series.frame(statistics)
        if self._is_rough_start(frames[0]):
            for name, values in self.series.frame(self._statistics(frames[0])).items():
                series[name][:1] = values
        return scalars, {"density": self.layout.stored(all_species)} | series

    def summary(self, frame: Frame) -> dict[str, Any]:
        """The scalars that describe one frame, from its mass to the means of its observables."""
        densities, all_species = self._densities([frame])
        summary, gridded = self.layout.describe(all_species[0]), self.system.gridded
        if not gridded.grid.even:
            # Integrals are exact at the Gauss points. Peaks and clusters are those that are stored.
            exact = Layout(gridded.model, gridded.grid).describe(gridded.with_frozen(densities[0]))
            summary = exact | {
                k: v for k, v in summary.items() if k.startswith(("peak", "clusters"))
            }
        if not self.observables:
            return summary
        return summary | self.series.summary(self._statistics(frame), self.observables)

    def warnings(self, frame: Frame) -> list[str]:
        """The warnings about observables whose means are uncertain at a frame."""
        return list(self._statistics(frame).warnings())

    def _densities(self, frames: Sequence[Frame]) -> tuple[Array, Array]:
        """The moving species at the solver's points, and all species at the stored points."""
        gridded = self.system.gridded
        stored = densities = densities_of(frames)
        if not gridded.grid.even:
            samples = gridded.basis.sample(states_of(frames), self.stored.grid)[:, 0]
            stored = normalised(samples, self.stored)
            if not frames[0].time:
                stored[0] = self.stored.initial_density()
        return densities, self.stored.with_frozen(stored)

    def _energies(self, times: Array, densities: Array) -> dict[str, Array]:
        gridded, model = self.system.gridded, self.system.gridded.model
        # The extra axes keep the frames' matrix products apart, also for a single species' values.
        densities = densities[:, None, None]
        times = times.reshape(-1, 1, 1, *[1] * gridded.grid.dimension)
        energy, undefined = gridded.energy(densities, times), np.full(len(times), np.nan)
        energies = {
            "energy": energy.total if model.has_energy else undefined,
            "interaction_energy": energy.interaction,
            "external_energy": energy.external,
            "entropy_energy": energy.entropy if model.has_energy else undefined,
            "dissipation": self._dissipation(times, densities) if model.has_energy else undefined,
        }
        if any(term.internal_energy for term in model.terms):
            energies["internal_energy"] = energy.internal
        return {name: values.ravel() for name, values in energies.items()}

    def _dissipation(self, times: Array, densities: Array) -> Array:
        if self.system.is_autonomous:
            return self.system.dissipation(densities)
        # A mobility may depend on the time, and still leave an energy.
        return np.array(list(map(self.system.dissipation, densities, times.ravel().tolist())))

    def _statistics(self, frame: Frame) -> DensityStatistics:
        """The series of one frame, as a batch of its own."""
        weights, (densities, all_species) = self._weights, self._densities([frame])
        if self._is_rough_start(frame):
            weights, start = weights.for_rough_start(self.stored.grid)
            densities = start[None]
        times = np.array([frame.time])
        return DensityStatistics(weights, densities, times, (all_species, self.stored.grid))

    def _is_rough_start(self, frame: Frame) -> bool:
        return not frame.time and self.system.gridded.starts_rough

    @cached_property
    def _weights(self) -> ObservableWeights:
        spectral = self.system.name == "spectral"
        return ObservableWeights(self.system.gridded, self.observables, spectral)
