"""Watches an evolving density for what no estimate of its error shows: the edge, and collapse."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from noisyagg_cli.accuracy.batches import batch_size, densities_of
from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.diagnostics import edge, validity
from noisyagg_cli.discretisation.system import System
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.model import traits
from noisyagg_cli.solvers.stepping.driver import Frame

# What a rough start holds at the scale of the grid is gone after this many of its decay times.
_SMOOTHING_TIMES = 100
# Pairs of a roughness and a fraction of the mass in one cell that together make a point mass. A
# front is rough too, but only a point mass puts much of the mass into one cell.
_POINT_MASSES = ((0.15, 0.01), (0.05, 0.05))


@dataclass
class Diagnostics:
    """What a monitor has seen so far. Checkpoints store these fields by name."""

    # The peak of the initial density.
    first_peak: float
    # The largest values of the system's resolution indicator, and of the mass at the edge.
    resolution: float = 0.0
    edge_mass: float = 0.0
    # `System.relative_rate` at the last saved time, in a run that waits for a steady state.
    speed: float = 0.0
    # The first warning of each kind.
    warnings: dict[str, str] = field(default_factory=dict)

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Diagnostics":
        """The diagnostics of a checkpoint, which may have other fields if it is of version 0.1."""
        names = {attribute.name for attribute in fields(cls)}
        return cls(**{name: value for name, value in stored.items() if name in names})


class Monitor:
    """Inspects the frames of a system, in batches. `interval` is the most steps between two frames.

    What it finds does not depend on where a batch ends.
    """

    def __init__(self, system: System, diagnostics: Diagnostics) -> None:
        self.system, self.gridded, self._diagnostics = system, system.gridded, diagnostics
        model = self.gridded.model
        self._can_collapse = traits.can_collapse(model)
        self.interval = 4 if self._can_collapse else 32
        damping = self.gridded.diffusion.min() * (np.pi / system.grid.spacing.max()) ** 2
        self._rough_until = _SMOOTHING_TIMES / max(damping, 1e-100) * self.gridded.starts_rough
        # The frames that wait, each with whether it is at a saved time.
        self._batch: list[tuple[Frame, bool]] = []
        # A collapse must stop the run at once. Weights and closed faces are found for one time.
        timed_weights = any(weight.variables for _, weight in model.weights)
        singly = self._can_collapse or timed_weights or edge.may_have_closed_faces(model)
        self._batch_size = 1 if singly else batch_size(self.gridded)

    @property
    def diagnostics(self) -> Diagnostics:
        """What has been seen in all the frames so far."""
        self.inspect_waiting()
        return self._diagnostics

    @diagnostics.setter
    def diagnostics(self, diagnostics: Diagnostics) -> None:
        self._diagnostics = diagnostics

    @property
    def warnings(self) -> Collection[str]:
        """The warnings so far, without those of the frames that still wait."""
        return self._diagnostics.warnings.values()

    def inspect(self, frame: Frame, saved: bool) -> None:
        """Record what is wrong with a frame. Raises ComputationError if it has collapsed."""
        self._batch.append((frame, saved))
        if len(self._batch) >= self._batch_size:
            self.inspect_waiting()

    def inspect_waiting(self) -> None:
        batch, self._batch, earlier = self._batch, [], self._diagnostics.warnings.copy()
        if batch:
            self._inspect(batch)
        if len(batch) > 1 and self._diagnostics.warnings != earlier:
            # Only frame by frame do new warnings get their right times, numbers and order.
            self._diagnostics.warnings = earlier
            for waiting in batch:
                self._inspect([waiting])

    def _inspect(self, batch: list[tuple[Frame, bool]]) -> None:
        gridded, seen, indicator = self.gridded, self._diagnostics, self.system.indicator
        frames, saved = zip(*batch, strict=True)
        densities, grid, time = densities_of(frames), gridded.grid, frames[0].time
        times, when = np.array([frame.time for frame in frames]), f" at t = {time:.6g}"

        def variable(times: Array) -> Any:
            """The t of formulas, shaped to broadcast against the densities of one species."""
            return times.reshape(-1, *[1] * grid.dimension) if len(times) > 1 else times.item()

        readings = indicator.measure(densities, grid.dimension)
        if self._can_collapse and readings.max() > indicator.collapsed:
            self._stop_if_collapsing(float(densities.max()), when)
        if "ill-posed" not in seen.warnings:
            self._warn(
                "ill-posed", validity.backward_diffusion(gridded, densities, variable(times))
            )
        counted = (times >= self._rough_until) | (times == 0) | saved
        if grid.boundary == "free" and counted.any():
            self._watch_edge(densities[counted], time, when)
        if self._rough_until:
            counted &= times > 0
            times, densities, readings = times[counted], densities[counted], readings[counted]
        if not len(times):
            return
        seen.resolution = max(seen.resolution, float(readings.max()))
        if "undefined" not in seen.warnings:
            state = self.system.variables.of(densities, variable(times))
            self._warn(
                "undefined", validity.undefined_mass_warning(gridded, densities, state, when)
            )
        if gridded.noiseless:
            self._watch_point_masses(densities.max(grid.space_axes), readings, when)

    def _watch_edge(self, densities: Array, time: float, when: str) -> None:
        gridded, seen = self.gridded, self._diagnostics
        mass = edge.edge_mass(gridded, densities if len(densities) > 1 else densities[0], time)
        seen.edge_mass = max(seen.edge_mass, mass)
        is_news = mass > edge.EDGE_LIMIT and "edge" not in seen.warnings
        if is_news and any(edge.edge_height(gridded, density, time) for density in densities):
            self._warn("edge", edge.edge_warning(mass, when))

    def _watch_point_masses(self, peaks: Array, roughness: Array, when: str) -> None:
        """Warn of point masses, given the peaks and the roughness by frame and species."""
        model = self.gridded.model
        in_one_cell = peaks / self.gridded.mass.ravel() * self.gridded.grid.cell_volume
        found = [(roughness > rough) & (in_one_cell > mass) for rough, mass in _POINT_MASSES]
        for row in np.flatnonzero(np.any(found, axis=(0, 1))):
            species = model.species[s := model.moving[row]]
            if (
                species.noise.sigma
                or model.local_terms[row].pressure
                or traits.has_capacity(model, s)
            ):
                continue
            whose = f" for {species.name}" if species.name else ""
            self._warn(
                "resolution",
                f"Without noise the density concentrates into single cells{whose}{when}. From then "
                "on the grid sets their heights, and holds them in place even if they should move. "
                "simulate-sde with σ = 0 moves point masses correctly.",
            )

    def _stop_if_collapsing(self, peak: float, when: str) -> None:
        growth = peak / self._diagnostics.first_peak
        if growth > 2:
            cause = validity.collapse_cause(self.gridded, "the solution blows up in finite time")
            raise ComputationError(
                f"The density concentrates at the scale of the grid{when} (its peak has grown "
                f"{growth:.3g}-fold). {cause}"
            )

    def _warn(self, kind: str, message: str | None) -> None:
        if message:
            self._diagnostics.warnings.setdefault(kind, message)
