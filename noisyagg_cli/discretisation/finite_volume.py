"""∂ₜρₛ = ∇·(ρₛ mₛ (∇Vₛ − bₛ)) + Dₛ Δ(gₛ²ρₛ) by finite volumes with Scharfetter–Gummel fluxes.

Across a face where the potential rises by δ the flux is (a ρ_left − b ρ_right)/h, with
a = δ/(e^(δ/D) − 1) and b = a + δ. Both rates are positive, and the flux vanishes exactly on
ρ ∝ e^(−V/D). The scheme is of order 2. As D → 0 it becomes the upwind scheme, of order 1. A drift
lowers δ by h times its value on the face, and a mobility multiplies it. Noise with a shape g has
the flux −Dg² ∇ρ − ½p ρ ∇(Dg²), with p = 2 for Itô and 1 for Stratonovich, so Dg² takes the place of
D, and the rise of ½p Dg² joins δ. No mass crosses the faces of a free box, just as with walls.

`FiniteVolumeSystem._coefficients` states the equation, and the Jacobian is the automatic
derivative of the fluxes.

Source: Scharfetter and Gummel, IEEE Trans. Electron Devices (1969), as described in ViennaSHE's
documentation of `scharfetter_gummel.hpp` and `bernoulli.hpp`.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from noisyagg_cli.arrays import Array, along
from noisyagg_cli.discretisation import faces
from noisyagg_cli.discretisation.bases import fourier
from noisyagg_cli.discretisation.dual import Operand, apply_linear, derivative, value_of, with_value
from noisyagg_cli.discretisation.energy import ROUND_OFF
from noisyagg_cli.discretisation.faces import Faces, rise, scharfetter_gummel, sides
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.system import LinearMap, System, unit_blocks
from noisyagg_cli.discretisation.variables import GridValues
from noisyagg_cli.formulas.tree import ONE, Formula
from noisyagg_cli.model import traits
from noisyagg_cli.model.fields import Field
from noisyagg_cli.model.formula_fields import FormulaField
from noisyagg_cli.model.noise import Noise

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# The fraction of a step's tolerance by which the density may go below zero.
_UNDERSHOOT = 0.01


class FiniteVolumeSystem(System):
    """The finite-volume system, whose density holds the means over the cells.

    A state holds the coefficients in the eigenbasis of the discrete Laplacian: Fourier waves on a
    torus, and cosines in other boxes. Without a `uniform_diffusion`, it is the density itself.
    """

    name, has_bounds = "finite-volume", True

    def __init__(self, gridded: GriddedModel) -> None:
        super().__init__(gridded)
        self.variables, self._axes = gridded.cell_variables, self.grid.space_axes
        self._face_centres = [faces.centres(self.grid, axis) for axis in self._axes]
        self.uniform_norm = self.shape[0] / self.grid.volume
        noises = gridded.model.noises
        # For each species, a diffusion that it has everywhere and at all times.
        self.uniform_diffusion = self.grid.per_species(list(map(self._least_diffusion, noises)))
        self._diffuses = self.uniform_diffusion.any()
        # The fraction ½p of Dg² that acts as a potential.
        self._noise_potential = self.grid.per_species([noise.inner_power / 2 for noise in noises])
        terms = gridded.model.local_terms
        self._drifts = [[part.drift[axis] for part in terms] for axis in self._axes]
        self._mobilities = [part.mobility or FormulaField(Formula(ONE)) for part in terms]
        self._interacts = bool(traits.kernels_among_moving(gridded.model))
        # The last admitted state, with its energy.
        self._admitted: tuple[Array, float] | None = None

    def _least_diffusion(self, noise: Noise) -> float:
        """The least Dg² on any face, or 0 if g changes during a run."""
        if noise.shape and noise.shape.variables:
            return 0.0
        return min(np.min(noise.local_diffusion(x)) for x in self._face_centres)

    def _coefficients(self, density: Operand, time: float) -> list[tuple[Operand, Operand]]:
        """For each axis, the rise δ of the potential across its faces and the diffusion on them."""
        model, interaction = self.gridded.model, self._interaction(density)
        if model.variables or model.mobilities:
            return self._coefficients_for(density, time, interaction)
        return [
            (rise(interaction, self.grid, axis) + delta, diffusion)
            for axis, (delta, diffusion) in zip(self._axes, self._fixed_coefficients, strict=True)
        ]

    def _values(self, density: Operand, time: float) -> GridValues:
        return self.variables.of(density, time)

    def _interaction(self, density: Operand) -> Operand:
        """The potential Θ∗ρ among the moving species."""
        if self._interacts:
            return apply_linear(self.gridded.convolution, density)
        return np.zeros(value_of(density).shape)

    def _coefficients_for(
        self, density: Operand, time: float, interaction: Operand
    ) -> list[tuple[Operand, Operand]]:
        """The `_coefficients`, given the potential Θ∗ρ in the cells."""
        gridded, grid, model = self.gridded, self.grid, self.gridded.model
        values = self._values(density, time)
        potential = interaction + gridded.potential.fixed + gridded.potential.varying(values)
        if is_shaped := any(noise.shape for noise in model.noises):
            of_noise = self._noise_potential * gridded.local_diffusion(grid.coordinates, values)
        coefficients = []
        for axis, x in zip(self._axes, self._face_centres, strict=True):
            delta, diffusion = (
                self._driving_rise(potential, density, values, axis),
                gridded.diffusion,
            )
            if model.mobilities:
                delta = delta * self._on_faces(self._mobilities, values, axis, value_of(delta))
            if is_shaped:
                delta = delta + rise(of_noise, grid, axis)
                diffusion = gridded.local_diffusion(x, faces.variables(values, grid, axis))
            coefficients.append((delta, diffusion))
        return coefficients

    def _driving_rise(
        self, potential: Operand, density: Operand, values: GridValues, axis: int
    ) -> Operand:
        """h (∇V − b) on the faces across an axis, from the `potential` V in the cells."""
        delta = rise(potential, self.grid, axis)
        if self.gridded.model.is_tilted:
            delta = delta + self._step_at_seam(values, axis)
        if any(drifts := self._drifts[axis]):
            delta = delta - self.grid.spacing[axis] * self._on_faces(drifts, values, axis)
        return delta

    def _on_faces(
        self, fields: Sequence[Field], values: GridValues, axis: int, delta: Array | None = None
    ) -> Operand:
        """One formula for each species on the faces across an axis, from the means of two cells.

        The formulas are drifts, or else mobilities that will multiply the rise `delta`.
        """
        return faces.variables(values, self.grid, axis).stack(fields, self._face_centres[axis])

    @cached_property
    def _fixed_coefficients(self) -> list[tuple[Array, Array]]:
        """The `_coefficients` without Θ∗ρ, for a model whose formulas use only the position."""
        return self._coefficients_for(self.uniform_density, 0.0, 0.0)

    def _step_at_seam(self, values: GridValues, axis: int) -> Array:
        """The correction to δ on the last face of a torus, for an F that is not periodic.

        The force is the gradient of F alone, so the jump of F across that face is taken out again.
        """
        seam = (self.grid, axis % self.grid.dimension, self.grid.coordinates, values)
        steps = np.zeros(self.shape)
        along(steps, axis, slice(-1, None))[...] = [
            terms.external.across_seam(*seam) for terms in self.gridded.model.local_terms
        ]
        return steps

    def _fluxes(
        self, density: Operand, time: float, advected: Array | None = None
    ) -> list[Operand]:
        """For each axis, h times the flux across its faces. `jacobian` explains `advected`."""
        coefficients = zip(self._coefficients(density, time), self._axes, strict=True)
        if advected is not None:
            density = with_value(density, advected)
        return [self._flux(*pair, density, axis) for pair, axis in coefficients]

    def _flux(self, delta: Operand, diffusion: Operand, density: Operand, axis: int) -> Operand:
        """h times the flux across the faces of one axis, from its `_coefficients`."""
        return scharfetter_gummel(delta, diffusion, *sides(density, self.grid, axis))

    def faces(self, density: Array, time: float) -> list[Faces]:
        """The coefficients and the rates on the faces across each axis."""
        return [Faces.of(*pair) for pair in self._coefficients(density, time)]

    def add_inflow(self, total: Array, flux: Array, axis: int) -> None:
        """Add to `total` the rate at which a flux across one axis fills each cell, −∂flux/∂x.

        `flux` is h times the flux on the faces, and is overwritten.
        """
        flux *= self.grid.spacing[axis] ** -2
        faces.add_to_sides(total, -flux, flux, self.grid, axis)

    def _inflow(self, fluxes: list[Array], shape: tuple[int, ...]) -> Array:
        """−∇·flux in each cell, from h times the flux across the faces of each axis."""
        total = np.zeros(shape)
        for axis, flux in zip(self._axes, fluxes, strict=True):
            self.add_inflow(total, flux, axis)
        return total

    def rhs(self, density: Array, time: float = 0.0) -> Array:
        return self._inflow(self._fluxes(density, time), density.shape)

    def jacobian(
        self, density: Array, time: float = 0.0, advected: Array | None = None
    ) -> LinearMap:
        """The derivative of `rhs` at a density, as a map of one change of ρ or of a batch.

        The flux changes by a term like ρ ∇δV. If `advected` is given, it is the ρ of that term. It
        can have accurate tails where `density` has only round-off.
        """
        fluxes = derivative(partial(self._fluxes, time=time, advected=advected), density)
        return lambda change: self._inflow(fluxes(change), change.shape)

    def local_matrix(self, density: Array, time: float = 0.0) -> "csc_array":
        """The sparse matrix of drift and diffusion, with the velocity held at that of `density`.

        The diffusion includes a bound on that which a pressure causes.
        """
        from scipy.sparse import coo_array

        cells = np.arange(density.size).reshape(self.shape)
        nonlinear = self.gridded.nonlinear_diffusion(density, self.variables.of(density, time))
        rows, columns, entries = [], [], []
        for axis, across in zip(self._axes, self.faces(density, time), strict=True):
            left, right = (side.ravel() for side in sides(cells, self.grid, axis))
            extra, h = sum(sides(nonlinear, self.grid, axis)) / 2, self.grid.spacing[axis]
            a, b = ((rate + extra).ravel() / h**2 for rate in (across.a, across.b))
            rows += [left, right, right, left]
            columns += [left, left, right, right]
            entries += [-a, a, -b, b]
        places = (np.concatenate(rows), np.concatenate(columns))
        return coo_array((np.concatenate(entries), places), (density.size,) * 2).tocsc()

    def preconditioner(self, density: Array, time: float, scale: float) -> LinearMap:
        """The inverse of 1 − scale · `local_matrix`, by a sparse LU factorisation."""
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import splu

        matrix = eye_array(density.size) - scale * self.local_matrix(density, time)
        return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A").solve

    @cached_property
    def linear(self) -> Array:
        """`uniform_diffusion` times the three-point Laplacian's eigenvalues, −(2 sin(kh/2)/h)²."""
        grid = self.grid
        if not self._diffuses:
            return self.uniform_diffusion
        if grid.periodic:
            k = fourier.wavenumbers(grid)
        else:
            lengths = zip(grid.shape, grid.lengths, strict=True)
            k = np.ix_(*(np.pi * np.arange(n) / length for n, length in lengths))
        parts = ((2 / h * np.sin(q * h / 2)) ** 2 for q, h in zip(k, grid.spacing, strict=True))
        return self.uniform_diffusion * -np.asarray(sum(parts))

    def nonlinear(self, state: Array, time: float = 0.0) -> Array:
        return self.rate(state, time) - self.linear * state

    def rate(self, state: Array, time: float = 0.0) -> Array:
        return self.encode(self.rhs(self.decode(state), time))

    def jacobian_columns(self, state: Array, time: float) -> Array:
        jacobian = self.jacobian(self.decode(state), time)
        return np.concatenate([self.encode(jacobian(block)) for block in self._unit_densities])

    @cached_property
    def _unit_densities(self) -> list[Array]:
        return list(map(self.decode, unit_blocks(self.encode(self.uniform_density))))

    def encode(self, density: Array) -> Array:
        if not self._diffuses:
            return density.copy()
        if self.grid.periodic:
            return fourier.forward(density, self.grid.shape)
        from scipy.fft import dctn

        return dctn(density, axes=self._axes, workers=fourier.workers(density))

    def decode(self, state: Array) -> Array:
        if not self._diffuses:
            return state.copy()
        if self.grid.periodic:
            return fourier.inverse(state.copy(), self.grid.shape)
        from scipy.fft import idctn

        return idctn(state, axes=self._axes, workers=fourier.workers(state))

    def start(self, tapered: bool = False) -> Array:
        return self.encode(self.gridded.initial_density())

    def density(self, state: Array) -> Array:
        # No negative state is admitted, so this cuts only the round-off of the transform.
        return np.maximum(self.decode(state), 0)

    def norms(self, states: Sequence[Array]) -> list[float]:
        peaks = np.abs(self.decode(np.array(states))).max(self._axes)
        return peaks.dot(1 / self.gridded.mass.ravel()).tolist()

    def admit(self, old: Array, new: Array, time: float, tolerance: float) -> Array | None:
        """The state after a step, or None if the step breaks a bound or raises the energy."""
        bounded = self._within_bounds(new, tolerance)
        if bounded is None or (self.gridded.model.has_energy and self._energy_rises(old, bounded)):
            return None
        return bounded

    def _within_bounds(self, new: Array, tolerance: float) -> Array | None:
        """The state `new` with slight undershoots cut, at the same masses; None if any is deep."""
        density = self.decode(new)
        allowed = max(_UNDERSHOOT * tolerance, 1e-14) * density.max(self._axes)
        if (density.min(self._axes) < -allowed).any():
            return None
        density = np.maximum(density, 0)
        return self.encode(density / (self.grid.totals(density) / self.gridded.mass))

    def _energy_rises(self, old: Array, new: Array) -> bool:
        """Whether the energy of the state `new` exceeds that of `old` by more than round-off."""
        if self._admitted is None or self._admitted[0] is not old:
            self._admitted = (old, self.gridded.energy(self.decode(old)).total)
        energy = self.gridded.energy(self.decode(new))
        scale = sum(map(abs, energy)) + self._energy_scale
        if energy.total > self._admitted[1] + ROUND_OFF * scale:
            return True
        self._admitted = (new, energy.total)
        return False

    @cached_property
    def _energy_scale(self) -> float:
        """The size of the terms that cancel in an energy, which sets its round-off."""
        gridded = self.gridded
        kernels = gridded.convolution.scale * gridded.mass.sum() ** 2
        return float((gridded.temperature * gridded.mass).sum() + kernels)

    def dissipation(self, density: Array, time: float = 0.0) -> Array:
        """−dE/dt of the scheme: the fluxes times the drops of V + T ln ρ, at the temperature T."""
        gridded, grid = self.gridded, self.grid
        floor = 1e-16 * density.max(self._axes, keepdims=True)
        entropic = gridded.temperature * np.log(np.maximum(density, floor))
        chemical, powers = gridded.potential(density) + entropic, []
        for axis, flux in zip(self._axes, self._fluxes(density, time), strict=True):
            power = np.maximum(-flux * rise(chemical, grid, axis), 0)
            powers.append(grid.integrals(power) / grid.spacing[axis] ** 2)
        return np.sum(powers, axis=0)
