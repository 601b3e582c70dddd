"""The densities among which an energy without noise is minimized, and the projection on them.

They are not negative, stay within the model's capacities, and have given masses and perhaps further
moments. The projection is a proximal map. For a positive diagonal `metric` a it minimizes

    Σ ½aρ² − yρ + Tρ(ln ρ − 1),

which for T = 0 gives the admissible density nearest to y/a. For given multipliers λ of the moments,
each point is solved in closed form. Newton's method with a line search then finds λ, as the maximum
of the concave dual function.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.bounds import Ceiling, ceilings_on
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.model.capacity import capacities
from noisyagg_cli.solvers.failures import NotConverged

# The relative error of the masses at which a projection stops, and the largest that it may leave
# where round-off allows no better.
_EXACT, _ACCEPTABLE = 2e-15, 1e-9
# The dual function is piecewise quadratic without noise, so a few Newton steps are the rule.
_MAX_STEPS = 40
# The dual's Hessian is singular if all cells are empty or full. This share of its bound is added.
_REGULARISATION = 1e-12
# A line search ends once the slope along its line has fallen to this share.
_FLATTENED = 0.1


class Projection(NamedTuple):
    """An admissible density, with T ln ρ as `entropic`, which keeps its digits in any tail.

    `full` has a mask for each bound, of the cells that it holds back. There is one of the
    `multipliers` for each moment.
    """

    density: Array
    entropic: Array
    full: list[Array]
    multipliers: Array


@dataclass(frozen=True)
class Constraints:
    """ρ ≥ 0, the `bounds`, of which no two share a species, and the moments `rows` · ρ = `targets`.

    The rows are flat and at most 1 in size, and the first of them sum each species.
    """

    gridded: GriddedModel
    bounds: tuple[Ceiling, ...]
    rows: Array
    targets: Array

    @classmethod
    def of(cls, gridded: GriddedModel) -> "Constraints":
        """The constraints of a model, whose only moments are the masses."""
        rows = np.repeat(np.eye(len(gridded.mass)), gridded.grid.size, axis=1)
        return cls(
            gridded,
            ceilings_on(gridded, capacities(gridded.model)),
            rows,
            gridded.mass.ravel() / gridded.grid.cell_volume,
        )

    def holding(self, rows: Array, density: Array) -> "Constraints":
        """Constraints that also fix the moments `rows` · ρ at their values for `density`."""
        targets = np.append(self.targets, rows @ density.ravel())
        return replace(self, rows=np.vstack([self.rows, rows]), targets=targets)

    def project(self, y: Array, metric: Array) -> Projection:
        """The proximal map of the entropy and the constraints. Raises NotConverged if it fails."""
        masses = self.targets[: len(y)]
        sizes = np.append(masses, np.full(len(self.rows) - len(y), masses.sum()))
        shift = _REGULARISATION * np.diag(self.rows**2 @ (1 / metric).ravel())

        def gap(point: Projection) -> Array:
            return self.targets - self.rows @ point.density.ravel()

        def error(point: Projection) -> float:
            return float(np.abs(gap(point) / sizes).max())

        def line_search(start: Projection, step: Array) -> Projection:
            """The full step, or if that overshoots a shorter one, by bisection on the slope."""
            slope = step @ gap(start)
            low, high, length = 0.0, 1.0, 1.0
            while True:
                point = self._at(y, metric, start.multipliers + length * step)
                share = step @ gap(point) / slope
                low, high = (length, high) if share > 0 else (low, length)
                if not abs(share) > _FLATTENED or high - low <= 1e-15 * high or high < 1e-30:
                    return point
                length = (low + high) / 2 if low or share > -10 else high / 10

        point = self._at(y, metric, np.zeros(len(self.rows)))
        for _ in range(_MAX_STEPS):
            if not error(point) > _EXACT:
                break
            step = np.linalg.solve(self._dual_hessian(point, metric) + shift, gap(point))
            if error(point) > _ACCEPTABLE:
                point = line_search(point, step)
            elif error(trial := self._at(y, metric, point.multipliers + step)) < error(point) / 2:
                point = trial
            else:
                break
        if not error(point) <= _ACCEPTABLE:
            raise NotConverged("The minimization met a potential that is infinite or undefined.")
        return point

    def _at(self, y: Array, metric: Array, multipliers: Array) -> Projection:
        """The solution at each point for given multipliers, whose moments may be wrong."""
        y = y + (multipliers @ self.rows).reshape(y.shape)
        density, entropic, full = np.maximum(y, 0) / metric, np.zeros_like(y), []
        for s in np.flatnonzero(temperature := self.gridded.temperature.ravel()):
            from scipy.special import wrightomega

            # Wright's ω solves ω + ln ω = z, as aρ/T does in aρ + T ln ρ = y.
            unit = temperature[s] / metric[s]
            density[s] = unit * wrightomega(y[s] / temperature[s] - np.log(unit))
            entropic[s] = y[s] - metric[s] * density[s]
        for weights, room in self.bounds:
            full.append((weights * density).sum(axis=0) > room)
            rows = weights.ravel() > 0
            limited = _on_simplex(density[rows], metric[rows], weights[rows], room)
            density[rows] = np.where(full[-1], limited, density[rows])
        return Projection(density, entropic, full, multipliers)

    def _dual_hessian(self, point: Projection, metric: Array) -> Array:
        """The derivative of the moments by their multipliers."""
        density = point.density
        slope = density / np.where(density > 0, metric * density + self.gridded.temperature, 1)
        change = slope * self.rows.reshape(-1, *density.shape)
        for (weights, _), full in zip(self.bounds, point.full, strict=True):
            share = full * weights * slope / _nonzero((weights**2 * slope).sum(axis=0))
            change -= share * (weights * change).sum(axis=1, keepdims=True)
        return change.reshape(self.rows.shape) @ self.rows.T


def _on_simplex(density: Array, metric: Array, weights: Array, room: Array) -> Array:
    """The nearest densities (species, x…) ≥ 0 with Σ weights·ρ = room, to ones that exceed it.

    Each round removes the excess from the species that are left, and so ends or empties one.
    """
    for _ in range(len(density) - 1):
        rates = (density > 0) * weights / metric
        excess = (weights * density).sum(axis=0) - room
        density = np.maximum(density - excess * rates / _nonzero((weights * rates).sum(axis=0)), 0)
    return density / _nonzero((weights * density).sum(axis=0)) * room


def _nonzero(values: Array) -> Array:
    return np.where(values > 0, values, 1)
