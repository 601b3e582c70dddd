"""Returns a density to its bounds after a time step, at the same masses.

The fluxes keep a density between 0 and its capacity, but no linear method of second order in time
does so for long steps, by the Bolley–Crouzeix order barrier. A step therefore overshoots where
a cell has just run empty or full. That mass is handed back to the neighbouring cells, as if the
flux had stopped in time. What they cannot take is tiny, and is spread over the whole species.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.diagnostics.validity import start_error
from noisyagg_cli.discretisation.faces import add_to_sides, sides
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.model.capacity import Capacity, capacities

# Overshoots are handed back in at most this many sweeps, and only until one leaves this share of
# them. The rest has no neighbour with mass, or with room.
_SWEEPS, _STALLED = 4, 0.5
# No sweep is made for less than this share of the mass that may be spread.
_NOT_SWEPT = 0.03
# Relative to a mass, what sums and products may lose of it.
_ROUND_OFF = 1e-14
# The round-off of the masses can leave a cell this share short of full, or of empty.
NEGLIGIBLE = 1e-12


class Ceiling(NamedTuple):
    """A capacity on a grid: Σₛ weightₛ ρₛ ≤ level, where s runs over the species that move."""

    weights: Array
    level: Array

    def overshoot(self, density: Array) -> float:
        """The largest excess of the `load`, as a fraction of the highest level; or 0."""
        return max(float((self.load(density) - self.level).max() / self.level.max()), 0.0)

    def load(self, density: Array) -> Array:
        """The sum Σₛ weightₛ ρₛ in each cell."""
        return (self.weights * density).sum(axis=0)

    def is_full(self, density: Array) -> Array:
        """A mask of the cells in which a density takes all the room, but for round-off."""
        return self.load(density) >= (1 - NEGLIGIBLE) * self.level


def ceilings_on(gridded: GriddedModel, kept: Sequence[Capacity]) -> tuple[Ceiling, ...]:
    """Some of a model's capacities on its grid, less the room that the frozen species take."""
    grid, ceilings = gridded.grid, []
    for capacity in kept:
        taken = sum(capacity.weights[s] * density for s, density in gridded.frozen.items())
        level = np.maximum(capacity.level.value(grid.coordinates) - taken, 0)
        weights = grid.per_species([capacity.weights[s] for s in gridded.model.moving])
        ceilings.append(Ceiling(weights, level))
    return tuple(ceilings)


def bounds_of(gridded: GriddedModel) -> "Bounds":
    """The bounds that a run keeps: zero, and each capacity that its start does not pass."""
    if not (kept := capacities(gridded.model)):
        return Bounds(gridded, ())
    cells = gridded.on(Grid.on(gridded.grid, gridded.grid.shape))
    start, error = cells.initial_density(), start_error(cells)
    kept = tuple(c for c in kept if ceilings_on(cells, [c])[0].overshoot(start) <= error)
    return Bounds(gridded, () if Bounds(cells, kept).restored(start, 1.0) is None else kept)


class Bounds:
    """The bounds of a model's densities on a grid: zero, and the capacities that are `kept`."""

    def __init__(self, gridded: GriddedModel, kept: Sequence[Capacity]) -> None:
        self.grid, self._mass = gridded.grid, gridded.mass
        self.ceilings = ceilings_on(gridded, kept)

    def overshoot(self, density: Array) -> float:
        """The largest fraction by which a density passes a capacity, or 0 if it passes none."""
        return max((ceiling.overshoot(density) for ceiling in self.ceilings), default=0.0)

    def restored(self, new: Array, allowed: float) -> Array | None:
        """The density `new` within its bounds, and with the masses of the model.

        Returns None if more than the fraction `allowed` of a mass would have to be spread over its
        species.
        """
        ceilings, drift = self.ceilings, np.abs(self.grid.totals(new) / self._mass - 1).max()
        if drift <= _ROUND_OFF and new.min() >= 0 and self.overshoot(new) <= _ROUND_OFF:
            return new
        negligible, new = _NOT_SWEPT * allowed * self._mass / self.grid.cell_volume, new.copy()
        self._fill_from_neighbours(new, negligible)
        for ceiling in ceilings:
            self._spill_to_neighbours(new, ceiling, negligible)
        cut = np.maximum(new, 0)
        room = np.ones(self.grid.shape)
        for ceiling in ceilings:
            full = ceiling.load(cut) / np.maximum(ceiling.level, 1e-300)
            cut /= np.where(ceiling.weights > 0, np.maximum(full, 1), 1)
            room = np.minimum(room, np.where(ceiling.weights > 0, np.maximum(1 - full, 0), 1))
        if not (self.grid.totals(np.abs(cut - new)) <= allowed * self._mass).all():
            return None
        return self._with_exact_masses(cut, room)

    def _with_exact_masses(self, density: Array, room: Array) -> Array | None:
        """The density with its masses restored, or None if the `room` in its cells is too little.

        `room` is the fraction of the capacity that is free.
        """
        missing = self._mass - self.grid.totals(density)
        receiving = density * np.where(missing > 0, room, 1)
        available = self.grid.totals(receiving)
        if (missing > available + _ROUND_OFF * self._mass).any():
            return None
        return density + receiving * np.minimum(missing / np.maximum(available, 1e-300), 1)

    def _fill_from_neighbours(self, density: Array, negligible: Array) -> None:
        """Fill the negative cells in place, until what they lack is `negligible`."""
        before: Array | float = np.inf
        for _ in range(_SWEEPS):
            lacking = np.maximum(-density, 0)
            total = lacking.sum(self.grid.space_axes, keepdims=True)
            if ((total <= negligible) | (total > _STALLED * before)).all():
                return
            for axis, to_right, to_left in self._shares(lacking, np.maximum(density, 0)):
                add_to_sides(density, to_right - to_left, to_left - to_right, self.grid, axis)
            before = total

    def _spill_to_neighbours(self, density: Array, ceiling: Ceiling, negligible: Array) -> None:
        """Relieve the overfull cells in place, until their excess is `negligible`."""
        before = np.inf
        for _ in range(_SWEEPS):
            load = ceiling.load(density)
            excess = np.maximum(load - ceiling.level, 0)
            if not (ceiling.weights * negligible).sum() < excess.sum() <= _STALLED * before:
                return
            mixture = (ceiling.weights > 0) * density / np.where(excess > 0, load, np.inf)
            for axis, to_right, to_left in self._shares(
                excess, np.maximum(ceiling.level - load, 0)
            ):
                left, right = sides(mixture, self.grid, axis)
                moved = to_right * left - to_left * right
                add_to_sides(density, -moved, moved, self.grid, axis)
            before = excess.sum()

    def _shares(self, debts: Array, reserves: Array) -> Iterator[tuple[int, Array, Array]]:
        """Divide each cell's debt among its neighbours, in proportion to their reserves.

        For each axis, it yields the amounts that are passed to the right and to the left across
        each face. The neighbours of a cell never get more than all their reserves.
        """
        grid, around = self.grid, np.zeros(reserves.shape)
        for axis in grid.space_axes:
            add_to_sides(around, *sides(reserves, grid, axis)[::-1], grid, axis)
        fractions = debts / np.maximum(np.maximum(around, debts), 1e-300)
        for axis in grid.space_axes:
            (from_left, from_right), (left, right) = (
                sides(a, grid, axis) for a in (fractions, reserves)
            )
            yield axis, from_left * right, from_right * left
