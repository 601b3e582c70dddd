"""A model on a grid: its starts, masses and diffusion at the points, and its potential there.

A density here is an array (species, x…) of the species that move. Frozen species only add to the
potential. Making a gridded model costs nothing: its transforms are computed when first needed.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.bases.basis import Basis
from noisyagg_cli.discretisation.bases.legendre import basis_for
from noisyagg_cli.discretisation.convolution.fft import Convolution
from noisyagg_cli.discretisation.dual import Operand, apply_linear, gather
from noisyagg_cli.discretisation.energy import Energy, free_energy
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.initial.densities import InitialDensity
from noisyagg_cli.discretisation.potential import Potential
from noisyagg_cli.discretisation.variables import BySpecies, GridValues, Variables
from noisyagg_cli.model.fields import Coordinates
from noisyagg_cli.model.model import Model

# glibc hands large freed blocks back to the system, and then pays a page fault for every page of
# the next temporary array. Freeing one block of this size raises its threshold above our arrays.
np.empty(30 * 2**20, dtype=np.uint8)


@dataclass(frozen=True)
class GriddedModel:
    """A model, the grid that it is put on, and the initial density of each of its species.

    `starts` is needed only for frozen species, and to start a run.
    """

    model: Model
    grid: Grid
    starts: tuple[InitialDensity, ...] = ()
    # The starts that have been put on the grid, by the species and by whether they are projected.
    _known: dict[object, Array] = field(default_factory=dict, init=False, repr=False, compare=False)

    def on(self, grid: Grid) -> "GriddedModel":
        """This model on another grid."""
        return self if grid == self.grid else replace(self, grid=grid)

    def with_shape(self, shape: tuple[int, ...]) -> "GriddedModel":
        """This model on another number of points along each axis."""
        return self.on(self.grid.with_shape(shape))

    @cached_property
    def basis(self) -> Basis:
        return basis_for(self.grid)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of a density: the number of moving species, and then the points."""
        return (len(self.model.moving), *self.grid.shape)

    @property
    def size(self) -> int:
        """The number of values in a density."""
        return math.prod(self.shape)

    @cached_property
    def mass(self) -> Array:
        """The mass of each moving species, shaped to broadcast against a density."""
        return self.grid.per_species([self.model.species[s].mass for s in self.model.moving])

    @cached_property
    def diffusion(self) -> Array:
        """D = σ²/2 for each moving species, shaped to broadcast against a density."""
        return self.grid.per_species([noise.diffusion for noise in self.model.noises])

    @cached_property
    def temperature(self) -> Array:
        """The factor T = D/m of ∫ρ ln ρ in the energy, for each species."""
        return self.grid.per_species(self.model.temperatures)

    @cached_property
    def mean_diffusion(self) -> float:
        return float(self.diffusion.mean())

    @cached_property
    def mean_temperature(self) -> float:
        return float(self.temperature.mean())

    @cached_property
    def constant_mobility(self) -> Array:
        """The `Model.constant_mobilities`, shaped to broadcast against a density."""
        return self.grid.per_species(self.model.constant_mobilities)

    @cached_property
    def relative_sigma(self) -> Array:
        """√(Tₛ/T̄) for the temperatures. Without mobilities it is σₛ over the RMS of all σ."""
        return np.sqrt(self.temperature / self.mean_temperature)

    @cached_property
    def noiseless(self) -> bool:
        """Whether some moving species has no noise."""
        return not self.diffusion.all()

    @cached_property
    def has_pressure(self) -> bool:
        return any(terms.pressure for terms in self.model.local_terms)

    @cached_property
    def fills_vacuum(self) -> bool:
        """Whether a pressure diffuses even the least density, as ρ ln ρ does, and makes no edge."""
        pressures, diffusions = [terms.pressure for terms in self.model.local_terms], []
        for density in (share * self.uniform_density for share in (1e-6, 1e-9)):
            values = self.cell_variables.of(density, 0.0).floored
            matrix = self.potential.local_derivatives(pressures, values)
            diffusions.append(np.abs(density * np.moveaxis(np.diagonal(matrix), -1, 0)))
        return bool((diffusions[1] > 0.9 * diffusions[0]).any())

    @property
    def uniform_density(self) -> Array:
        return np.broadcast_to(self.mass / self.grid.volume, self.shape)

    def initial_density(self, band_limited: bool = False) -> Array:
        """The start at the points, or with `band_limited` its projection on the basis."""
        return np.array([self._start(s, band_limited) for s in self.model.moving])

    @cached_property
    def starts_rough(self) -> bool:
        """Whether some moving species starts with a jump, a kink, or a peak within one cell."""
        cells = Grid.on(self.grid, self.grid.shape)
        return any(self.starts[s].is_rough(cells) for s in self.model.moving)

    def _start(self, species: int, band_limited: bool) -> Array:
        """The initial density of any one species, which on Gauss points is always projected."""
        start, projected = self.starts[species], not self.grid.even
        projected = projected or (band_limited and start.is_rough(self.grid))
        if (species, projected) not in self._known:
            unit = self.basis.project(start) if projected else start.density(self.grid)
            self._known[species, projected] = self.model.species[species].mass * unit
        return self._known[species, projected]

    @cached_property
    def frozen(self) -> BySpecies:
        """The densities of the frozen species."""
        return {s: self._start(s, band_limited=False) for s in self.model.frozen}

    def with_frozen(self, values: Array, fill: float | None = None) -> Array:
        """Values of the moving species, with a row for each frozen one: its density, or `fill`."""
        rows = dict(zip(self.model.moving, self.grid.unstack(values), strict=True))
        rows |= self.frozen if fill is None else dict.fromkeys(self.frozen, np.array(fill))
        return self.grid.stack([rows[s] for s in sorted(rows)])

    @cached_property
    def variables(self) -> Variables:
        """The variables of formulas for the spectral method, whose densities may ring."""
        # With its own Fourier coefficients, a frozen jump leaves no error in a convolution.
        projected = not (self.noiseless or self.grid.boundary == "no-flux")
        sources = {s: self._start(s, projected) for s in self.model.frozen}
        return Variables(self.model, self.grid, self.frozen, sources, cells=False)

    @cached_property
    def cell_variables(self) -> Variables:
        """The variables of formulas for finite volumes, or any density that is not negative."""
        return Variables(self.model, self.grid, self.frozen, self.frozen, cells=True)

    @cached_property
    def potential(self) -> Potential:
        return Potential(self.variables, self.cell_variables)

    @cached_property
    def convolution(self) -> Convolution:
        """The convolution ρ ↦ Σ_q Θₛq∗ρ_q among the moving species."""
        return self.potential.convolution

    def energy(self, density: Array, time: Array | float = 0.0) -> Energy:
        """The parts of the free energy of a density, or of each density in a batch."""
        return free_energy(self.potential, self.temperature, density, time)

    def local_diffusion(self, x: Coordinates, values: GridValues) -> Operand:
        """The diffusion Dg² of each species at the points `x`."""
        parts = [
            noise.diffusion * (values.evaluate(noise.shape, x) ** 2 if noise.shape else 1)
            for noise in self.model.noises
        ]
        return apply_linear(self.grid.stack, gather(parts))

    def local_mobility(self, x: Coordinates, values: GridValues) -> Operand:
        """The mobility m of each species at the points `x`; or the number 1, if none has one."""
        if not self.model.mobilities:
            return 1.0
        mobilities = (terms.mobility for terms in self.model.local_terms)
        parts = [values.evaluate(m, x) if m else 1.0 for m in mobilities]
        return apply_linear(self.grid.stack, gather(parts))

    def nonlinear_diffusion(self, density: Array, values: GridValues) -> Array:
        """A bound on the diffusion that comes from pressure, and from noise that feels density.

        For the species s it is ρₛ Σ_q (|mₛ ∂²U/∂ρₛ∂ρ_q| + |∂(Dₛgₛ²)/∂ρ_q|), at each point.
        """
        noises, derivatives = self.model.noises, self.potential.local_derivatives
        pressures = [terms.pressure for terms in self.model.local_terms]
        matrix = np.abs(derivatives(pressures, values.floored))
        if self.model.mobilities:
            matrix *= np.abs(self.local_mobility(self.grid.coordinates, values))[:, None]
        if any(noise.shape and noise.shape.variables for noise in noises):
            x, shapes = self.grid.coordinates, [noise.shape for noise in noises]
            g = self.grid.stack([shape.value(x, values) if shape else 0.0 for shape in shapes])
            matrix += np.abs((2 * self.diffusion * g)[:, None] * derivatives(shapes, values))
        return np.maximum(density, 0) * matrix.sum(axis=1)

    @cached_property
    def homogeneous(self) -> bool:
        """Whether the model has an energy, and the uniform density is an equilibrium of it."""
        if not (self.grid.periodic and self.model.has_energy):
            return False
        flat = not np.ptp(self.potential.external, axis=self.grid.space_axes).any()
        return flat and all(np.ptp(rho) <= 1e-14 * rho.max() for rho in self.frozen.values())
