"""The potential Vₛ = Σ_q Θₛq∗ρ_q + Fₛ + ∂U/∂ρₛ of each moving species on a grid.

The convolutions with frozen species never change, and so count with the external potential F.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.bases.legendre import basis_for
from noisyagg_cli.discretisation.convolution.cell_kernels import sampled_transform
from noisyagg_cli.discretisation.convolution.choice import convolution_on
from noisyagg_cli.discretisation.convolution.fft import Convolution, FourierMultiplier
from noisyagg_cli.discretisation.convolution.transforms import kernel_transform
from noisyagg_cli.discretisation.dual import Operand, add_at
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.variables import GridValues, Variables, row_index
from noisyagg_cli.formulas.tree import Values
from noisyagg_cli.model.fields import Field


class Potential:
    """V and its derivatives as functions of the density. Calling it gives V at t = 0.

    V is the sum of the `convolution` of the density, a `fixed` part and a `varying` one. Finite
    volumes and the energy use V itself, so its formulas are evaluated by `cell_variables`. The
    spectral method uses ∇V, whose formulas are evaluated by `variables`.
    """

    def __init__(self, variables: Variables, cell_variables: Variables) -> None:
        self.model, self.grid = variables.model, variables.grid
        self.variables, self.cell_variables = variables, cell_variables
        self._terms = self.model.local_terms
        self._has_fixed_part = bool(self.model.frozen) or any(terms.fixed for terms in self._terms)
        self._varying = [terms.varying for terms in self._terms]
        rows = enumerate(self._varying)
        self._rows_that_vary = [(row_index(self.grid, row), field) for row, field in rows if field]

    def __call__(self, density: Array) -> Array:
        varying = self.varying(self.cell_variables.of(density, 0.0))
        return self.convolution(density) + self.fixed + varying

    def gradient(self, density: Array, time: float = 0.0) -> list[Array]:
        """∇V, as one array for each axis."""
        values = self.variables.of(density, time)
        return self.add_local_gradient(self.convolution.gradient(density), values)

    def add_local_gradient(self, interaction: Operand, values: GridValues) -> list[Operand]:
        """∇V from `interaction`, which is ∇Θ∗ρ among the moving species, and is overwritten."""
        slopes = list(interaction)
        for axis, fixed in enumerate(self.fixed_gradient if self._has_fixed_part else ()):
            slopes[axis] += fixed
        for species, axis, slope in self._varying_slopes(values):
            slopes[axis] = add_at(slopes[axis], species, slope)
        return slopes

    def laplacian(self, density: Array) -> Array:
        """ΔV at t = 0."""
        total = self.convolution.laplacian(density)
        total += np.array([_laplacian(terms.fixed, self.grid) for terms in self._terms])
        if self.model.frozen:
            total += self._frozen_convolution.laplacian(self._frozen_density)
        basis = basis_for(self.grid)
        for species, axis, slope in self._varying_slopes(self.variables.of(density, 0.0)):
            total[species] += basis.slope(basis.encode(slope + np.zeros(self.grid.shape)), axis)
        return total

    def _varying_slopes(self, values: GridValues) -> list[tuple[Any, int, Operand]]:
        """For each species with a `varying` part and each axis: its index, the axis, the slope."""
        floored = values.floored if self._rows_that_vary else values
        return [
            (species, axis, slope)
            for species, field in self._rows_that_vary
            for axis, slope in enumerate(floored.gradient(field, self.grid.coordinates))
        ]

    def response(self, density: Array) -> Callable[[Array], Array]:
        """The derivative of V at a density, as a map of one change of the density or of a batch."""
        if not any(terms.pressure for terms in self._terms):
            return self.convolution
        pressure = FourierMultiplier(self.pressure_matrix(density))
        return lambda change: self.convolution(change) + pressure(change)

    def pressure_matrix(self, density: Array) -> Array:
        """∂²U/∂ρₛ∂ρ_q at each point, as an array (s, q, …, x…) for a batch of densities."""
        values = self.cell_variables.of(density, 0.0).floored
        pressures = [terms.pressure for terms in self._terms]
        return self.local_derivatives(pressures, values, density.shape[: self.grid.species_axis])

    def local_derivatives(
        self, fields: Sequence[Field | None], values: Values, batch: tuple[int, ...] = ()
    ) -> Array:
        """∂fₛ/∂ρ_q at each point, for one formula fₛ to a species, as an array (s, q, x…)."""
        matrix = np.zeros((len(fields), len(fields), *batch, *self.grid.shape))
        for row, field in enumerate(fields):
            partials = field.partials(self.grid.coordinates, values) if field else {}
            for name, slope in partials.items():
                for column, q in enumerate(self.model.moving):
                    if q in self.model.densities.get(name, ()):
                        matrix[row, column] += slope
        return matrix

    def varying(self, values: GridValues) -> Operand:
        """The part of V that is no convolution and yet changes: the pressure, and any F in t."""
        if not any(self._varying):
            return 0.0
        return values.floored.stack(self._varying, self.grid.coordinates)

    @cached_property
    def convolution(self) -> Convolution:
        """The convolution ρ ↦ Σ_q Θₛq∗ρ_q among the moving species."""
        return self._convolution(self.model.moving, self.model.moving)

    @cached_property
    def external(self) -> Array:
        """The part of F that does not depend on the time."""
        return np.array([terms.fixed.value(self.grid.coordinates) for terms in self._terms])

    @cached_property
    def of_frozen(self) -> Array | float:
        """The potential that the frozen species exert on the moving ones."""
        return self._frozen_convolution(self._frozen_density) if self.model.frozen else 0.0

    @cached_property
    def fixed(self) -> Array:
        """The part of V that depends on the position alone."""
        return self.external + self.of_frozen

    @cached_property
    def fixed_gradient(self) -> list[Array]:
        """The gradient of `fixed`, as one array for each axis."""
        by_species = (terms.fixed.gradient(self.grid.coordinates) for terms in self._terms)
        slopes = [self.grid.stack(parts) for parts in zip(*by_species, strict=True)]
        if not self.model.frozen:
            return slopes
        return list(map(np.add, slopes, self._frozen_convolution.gradient(self._frozen_density)))

    @cached_property
    def energy_among_frozen(self) -> float:
        """½ΣΣ∬Θρρ over the pairs of frozen species."""
        convolution = self._convolution(self.model.frozen, self.model.frozen)
        return 0.5 * self.grid.integrate(self._frozen_density * convolution(self._frozen_density))

    @cached_property
    def _frozen_density(self) -> Array:
        return np.array(list(self.variables.sources.values()))

    @cached_property
    def _frozen_convolution(self) -> Convolution:
        return self._convolution(self.model.moving, self.model.frozen)

    def _convolution(self, targets: Sequence[int], sources: Sequence[int]) -> Convolution:
        """The map from the densities of the `sources` to the potentials of the `targets`."""
        kernels = [[self.model.kernels(s, q) for q in sources] for s in targets]
        # Without noise a density can be a point mass, around which an exact transform would ring.
        noisy = all(noise.diffusion for noise in self.model.noises)
        return convolution_on(self.grid, kernels, kernel_transform if noisy else sampled_transform)


def _laplacian(field: Field, grid: Grid) -> Array:
    """ΔF by central differences of the exact gradient, which are good to about 1e-10."""
    total = np.zeros(grid.shape)
    for axis, step in enumerate(1e-3 * grid.spacing):
        for sign in (1, -1):
            x = list(grid.coordinates)
            x[axis] = x[axis] + sign * step
            total += sign * field.gradient(x)[axis] / (2 * step)
    return total
