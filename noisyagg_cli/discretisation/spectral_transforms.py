"""The linear half of the pseudo-spectral method: from coefficients to the points, and back.

Before the flux is formed, a state becomes the values of ρ, of ∇Θ∗ρ and of the variables in
formulas. Afterwards the flux becomes the state of its divergence. `Transforms` says what these maps
are. Its subclasses compute the same to round-off, in the way that is quickest on their grids.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.bases import fourier
from noisyagg_cli.discretisation.convolution.fft import FourierMultiplier
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.system import unit_states
from noisyagg_cli.discretisation.variables import row_index
from noisyagg_cli.model.variables import TIME, slope_name, split_slope

# Values at the points: of the density under `DENSITY`, of each component of ∇Θ∗ρ under the number
# of its axis, and of each variable of formulas under its name.
PointValues = dict[Any, Any]
DENSITY = "the density"  # no variable has a space in its name

# Matrices with this many entries in all still fit in a processor's second cache. Products with them
# then cost less than the calls of an FFT.
_MATRIX_ENTRIES = 2**17


def transforms_for(gridded: GriddedModel) -> "Transforms":
    """The quickest transforms for a model on its grid."""
    periodic = CircleTransforms if gridded.grid.dimension == 1 else TorusTransforms
    transforms = periodic(gridded) if gridded.grid.periodic else Transforms(gridded)
    rows = gridded.shape[0] * (1 + len(transforms.axes)) + len(transforms.names)
    entries = (rows * gridded.size + gridded.grid.size) * gridded.grid.size
    is_small = gridded.grid.dimension == 1 and entries <= _MATRIX_ENTRIES
    return MatrixTransforms(transforms) if is_small else transforms


class Transforms:
    """The transforms in any basis. Leading axes of a state or of a flux are a batch.

    `axes` are those along which kernels act: all, or none. `names` are the variables of the flux
    that are constant linear functions of the state, which a subclass may compute with the density.
    """

    def __init__(self, gridded: GriddedModel) -> None:
        self.gridded, model, dimension = gridded, gridded.model, gridded.grid.dimension
        interacts = any(model.kernels(s, q) for s in model.moving for q in model.moving)
        self.axes = range(dimension * interacts)
        varying = {name for terms in model.local_terms for name in terms.varying.variables} - {TIME}
        slopes = {slope_name(name, axis) for name in varying for axis in range(dimension)}
        used = sorted(model.variables - {TIME, *model.densities} | slopes)
        self.names = [name for name in used if gridded.variables.is_constant_map(name)]
        self._has_variables = bool(model.fields)

    def values(self, state: Array, time: float, is_change: bool = False) -> PointValues:
        """All that the flux needs at the points, in new arrays.

        If the state `is_change`, frozen species are left out, so that the map is linear.
        """
        values = self.direct_values(state)
        if not self.axes:
            values.update(
                enumerate(np.zeros((len(self.gridded.grid.shape), *values[DENSITY].shape)))
            )
        if not self._has_variables:
            return values
        variables, density = self.gridded.variables, values[DENSITY]
        rest = variables.changes(density, time) if is_change else variables.raw(density, time)
        rest.update(values)
        return rest

    def direct_values(self, state: Array) -> PointValues:
        """The values that come straight from the state: ρ, ∇Θ∗ρ, and any of the `names`."""
        density = self.gridded.basis.decode(state)
        slopes = self.gridded.convolution.gradient(density) if self.axes else ()
        return {DENSITY: density, **dict(enumerate(slopes))}

    def divergence(self, flux: list[Array]) -> Array:
        """The state of ∇·flux, from the values of each component."""
        return self.gridded.basis.divergence(flux)


class TorusTransforms(Transforms):
    """The transforms on a periodic grid, for all the moving species or only for some `targets`.

    The state is already the spectrum that convolutions and derivatives need, so one inverse FFT
    gives all the values.
    """

    def __init__(self, gridded: GriddedModel, targets: slice = slice(None)) -> None:
        super().__init__(gridded)
        grid, count = gridded.grid, len(range(gridded.shape[0])[targets])
        self._targets, derivatives = row_index(grid, targets), fourier.derivative_symbols(grid)
        self._height, self._rows = _layout(self, count)
        # Each multiplier gives a spectrum, from which some rows follow by one further factor.
        self._products: list[tuple[FourierMultiplier, list[tuple[Any, Any]]]] = []
        if self.axes:
            slopes = [(self._rows[axis], derivatives[axis]) for axis in self.axes]
            self._products.append((FourierMultiplier(gridded.convolution.symbol[targets]), slopes))
        for base in dict.fromkeys(split_slope(name)[0] for name in self.names):
            factors = {base: 1.0} | {slope_name(base, a): ik for a, ik in enumerate(derivatives)}
            rows = [
                (row_index(grid, slice(row := self._rows[name][1], row + 1)), factors[name])
                for name in self.names
                if name in factors
            ]
            self._products.append((FourierMultiplier(gridded.variables.symbol(base)), rows))

    def direct_values(self, state: Array) -> PointValues:
        values = fourier.inverse(self._spectra(state), self.gridded.grid.shape)
        return {key: values[index] for key, index in self._rows.items()}

    def _spectra(self, state: Array) -> Array:
        """The spectra of all the `direct_values`, as one array (…, row, modes…)."""
        shape = self.gridded.grid.shape
        batch, modes = state.shape[: -len(shape) - 1], state.shape[-len(shape) :]
        spectra = np.empty((*batch, self._height, *modes), complex)
        spectra[self._rows[DENSITY]] = state[self._targets]
        for multiplier, rows in self._products:
            spectrum = multiplier(state, spectra[rows[-1][0]])
            for index, factor in rows:
                np.multiply(factor, spectrum, spectra[index])
        return spectra


class CircleTransforms(TorusTransforms):
    """The transforms on a periodic grid in 1D, where NumPy's calls cost more than their arithmetic.

    So all factors are multiplied into the symbols beforehand, no product of one state has to
    broadcast, and the FFTs are called directly. A batch takes the way of any torus.
    """

    def __init__(self, gridded: GriddedModel) -> None:
        super().__init__(gridded)
        (ik,), (species, self._size) = fourier.derivative_symbols(gridded.grid), gridded.shape
        symbols = self._spectra(np.eye(species)[..., None] * np.ones_like(ik)) / self._size
        # For each species: its index once for every row of the values, and its symbols in those.
        self._first, *self._rest = [(np.full(self._height, q), symbols[q]) for q in range(species)]
        self._ik, self._shape = np.tile(ik, (species, 1)), (self._height, self._size)
        self._split = _splitter(self._rows)

    def direct_values(self, state: Array) -> PointValues:
        if state.ndim > 2:
            return super().direct_values(state)
        spectra = state.take(self._first[0], 0)
        spectra *= self._first[1]
        for source, symbols in self._rest:
            spectra += symbols * state.take(source, 0)
        values = np.fft.irfft(spectra, self._size, 1, "forward", np.empty(self._shape))
        return self._split(values)

    def divergence(self, flux: list[Array]) -> Array:
        if flux[0].ndim > 2:
            return super().divergence(flux)
        state = np.fft.rfft(flux[0], self._size, 1, None, np.empty(self._ik.shape, complex))
        state *= self._ik
        return state


class MatrixTransforms(Transforms):
    """The `exact` transforms of a small grid in 1D, as two dense matrices."""

    def __init__(self, exact: Transforms) -> None:
        super().__init__(gridded := exact.gridded)
        self._exact, (points,) = exact, gridded.grid.shape
        height, self._rows = _layout(self, gridded.shape[0])
        units = unit_states(gridded.basis.encode(gridded.uniform_density))
        responses = exact.values(units, 0.0, is_change=True)
        columns = np.empty((len(units), height, points))
        for key, index in self._rows.items():
            columns[index] = responses[key]
        self._to_values, self._shape = columns.reshape(len(units), -1), columns.shape[1:]
        self._to_divergence = exact.divergence([np.eye(points)[:, None]])[:, 0].view(float)
        self._dtype, self._split = units.dtype, _splitter(self._rows)

    def direct_values(self, state: Array) -> PointValues:
        if state.ndim > 2:
            return self._exact.direct_values(state)
        values = state.ravel().view(float).dot(self._to_values).reshape(self._shape)
        return self._split(values)

    def divergence(self, flux: list[Array]) -> Array:
        if flux[0].ndim > 2:
            return self._exact.divergence(flux)
        return flux[0].dot(self._to_divergence).view(self._dtype)


def _splitter(rows: dict[Any, Any]) -> Callable[[Array], PointValues]:
    """The map from one array (row, x) to its values, by indices without the axes of a batch."""
    plain = [(key, index[1]) for key, index in rows.items()]
    return lambda values: {key: values[row] for key, row in plain}


def _layout(transforms: Transforms, species: int) -> tuple[int, dict[Any, Any]]:
    """The number of rows of an array (…, row, x…) that holds all values, and the index of each.

    The density and each component of ∇Θ∗ρ take a row for each of that many `species`.
    """
    blocks = enumerate([DENSITY, *transforms.axes])
    rows: dict[Any, Any] = {key: slice(n * species, (n + 1) * species) for n, key in blocks}
    first = len(rows) * species
    rows |= {name: row for row, name in enumerate(transforms.names, first)}
    indices = {key: row_index(transforms.gridded.grid, row) for key, row in rows.items()}
    return first + len(transforms.names), indices
