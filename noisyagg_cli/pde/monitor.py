"""Watches a density as it evolves: resolution, negative values, the edge, and collapse."""

from dataclasses import dataclass, field

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.model import traits
from noisyagg_cli.space import resolution
from noisyagg_cli.space.doubts import backward_diffusion, stranded_mass
from noisyagg_cli.space.flow import Flow
from noisyagg_cli.space.observables import centre

# What a rough start holds at the scale of the grid is gone after this many of its decay times.
_SMOOTHING_TIMES = 100
# Warn beyond these: a negative density, relative to the peak; and a drift, relative to the box.
_NEGATIVE = 1e-4
_MEAN_DRIFT = 2e-3
# Pairs of a roughness and a share of the mass in one cell that together make a point mass.
_POINT_MASSES = ((0.15, 0.01), (0.05, 0.05))
# With this share of its mass in one cell, a species is only a few cells wide.
_FEW_CELLS = 0.15


@dataclass
class Findings:
    """The worst values so far, and the first warning of each kind."""

    first_peak: float
    first_mean: list[float] = field(default_factory=list)
    resolution: float = 0.0
    edge_mass: float = 0.0
    warnings: dict[str, str] = field(default_factory=dict)


class Monitor:
    """Looks at every saved state, and at every `interval`-th step."""

    def __init__(self, flow: Flow, findings: Findings, rough_start: bool) -> None:
        self.gridded, self.grid, self.gauge = flow.gridded, flow.grid, flow.gauge
        self.findings, self._variables = findings, flow.variables
        self._can_collapse = traits.can_collapse(flow.gridded.model)
        self._conserves_mean = traits.conserves_mean(flow.gridded.model)
        self.interval = 4 if self._can_collapse else 32
        damping = flow.gridded.diffusion.min() * (np.pi / self.grid.spacing.max()) ** 2
        self._rough_until = _SMOOTHING_TIMES / max(damping, 1e-100) if rough_start else 0.0

    def inspect(self, time: float, density: Array, saved: bool) -> None:
        """Record what is wrong. Raises ComputationError if the solution has ceased to exist."""
        found, when = self.findings, f" at t = {time:.6g}"
        readings = [self.gauge.measure(own) for own in density]
        if self._can_collapse and max(readings) > self.gauge.collapsed:
            self._stop_if_collapsing(float(density.max()), when)
        if "ill-posed" not in found.warnings:
            self._warn("ill-posed", backward_diffusion(self.gridded, density, when))
        self._watch_mean(density, when)
        if 0 < time < self._rough_until and not saved:
            return
        edge = resolution.edge_mass(density, self.grid)
        found.edge_mass = max(found.edge_mass, edge)
        self._warn("edge", resolution.edge_warning(edge, when))
        if self._rough_until and not time:
            return

        found.resolution = max(found.resolution, *readings)
        model, state = self.gridded.model, self._variables.of(density, time)
        self._warn("undefined", stranded_mass(self.gridded, density, state, when))
        for s, shares, own, reading in zip(
            model.moving, model.shares, density, readings, strict=True
        ):
            species = model.species[s]
            whose = f" for {species.name}{when}" if species.name else when
            if not species.noise.sigma and shares.pressure:
                # It makes fronts and contacts, which are rough on any grid, but no point masses.
                if own.max() * self.grid.cell_volume > _FEW_CELLS * species.mass:
                    self._warn("resolution", self.gauge.warning(reading, self.grid, whose))
            elif not species.noise.sigma:
                self._watch_point_masses(own.max() / species.mass, reading, whose)
            elif edge <= resolution.EDGE_LIMIT or not self._edge_explains(own, reading):
                self._warn("resolution", self.gauge.warning(reading, self.grid, whose))
            if own.min() < -_NEGATIVE * own.max():
                self._warn(
                    "negative",
                    f"The density goes negative{whose} (down to {own.min():.1e}). Raise "
                    "grid.points, or use solver.pde.method=finite-volume, which stays positive.",
                )

    def _edge_explains(self, density: Array, reading: float) -> bool:
        """Mass at the edge raises the spectral tail too, and more points would not cure that."""
        return bool(reading <= 3 * np.abs(density[self.grid.edge]).max() / density.max())

    def _watch_point_masses(self, peak: float, roughness: float, when: str) -> None:
        """A front is rough too, but only a point mass puts much of the mass into one cell."""
        in_one_cell = peak * self.grid.cell_volume
        if any(roughness > rough and in_one_cell > mass for rough, mass in _POINT_MASSES):
            self._warn(
                "resolution",
                f"Without noise the density concentrates into single cells{when}. From then on "
                "the grid sets their heights, and holds them in place even if they should move. "
                "simulate-sde with σ = 0 moves point masses correctly.",
            )

    def _watch_mean(self, density: Array, when: str) -> None:
        """Nothing restores a conserved mean, so the scheme's small error in it grows for ever."""
        if not self._conserves_mean:
            return
        mean = centre(density[0] / self.gridded.mass[0], self.grid)
        self.findings.first_mean = self.findings.first_mean or mean.tolist()
        if (np.abs(mean - self.findings.first_mean) > _MEAN_DRIFT * self.grid.lengths).any():
            self._warn(
                "mean",
                f"The mean position has drifted{when}, although this model conserves it. "
                f"{resolution.finer_grid_hint(self.grid)} If mass gathers at a wall, it "
                "should stick there, which no grid can show.",
            )

    def _stop_if_collapsing(self, peak: float, when: str) -> None:
        growth = peak / self.findings.first_peak
        if growth > 2:
            raise ComputationError(
                f"The density concentrates at the scale of the grid{when} (its peak has grown "
                f"{growth:.3g}-fold). Past the critical strength of a singular attraction the "
                "solution blows up in finite time. If it should not, raise grid.points."
            )

    def _warn(self, kind: str, message: str | None) -> None:
        if message:
            self.findings.warnings.setdefault(kind, message)
