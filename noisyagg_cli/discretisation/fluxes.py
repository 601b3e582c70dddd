"""The flux −ρₛ mₛ (∇Vₛ − bₛ) − Dₛ ∇(gₛ²ρₛ) between cells, by Scharfetter and Gummel's formula.

Across a face where the potential rises by δ the flux is (a ρ_left − b ρ_right)/h, with
a = δ/(e^(δ/D) − 1) and b = a + δ. Both rates are positive, and the flux vanishes exactly on
ρ ∝ e^(−V/D). The scheme is of order 2. As D → 0 it becomes the upwind scheme, of order 1. A drift
lowers δ by h times its value on the face, and a mobility multiplies it. Noise with a shape g has
the flux −Dg² ∇ρ − ½p ρ ∇(Dg²), with p = 2 for Itô and 1 for Stratonovich, so Dg² takes the place of
D, and the rise of ½p Dg² joins δ. No mass crosses the faces of a free box, just as with walls.

`Fluxes.coefficients` states the equation for every finite-volume scheme.

Source: Scharfetter and Gummel, IEEE Trans. Electron Devices (1969), as described in ViennaSHE's
documentation of `scharfetter_gummel.hpp` and `bernoulli.hpp`.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from noisyagg_cli.arrays import Array, along
from noisyagg_cli.discretisation import faces
from noisyagg_cli.discretisation.dual import Operand, apply_linear, value_of, with_value
from noisyagg_cli.discretisation.faces import rise, scharfetter_gummel, sides
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.variables import GridValues
from noisyagg_cli.formulas.tree import ONE, Formula
from noisyagg_cli.model import traits
from noisyagg_cli.model.fields import Field
from noisyagg_cli.model.formula_fields import FormulaField


class Fluxes:
    """The fluxes of a model on a grid. A density may be a Dual, and then so are they."""

    def __init__(self, gridded: GriddedModel) -> None:
        self.gridded, self.grid, self._axes = gridded, gridded.grid, gridded.grid.space_axes
        self._face_centres = [faces.centres(self.grid, axis) for axis in self._axes]
        noises = gridded.model.noises
        # The fraction ½p of Dg² that acts as a potential.
        self._noise_potential = self.grid.per_species([noise.inner_power / 2 for noise in noises])
        terms = gridded.model.local_terms
        self._drifts = [[part.drift[axis] for part in terms] for axis in self._axes]
        self._mobilities = [part.mobility or FormulaField(Formula(ONE)) for part in terms]
        self._interacts = bool(traits.kernels_among_moving(gridded.model))

    def coefficients(self, density: Operand, time: float) -> list[tuple[Operand, Operand]]:
        """For each axis, the rise δ of the potential across its faces and the diffusion on them."""
        model, interaction = self.gridded.model, self._interaction(density)
        if model.variables or model.mobilities:
            return self._coefficients_for(density, time, interaction)
        return [
            (rise(interaction, self.grid, axis) + delta, diffusion)
            for axis, (delta, diffusion) in zip(self._axes, self._fixed_coefficients, strict=True)
        ]

    def _values(self, density: Operand, time: float) -> GridValues:
        return self.gridded.cell_variables.of(density, time)

    def _interaction(self, density: Operand) -> Operand:
        """The potential Θ∗ρ among the moving species."""
        if self._interacts:
            return apply_linear(self.gridded.convolution, density)
        return np.zeros(value_of(density).shape)

    def _coefficients_for(
        self, density: Operand, time: float, interaction: Operand
    ) -> list[tuple[Operand, Operand]]:
        """The `coefficients`, given the potential Θ∗ρ in the cells."""
        gridded, grid, model = self.gridded, self.grid, self.gridded.model
        values = self._values(density, time)
        potential = interaction + gridded.potential.fixed + gridded.potential.varying(values)
        if is_shaped := any(noise.shape for noise in model.noises):
            of_noise = self._noise_potential * gridded.local_diffusion(grid.coordinates, values)
        coefficients = []
        for axis, x in zip(self._axes, self._face_centres, strict=True):
            delta = self._driving_rise(potential, density, values, axis)
            diffusion = gridded.diffusion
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
        """The `coefficients` without Θ∗ρ, for a model whose formulas use only the position."""
        return self._coefficients_for(self.gridded.uniform_density, 0.0, 0.0)

    def _step_at_seam(self, values: GridValues, axis: int) -> Array:
        """The correction to δ on the last face of a torus, for an F that is not periodic.

        The force is the gradient of F alone, so the jump of F across that face is taken out again.
        """
        seam = (self.grid, axis % self.grid.dimension, self.grid.coordinates, values)
        steps = np.zeros(self.gridded.shape)
        along(steps, axis, slice(-1, None))[...] = [
            terms.external.across_seam(*seam) for terms in self.gridded.model.local_terms
        ]
        return steps

    def __call__(
        self, density: Operand, time: float, advected: Array | None = None
    ) -> list[Operand]:
        """For each axis, h times the flux across its faces.

        The flux of a Dual changes by a term like ρ ∇δV. If `advected` is given, it is that ρ.
        """
        coefficients = zip(self.coefficients(density, time), self._axes, strict=True)
        if advected is not None:
            density = with_value(density, advected)
        return [self._flux(*pair, density, axis) for pair, axis in coefficients]

    def _flux(self, delta: Operand, diffusion: Operand, density: Operand, axis: int) -> Operand:
        """h times the flux across the faces of one axis, from its `coefficients`."""
        return scharfetter_gummel(delta, diffusion, *sides(density, self.grid, axis))
