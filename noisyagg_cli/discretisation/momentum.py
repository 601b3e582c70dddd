"""Finite volumes in which every cluster moves with the net force on it, however weak that is.

The discrete energy of a cluster with sharp edges ripples as the edges cross the cells: this is the
Peierls–Nabarro barrier of a lattice. A scheme that only lowers that energy *pins* a cluster whose
driving force is weaker than the ripple, which is of order h^1.5 under U = ρ³ and h² under U = ρ².

In the equation a pressure has no net force, and in the scheme it has that of the ripple. Here that
spurious force is summed over each cluster, and a uniform force takes it out again. So momentum is
conserved and nothing is pinned. In exchange the discrete energy may rise by the ripple.
"""

from functools import cached_property, partial

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation import faces
from noisyagg_cli.discretisation.diagnostics.clusters import components
from noisyagg_cli.discretisation.dual import Operand, apply_linear, chain, value_of
from noisyagg_cli.discretisation.faces import around_cells, rise, sides
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.high_resolution import HighResolutionSystem
from noisyagg_cli.discretisation.limited_fluxes import LimitedFluxes
from noisyagg_cli.discretisation.variables import GridValues
from noisyagg_cli.model.capacity import capacities

# Clusters are apart where the density is below this share of its peak. A smaller share would join
# them through the last traces of a start.
_GAP = 1e-3


class MomentumConservingFluxes(LimitedFluxes):
    """The `LimitedFluxes` without the spurious net force on each cluster."""

    @cached_property
    def _applies(self) -> bool:
        """Whether a pressure makes sharp edges, and a uniform force could overfill no cell."""
        model = self.gridded.model
        has_drift_limit = capacities(model) and len(model.mobilities) < len(model.moving)
        return self.gridded.has_pressure and not (has_drift_limit or self.gridded.fills_vacuum)

    @cached_property
    def _is_shared(self) -> bool:
        """Whether a pressure acts between species, so that only their joint momentum is kept."""
        model = self.gridded.model
        pressures = (terms.pressure for terms in model.local_terms)
        felt = ({q for name in p.variables for q in model.densities[name]} for p in pressures)
        return any(
            others & set(model.moving) - {s} for s, others in zip(model.moving, felt, strict=True)
        )

    def _driving_rise(
        self, potential: Operand, density: Operand, values: GridValues, axis: int
    ) -> Operand:
        delta = super()._driving_rise(potential, density, values, axis)
        if not self._applies:
            return delta
        operands = delta, density, self._pressure_bend(values, axis)
        delta_afar, density, bend = map(self._from_afar, operands)
        return delta + self._correction(delta_afar, density, bend, axis)

    def _correction(self, delta: Operand, density: Operand, bend: Operand, axis: int) -> Operand:
        """The change of δ, uniform on each cluster, that cancels the spurious force on it."""
        left, right = sides(density * (value_of(density) > 0), self.grid, axis)
        # The harmonic mean is 0 beside an empty cell, where the scheme lets no force act.
        acted_on = 2 * left * (right / (left + right + 1e-100))
        mean = (left + right) * 0.5
        # The force between two cells in the equation, which is ∫ρ dV plus the temperature times the
        # rise of ρ, less the force in the scheme.
        lost = (mean - acted_on) * delta - (right - left) * bend
        if self._is_noisy:
            positive = np.maximum(value_of(density), 1e-100)
            logarithm = rise(chain(np.log(positive), (1 / positive, density)), self.grid, axis)
            lost = lost + self.gridded.temperature * (right - left - acted_on * logarithm)
        labels = self._clusters(value_of(density), axis)
        total = partial(apply_linear, partial(self._cluster_sums, labels))
        mass = total(acted_on)
        # A cluster of one or two cells has no inside on which the force could act.
        is_wide = (labels > 0) & (value_of(mass) > total(value_of(mean)) / 2)
        return is_wide * total(lost) / (mass + 1e-100)

    def _pressure_bend(self, values: GridValues, axis: int) -> Operand:
        """The mean of ∂U/∂ρ between two cells, by Simpson's rule, less that of its two ends."""
        grid, pressures = self.grid, [terms.pressure for terms in self.gridded.model.local_terms]
        left, right = sides(values.floored.stack(pressures, grid.coordinates), grid, axis)
        middle = faces.variables(values, grid, axis).floored.stack(
            pressures, self._face_centres[axis]
        )
        return (2 * middle - left - right) * (1 / 3)

    def _clusters(self, density: Array, axis: int) -> Array:
        """For each face across an axis, the number of the cluster that is near, or 0."""
        grid, total = self.grid, density.sum(axis=0, keepdims=True) if self._is_shared else density
        labels = components(total > _GAP * total.max(grid.space_axes, keepdims=True), grid)
        # One more cell belongs to it, or the force would jump as an edge cell passes the threshold.
        widened = np.maximum(*around_cells(np.maximum(*sides(labels, grid, axis)), grid, axis))
        return np.maximum(*sides(widened, grid, axis))

    def _cluster_sums(self, labels: Array, on_faces: Array) -> Array:
        """On each face, the sum of some values over the cluster that has its label."""
        summed = (
            on_faces.sum(self.grid.species_axis, keepdims=True) if self._is_shared else on_faces
        )
        rows = summed.reshape(-1, labels.size)
        sums = [np.bincount(labels.ravel(), row)[labels] for row in rows]
        return np.reshape(sums, summed.shape)


class MomentumConservingSystem(HighResolutionSystem):
    """The high-resolution system in which no cluster is pinned."""

    flux_type = MomentumConservingFluxes

    def dissipation(self, density: Array, time: float = 0.0) -> Array:
        """−dE/dt of the scheme. Each density of a batch has clusters of its own."""
        one_by_one = map(partial(super().dissipation, time=time), density.reshape(-1, *self.shape))
        return np.reshape(list(one_by_one), density.shape[: self.grid.species_axis])

    def _energy_rises(self, old: Array, new: Array) -> bool:
        return False  # it may, by the ripple


def cells_lost(gridded: GriddedModel, density: Array, time: float) -> float:
    """The cells per unit of time by which the spurious force holds a species back, at most."""
    free, pinned = (
        kind(gridded)(density, time) for kind in (MomentumConservingFluxes, LimitedFluxes)
    )
    pairs = zip(free, pinned, gridded.grid.spacing, strict=True)
    lost = (gridded.grid.totals(np.abs(first - second)) / h**2 for first, second, h in pairs)
    return max(float((each / gridded.mass).max()) for each in lost)
