"""The time series of a run, such as its order parameter: their names and their axes in a result."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.model import Model
from noisyagg_cli.model.series import BUILT_IN, CENTRE, Quantity, Statistics, quantities
from noisyagg_cli.model.terms import Problems

# What else the result of a run, or a sweep's table of those, may hold.
_TAKEN = """
accuracy amplitude axis binned boundary bounds command_line config created density
density_standard_error dimension dissipation dt edge_mass end_time energy entropy_energy
error_estimate error_norm external_energy final_density force_error forces format_version
grid_points identity implicit_steps interaction_energy internal_energy kept_realization kind mass
mean_passage_time mean_passage_time_is_bound median_passage_time message method notes output
particle particle_species particles passage_interval passage_time passage_time_error passed peak
points positions realization realization_density realizations rejected_steps resolution result
sampling_error seed species state status steady step_bias steps stopped summary time
tracked_particle tracked_species trajectories wall_time warnings
"""


def name_clashes(model: Model, observables: Collection[str]) -> Problems:
    """The observables whose names, alone or with that of a species, a result already uses."""
    ends = ["", *(f"_{species}" for species in model.names)]
    taken = {name + end for name in _TAKEN.split() for end in ends}
    taken |= set(quantities(model.box.dimension, model.names, ())) | set(BUILT_IN)
    for name in observables:
        stored = {name + end for end in ends}
        if stored & taken or name.startswith("restart") or name.endswith("_version"):
            yield (
                f"observables.{name}",
                "has a name that results use for something else. Rename it.",
            )
        taken |= stored


@dataclass(frozen=True)
class Series:
    """The layout of the built-in series and the observables in a result.

    Each has the `leading` axes, then `axis` for the centre in 2D or 3D, and then `species`.
    """

    model: Model
    observables: Collection[str]
    leading: tuple[str, ...] = ()

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        species = ("species",) * bool(self.model.names)
        return {
            name: (*self.leading, *["axis"] * self._is_vector(name), *species)
            for name in (*BUILT_IN, *self.observables)
        }

    def _is_vector(self, name: str) -> bool:
        return name == CENTRE and self.model.box.dimension > 1

    def frame(self, statistics: Statistics) -> dict[str, Array]:
        """The value of each series, with the leading axes of the statistics."""
        species, series = range(len(self.model.species)), {}
        for name in self.axes:
            axes = range(self.model.box.dimension if name == CENTRE else 1)
            table = [[statistics.value(Quantity(name, a, s)) for s in species] for a in axes]
            values = np.array(table, dtype=float)
            values = values.transpose(*range(2, values.ndim), 0, 1)
            values = values if self._is_vector(name) else values[..., 0, :]
            series[name] = values if self.model.names else values[..., 0]
        return series

    def summary(self, statistics: Statistics, names: Collection[str]) -> dict[str, float]:
        """The named series as scalars, for all species and for each, averaged over any batch."""
        known = quantities(self.model.box.dimension, self.model.names, self.observables)
        return {
            n: float(np.mean(statistics.value(q))) for n, q in known.items() if q.series in names
        }
