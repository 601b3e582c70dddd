"""Watches a density as it evolves: resolution, negative values, the edge, and collapse."""

from dataclasses import dataclass, field

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.model import traits
from noisyagg_cli.space import resolution
from noisyagg_cli.space.gridded import GriddedModel
from noisyagg_cli.space.observables import centre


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

    def __init__(
        self, gridded: GriddedModel, spectral: bool, findings: Findings, rough_start: bool
    ) -> None:
        self.gridded = gridded
        self.spectral = spectral
        self.findings = findings
        self._can_collapse = traits.can_collapse(gridded.model)
        self._conserves_mean = traits.conserves_mean(gridded.model)
        self.interval = 4 if self._can_collapse else 32
        # Noise needs this long to damp what a rough start holds at the scale of the grid.
        damping = gridded.diffusion * (np.pi / gridded.grid.spacing.max()) ** 2
        self._rough_until = 100 / max(damping, 1e-100) if rough_start else 0.0

    def inspect(self, time: float, density: Array, saved: bool) -> None:
        """Record what is wrong. Raises ComputationError if the solution has ceased to exist."""
        grid, found = self.gridded.grid, self.findings
        when = f" at t = {time:.6g}"
        estimate = resolution.resolution(density, self.spectral)
        peak = float(density.max())
        if self._can_collapse and estimate > (0.01 if self.spectral else 0.1):
            self._stop_if_collapsing(peak, when)
        self._watch_mean(density, when)
        if time < self._rough_until and time and not saved:
            return
        edge = resolution.edge_mass(density, grid)
        found.edge_mass = max(found.edge_mass, edge)
        self._warn("edge", resolution.edge_warning(edge, when))
        if self._rough_until and not time:
            return

        found.resolution = max(found.resolution, estimate)
        if self.gridded.diffusion:
            # Mass at the edge raises the spectral tail too, and more points would not cure that.
            if (
                estimate > 3 * np.abs(density[grid.edge]).max() / peak
                or edge <= resolution.EDGE_LIMIT
            ):
                coarse = resolution.resolution_warning(estimate, self.spectral, grid, when)
                self._warn("resolution", coarse)
        elif peak * grid.cell_volume > (0.01 if estimate > 0.15 else 0.05) and estimate > 0.05:
            self._warn(
                "resolution",
                f"Without noise the density concentrates into single cells{when}. From then on "
                "the grid sets their heights, and holds them in place even if they should move. "
                "simulate-sde with σ = 0 moves point masses correctly.",
            )
        if density.min() < -1e-4 * peak:
            self._warn(
                "negative",
                f"The density goes negative{when} (down to {density.min():.1e}). Raise "
                "grid.points, or use solver.pde.method=finite-volume, which stays positive.",
            )

    def _watch_mean(self, density: Array, when: str) -> None:
        """Nothing restores a conserved mean, so the scheme's small error in it grows for ever."""
        if not self._conserves_mean:
            return
        mean = centre(density, self.gridded.grid)
        self.findings.first_mean = self.findings.first_mean or mean.tolist()
        if (np.abs(mean - self.findings.first_mean) > 2e-3 * self.gridded.grid.lengths).any():
            self._warn(
                "mean",
                f"The mean position has drifted{when}, although this model conserves it. "
                f"{resolution.finer_grid_hint(self.gridded.grid)} If mass gathers at a wall, it "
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
