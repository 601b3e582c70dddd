"""The high-resolution finite-volume system, for models that may form fronts.

It joins the `LimitedFluxes` to what implicit steps need: banded solves with the local part of the
Jacobian, an L¹ norm, and the return to the density's bounds after each step.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.banded import BandedJacobian
from noisyagg_cli.discretisation.bounds import Bounds, bounds_of
from noisyagg_cli.discretisation.dual import derivative
from noisyagg_cli.discretisation.finite_volume import FiniteVolumeSystem
from noisyagg_cli.discretisation.limited_fluxes import LimitedFluxes
from noisyagg_cli.discretisation.system import LinearMap
from noisyagg_cli.model.noise import Noise

# The fraction of a step's tolerance that restoring the bounds may spread over a whole species.
_SPREAD = 0.03
# The relative change of a density that takes it off the kinks of the flux: far above round-off.
_NUDGE = 1e-10


class HighResolutionSystem(FiniteVolumeSystem):
    """Finite volumes with limited slopes and monotone fluxes. A state is the density itself."""

    has_banded_solves = True
    flux_type: ClassVar[type[LimitedFluxes]] = LimitedFluxes

    def _least_diffusion(self, noise: Noise) -> float:
        return 0.0  # the banded solves take all the diffusion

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

    def quick_solver(self, density: Array, time: float, scale: float) -> LinearMap:
        """The inverse for the Jacobian's local part, by a banded factorisation for each axis."""
        return self._banded.solver(self._responses(density, time), scale)

    def preconditioner(self, density: Array, time: float, scale: float) -> LinearMap:
        """The inverse for the Jacobian's local part. In 3D that is too costly to be exact."""
        solver = self._banded.sparse_solver if self.grid.dimension == 2 else self._banded.solver
        return solver(self._responses(density, time), scale)

    def _responses(self, density: Array, time: float) -> list[Array]:
        """The local changes of the fluxes for the seeds of the banded Jacobian."""
        fluxes = derivative(partial(self._local_fluxes, time=time), self._nudged(density))
        return fluxes(self._banded.seeds)

    @cached_property
    def _local_fluxes(self) -> LimitedFluxes:
        return self.flux_type(self.gridded, local=True)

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
