"""Finite volumes for sharp fronts: of second order without noise, and within the density's bounds.

The flux is the upwind density times the velocity on the face. That density is reconstructed with a
limited slope, as by Carrillo, Chertock and Huang. A drift or a mobility that falls with the density
is taken from the cell into which the mass moves, as by Bailo, Carrillo and Hu, so nothing enters a
full cell. The flux is then monotone in the local density. It has the sign of −δ, so the discrete
energy falls, and it vanishes on the discrete minimizers.

With noise, the Scharfetter–Gummel flux leans towards the upwind cell by a fraction θ, which grows
from 0 to 1 with the cell's Péclet number. It is multiplied by 1 + θ (ρ_face/ρ_upwind − 1). That
keeps its sign and its Gibbs states, and makes it of second order however little noise there is.

Sources: J. A. Carrillo, A. Chertock and Y. Huang, Commun. Comput. Phys. 17 (2015); R. Bailo,
J. A. Carrillo and J. Hu, SIAM J. Appl. Math. 83 (2023).
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation import faces
from noisyagg_cli.discretisation.banded import BandedJacobian
from noisyagg_cli.discretisation.bounds import Bounds, bounds_of
from noisyagg_cli.discretisation.dual import Operand, derivative, value_of, where
from noisyagg_cli.discretisation.faces import sides
from noisyagg_cli.discretisation.finite_volume import FiniteVolumeSystem
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.monotone import MonotoneFormulas
from noisyagg_cli.discretisation.reconstruction import half_slopes
from noisyagg_cli.discretisation.system import LinearMap
from noisyagg_cli.discretisation.variables import GridValues
from noisyagg_cli.model.fields import Field
from noisyagg_cli.model.noise import Noise

# The fraction of a step's tolerance that restoring the bounds may spread over a whole species.
_SPREAD = 0.03
# The relative change of a density that takes it off the kinks of the flux: far above round-off.
_NUDGE = 1e-10
# A face is at equilibrium if its δ is below this fraction of the largest.
_AT_EQUILIBRIUM = 1e-5


class HighResolutionSystem(FiniteVolumeSystem):
    """Finite volumes with limited slopes and monotone fluxes. A state is the density itself."""

    has_banded_solves = True

    def __init__(self, gridded: GriddedModel) -> None:
        super().__init__(gridded)
        self._is_noisy = gridded.diffusion.any()
        # By the axis, and by whether they are drifts or mobilities.
        self._monotone: dict[tuple[int, bool], MonotoneFormulas] = {}

    def _least_diffusion(self, noise: Noise) -> float:
        return 0.0  # the banded solves take all the diffusion

    def _half_slopes(self, rises: Operand, axis: int) -> Operand:
        return half_slopes(rises, self.grid, axis)

    def _flux(self, delta: Operand, diffusion: Operand, density: Operand, axis: int) -> Operand:
        left, right = sides(density, self.grid, axis)
        in_left, in_right = sides(self._half_slopes(right - left, axis), self.grid, axis)
        forward = value_of(delta) < 0
        if not self._is_noisy:
            return -delta * where(forward, left + in_left, right - in_right)
        upwind, change = where(forward, left, right), where(forward, in_left, -in_right)
        ratio = change / where(value_of(upwind) > np.abs(value_of(change)) + 1e-100, upwind, np.inf)
        size = delta * (1 - 2.0 * forward)
        lean = size / (size + 6 * diffusion + 1e-100)  # θ = Pe/6 for small Pe, as in that flux
        return faces.scharfetter_gummel(delta, diffusion, left, right) * (1 + lean * ratio)

    def _on_faces(
        self, fields: Sequence[Field], values: GridValues, axis: int, delta: Array | None = None
    ) -> Operand:
        """Drifts, or else mobilities for the rise `delta`, that make the flux monotone."""
        if (key := (axis, delta is None)) not in self._monotone:
            slopes = partial(self._half_slopes, axis=axis)
            self._monotone[key] = MonotoneFormulas(self.gridded, fields, axis, slopes)
        if not (monotone := self._monotone[key]).densities:
            return super()._on_faces(fields, values, axis)
        return monotone(values, None if delta is None else np.where(delta > 0, -1.0, 1.0))

    def jacobian(
        self, density: Array, time: float = 0.0, advected: Array | None = None
    ) -> LinearMap:
        return super().jacobian(self._nudged(density), time, advected)

    def _nudged(self, density: Array) -> Array:
        """A density so close by that it has the same Jacobian, except where the flux has a kink.

        The flux has one between equal cells, and in a full cell. Here neighbours differ, and no
        cell is quite full, so each derivative is that on the side of the kink which matters.
        """
        return density * (1 - _NUDGE * (1 + self._banded.colours))

    def preconditioner(self, density: Array, time: float, scale: float) -> LinearMap:
        """The inverse for the Jacobian's local part, by a banded factorisation for each axis."""
        fluxes = derivative(partial(self._two_point._fluxes, time=time), self._nudged(density))
        return self._banded.solver(fluxes(self._banded.seeds), scale)

    @cached_property
    def _two_point(self) -> "_TwoPointSystem":
        return _TwoPointSystem(self.gridded)

    @cached_property
    def _banded(self) -> BandedJacobian:
        return BandedJacobian(self.grid, self.shape[0])

    def start(self, tapered: bool = False) -> Array:
        """The start, without the error by which its quadrature may have overfilled a full place."""
        bounded = self._bounds.restored(self.gridded.initial_density(), allowed=1.0)
        assert bounded is not None
        return bounded

    def norms(self, states: Sequence[Array]) -> list[float]:
        """L¹ norms, in which a front that is slightly out of place has a small error."""
        return (self.grid.integrals(np.abs(states) / self.gridded.mass)).tolist()

    def departure(self, state: Array, size: float) -> float:
        return self.norm(state - self.uniform_density)

    def _within_bounds(self, new: Array, tolerance: float) -> Array | None:
        return self._bounds.restored(new, max(_SPREAD * tolerance, 1e-14))

    @cached_property
    def _bounds(self) -> Bounds:
        return bounds_of(self.gridded)


class _TwoPointSystem(HighResolutionSystem):
    """The system with the same fluxes, whose derivatives ignore all but a face's own two cells."""

    def _interaction(self, density: Operand) -> Operand:
        return super()._interaction(value_of(density))

    def _values(self, density: Operand, time: float) -> GridValues:
        return self.variables.of(density, time, local=True)

    def _half_slopes(self, rises: Operand, axis: int) -> Operand:
        return half_slopes(value_of(rises), self.grid, axis)

    def _flux(self, delta: Operand, diffusion: Operand, density: Operand, axis: int) -> Operand:
        """A flux whose derivative is the stiffer of the two where the upwind side may change.

        That is on faces at equilibrium. Between two species, the other side can be far fuller.
        """
        size, (left, right) = np.abs(value_of(delta)), sides(value_of(density), self.grid, axis)
        surplus = np.maximum(np.where(value_of(delta) < 0, right - left, left - right), 0)
        surplus *= size < _AT_EQUILIBRIUM * size.max()
        return super()._flux(delta, diffusion, density, axis) - delta * surplus
