"""The values on a grid of the variables in formulas: time, local densities and mean fields.

Where no mass is near, a density or a field is only numerical noise, of either sign, and a formula
such as crowd_x/crowd or sqrt(rho) would be wild or undefined there. So a quantity that cannot be
negative is kept above a floor. The floor follows the noise, which shows in how far the quantity
dips below zero.
"""

from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.tree import Values
from noisyagg_cli.model.mean_fields import MeanField
from noisyagg_cli.model.model import Model
from noisyagg_cli.model.variables import TIME, OnDemand, split_slope
from noisyagg_cli.space import fourier
from noisyagg_cli.space.convolution import Convolution, sample_kernel
from noisyagg_cli.space.grid import Grid
from noisyagg_cli.space.initial import cell_means, oversampling

# A floor is this many times the deepest dip, and at least this share of the quantity's size.
_DIPS = 4
_ROUND_OFF = 1e-13

# Densities, by the number of their species in the model.
BySpecies = dict[int, Array]


class FieldOnGrid:
    """One mean field."""

    def __init__(self, field: MeanField, grid: Grid, sampled: bool) -> None:
        self.field, self.grid = field, grid
        self.convolution = Convolution([[[field.use.kernel]]], grid, sampled)
        self._kernel_sign = _sign(sample_kernel(field.use.kernel, self.convolution.torus))
        self._recent = lru_cache(maxsize=2)(self._weight_at)
        self._one_species: Any = (..., None, *[slice(None)] * grid.dimension)

    def _weight_at(self, time: float) -> tuple[Array | float, int]:
        """The weight on the grid, and the sign that the field must have, if there is one."""
        weight = self.field.weight
        if weight is None:
            return 1.0, self._kernel_sign
        factor = min(self._oversampling, 5) if weight.variables else self._oversampling
        values = cell_means(weight, self.grid, factor, {TIME: time})
        return values, self._kernel_sign * _sign(values)

    def _weighting(self, time: float) -> tuple[Array | float, int]:
        return self._recent(time if self.field.weight and self.field.weight.variables else 0.0)

    @cached_property
    def _oversampling(self) -> int:
        """A weight that jumps is averaged over each cell, which keeps the second order."""
        weight, grid = self.field.weight, self.grid
        rough = weight and (weight.jumps(grid) or weight.jumps_at_seam(grid))
        return oversampling(grid) if rough else 1

    def spectrum(self, source: Array, time: float) -> Array:
        weighted = source * self._weighting(time)[0] if self.field.weight else source
        return self.convolution.spectrum(weighted[self._one_species])

    def value(self, spectrum: Array, axis: int | None) -> Array:
        """The field, or its slope along an axis."""
        convolution = self.convolution
        values = (
            convolution.values(spectrum.copy())
            if axis is None
            else convolution.slope(spectrum, axis)
        )
        return values.squeeze(self.grid.species_axis)

    def floored(self, values: Array, time: float) -> Array:
        sign = self._weighting(time)[1]
        if not sign:
            return values
        values = sign * values
        return sign * np.maximum(values, max(-_DIPS * values.min(), _ROUND_OFF * values.max()))


def _sign(values: Array) -> int:
    """+1 or −1 if all the values have that sign or vanish, and otherwise 0."""
    slack = _ROUND_OFF * np.abs(values).max()
    return int(values.min() >= -slack) - int(values.max() <= slack)


class Variables:
    """`sharp` are the frozen densities as a convolution should see them."""

    def __init__(
        self, model: Model, grid: Grid, sampled: bool, frozen: BySpecies, sharp: BySpecies
    ) -> None:
        self.model, self.grid = model, grid
        self._frozen, self._sharp = frozen, sharp
        self._fields = {n: FieldOnGrid(f, grid, sampled) for n, f in model.used_mean_fields.items()}

    def of(self, density: Array, time: float, rings: bool = True) -> Values:
        """At the points. A density that `rings` has noise in its tails, as a spectral one does."""
        plain = self._linear(density, time, self._frozen, self._sharp)

        def compute(name: str) -> Array | float:
            if name in self._fields:
                return self._fields[name].floored(plain[name], time)
            if name in self.model.densities:
                mass = sum(self.model.species[s].mass for s in self.model.densities[name])
                dip = -_DIPS * plain[name].min() if rings else 0.0
                return np.maximum(plain[name], max(dip, _ROUND_OFF * mass / self.grid.volume))
            return time if name == TIME else plain[name]

        return OnDemand(compute)

    def of_change(self, change: Array, time: float) -> Values:
        """Their changes, for one change of the moving densities or a batch."""
        return self._linear(change, time, {}, {})

    def _linear(self, density: Array, time: float, frozen: BySpecies, sharp: BySpecies) -> Values:
        def total(species: Iterable[int], still: BySpecies) -> Array:
            rows = self.grid.unstack(density)
            everyone = still | dict(zip(self.model.moving, rows, strict=True))
            first, *rest = [everyone[s] for s in species if s in everyone] or [0 * rows[0]]
            return sum(rest, first)

        def spectrum(name: str) -> Array:
            if field := self._fields.get(name):
                return field.spectrum(total(field.field.sources, sharp), time)
            return fourier.forward(total(self.model.densities[name], frozen), self.grid.shape)

        def compute(name: str) -> Array:
            base, axis = split_slope(name)
            if field := self._fields.get(base):
                return field.value(spectra[base], axis)
            if axis is None:
                return total(self.model.densities[name], frozen)
            return fourier.inverse(self._derivatives[axis] * spectra[base], self.grid.shape)

        spectra = OnDemand(spectrum)
        return OnDemand(compute)

    @cached_property
    def _derivatives(self) -> tuple[Array, ...]:
        return fourier.derivative_symbols(self.grid)
