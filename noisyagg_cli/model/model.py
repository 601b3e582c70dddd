"""The model that all solvers take, and its energy."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.convolution import Convolution
from noisyagg_cli.model.fields import FieldSum
from noisyagg_cli.model.grid import Grid
from noisyagg_cli.model.kernels import Kernel, RadialKernel
from noisyagg_cli.model.noise import Noise

# glibc hands large freed blocks back to the system, and then pays a page fault for every page of
# the next temporary array. Freeing one block of this size raises its threshold above our arrays.
np.empty(30 * 2**20, dtype=np.uint8)


class Energy(NamedTuple):
    """½∬Θρρ, ∫Fρ and D∫ρ ln ρ."""

    interaction: float
    external: float
    entropy: float

    @property
    def total(self) -> float:
        return self.interaction + self.external + self.entropy


@dataclass(frozen=True)
class Model:
    """∂ₜρ = ∇·(ρ ∇(Θ∗ρ + F)) + D Δρ on a grid."""

    kernels: tuple[Kernel, ...]
    external: FieldSum
    noise: Noise
    grid: Grid

    @property
    def diffusion(self) -> float:
        return self.noise.diffusion

    @cached_property
    def convolution(self) -> Convolution:
        return Convolution(self.kernels, self.grid, sampled=self.noise.sigma == 0)

    @cached_property
    def external_values(self) -> Array:
        return self.external.value(self.grid.coordinates)

    @cached_property
    def external_gradient(self) -> list[Array]:
        return self.external.gradient(self.grid.coordinates)

    @property
    def radial_kernels(self) -> list[RadialKernel]:
        return [kernel for kernel in self.kernels if isinstance(kernel, RadialKernel)]

    @cached_property
    def smooth_external(self) -> bool:
        return self.external.is_smooth(self.grid)

    @cached_property
    def tilted(self) -> bool:
        """Whether F differs between opposite faces of a periodic box, and so drives a current."""
        return bool(self.external.terms) and self.external.jumps_at_seam(self.grid)

    @property
    def has_energy(self) -> bool:
        """Whether the dynamics are the gradient flow of `energy`."""
        return self.noise.shape is None and not self.tilted

    @property
    def homogeneous(self) -> bool:
        """Whether the uniform density is an equilibrium."""
        return self.grid.periodic and not np.ptp(self.external_values) and self.has_energy

    @cached_property
    def can_collapse(self) -> bool:
        """Whether Θ → −∞ at the origin, so that noise need not prevent a blow-up."""
        return any(kernel.singularity(self.grid.diameter) < 0 for kernel in self.radial_kernels)

    @property
    def bounded_at_infinity(self) -> bool:
        """Whether Θ levels off at long range."""
        far = self.grid.diameter * np.array([1e4, 1e8])
        with np.errstate(all="ignore"):
            rise = sum(float(np.diff(kernel.value(far))[0]) for kernel in self.radial_kernels)
        return rise < 1e-3 * self.diffusion

    @cached_property
    def conserves_mean(self) -> bool:
        """True for attraction alone, under Itô noise that vanishes on the walls."""
        shape, grid = self.noise.shape, self.grid
        if shape is None or self.noise.calculus != "ito" or self.external.terms or grid.periodic:
            return False
        r = grid.diameter * np.linspace(1e-3, 1, 200)
        walls = (np.abs(shape.on_faces(grid, axis)).max() for axis in range(grid.dimension))
        return max(walls) < 1e-7 and all(k.slope(r).min() >= 0 for k in self.radial_kernels)

    def potential(self, density: Array) -> Array:
        """V = Θ∗ρ + F."""
        return self.convolution(density) + self.external_values

    def potential_gradient(self, density: Array) -> list[Array]:
        parts = zip(self.convolution.gradient(density), self.external_gradient, strict=True)
        return [interaction + external for interaction, external in parts]

    def energy(self, density: Array) -> Energy:
        # ρ ln|ρ| is odd, so round-off of either sign in the tails cancels.
        logarithm = np.log(np.maximum(np.abs(density), 1e-300))
        return Energy(
            0.5 * self.grid.integrate(density * self.convolution(density)),
            self.grid.integrate(density * self.external_values),
            self.diffusion * self.grid.integrate(density * logarithm),
        )
