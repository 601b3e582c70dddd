"""∂ₜρ = ∇·(ρ ∇V) + D Δρ, with V = Θ∗ρ + F, by Fourier collocation (the pseudo-spectral method).

Derivatives and the convolution are products in Fourier space, and ρ∇V is a product on the grid.
On a free box only the convolution is padded. The flux is differentiated as a periodic function,
which is exact while ρ vanishes at the edge, however large ∇V is there.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.space import fourier
from noisyagg_cli.space.flow import Flow
from noisyagg_cli.space.gridded import GriddedModel
from noisyagg_cli.space.initial import InitialDensity
from noisyagg_cli.space.resolution import SPECTRAL_TAIL, finer_grid_hint

# No Fourier coefficient of a density exceeds its mean. One that is this many times larger is no
# longer an error that diffusion could repair.
_BLOWN_UP = 4


class SpectralFlow(Flow):
    """A state is the real FFT of the density."""

    name = "spectral"
    gauge = SPECTRAL_TAIL

    def __init__(self, gridded: GriddedModel) -> None:
        super().__init__(gridded)
        self.shape = gridded.grid.shape
        self._derivatives = fourier.derivative_symbols(gridded.grid)
        self._forced = bool(gridded.model.external.terms)
        if gridded.grid.periodic:
            symbol = gridded.convolution.symbol
            fields = [np.ones_like(symbol), *(ik * symbol for ik in self._derivatives)]
            self._field_symbols = np.stack(fields)
            self._fields = np.empty((2, self.shape[0]))
            self._scaled_derivative = self._derivatives[0] / self.shape[0] ** 2

    def encode(self, density: Array) -> Array:
        return fourier.forward(density, self.shape)

    def decode(self, state: Array) -> Array:
        return fourier.inverse(state.copy(), self.shape)

    def start(self, initial: InitialDensity) -> Array:
        return self.encode(initial.band_limited(self.grid))

    def norm(self, state: Array) -> float:
        """A bound on the maximum norm that needs no FFT."""
        return float(np.abs(state).sum())

    @cached_property
    def uniform_norm(self) -> float:
        return self.grid.size / self.grid.volume

    def admit(self, old: Array, new: Array, time: float, tolerance: float) -> Array:
        if np.abs(new).max() > _BLOWN_UP * self.uniform_norm:
            raise ComputationError(
                f"The solution blew up at t = {time:.6g} and would turn into NaN, because the grid "
                f"does not resolve it. {finer_grid_hint(self.grid)} "
                "solver.pde.method=finite-volume stays positive on any grid."
            )
        return new

    @cached_property
    def linear(self) -> Array:
        return self.gridded.diffusion * fourier.laplacian_symbol(self.grid)

    def nonlinear(self, state: Array) -> Array:
        if not self.grid.periodic:
            density = self.decode(state)
            return self._divergence([density * v for v in self.gridded.potential_gradient(density)])
        if len(self.shape) == 1 and not self._forced:
            return self._nonlinear_on_circle(state)
        fields = fourier.inverse(self._field_symbols * state, self.shape)
        density, flux = fields[0], fields[1:]
        if self._forced:
            for part, force in zip(flux, self.gridded.external_gradient, strict=True):
                part += force
        flux *= density
        return self._divergence(flux)

    def _nonlinear_on_circle(self, state: Array) -> Array:
        """The same with the fewest calls, since in 1D they cost more than the arithmetic."""
        size = self.shape[0]
        fields = np.fft.irfft(self._field_symbols * state, size, 1, "forward", self._fields)
        flux = np.fft.rfft(fields[0] * fields[1], size, 0, None, np.empty_like(state))
        flux *= self._scaled_derivative
        return flux

    def rate(self, density: Array) -> Array:
        state = self.encode(density)
        return fourier.inverse(self.linear * state + self.nonlinear(state), self.shape)

    def linearise(self, density: Array) -> Callable[[Array], Array]:
        """φ ↦ ∇·(φ∇V + ρ∇Θ∗φ) + DΔφ, for one φ or a batch."""
        slopes = self.gridded.potential_gradient(density)

        def apply(change: Array) -> Array:
            induced = self.gridded.convolution.gradient(change)
            flux = [change * v + density * w for v, w in zip(slopes, induced, strict=True)]
            spectrum = self.linear * self.encode(change) + self._divergence(flux)
            return fourier.inverse(spectrum, self.shape)

        return apply

    def dissipation(self, density: Array) -> float:
        """∫ |ρ∇V + D∇ρ|²/ρ, over the points where ρ stands clear of numerical noise."""
        state = self.gridded.diffusion * self.encode(density)
        squared = np.zeros(self.shape)
        for ik, slope in zip(
            self._derivatives, self.gridded.potential_gradient(density), strict=True
        ):
            squared += (density * slope + fourier.inverse(ik * state, self.shape)) ** 2
        clear = density > max(1e-13 * density.max(), -10 * density.min())
        return self.grid.integrate(squared[clear] / density[clear])

    def _divergence(self, flux: Array | list[Array]) -> Array:
        total = self.encode(flux[0])
        total *= self._derivatives[0]
        for axis in range(1, len(self.shape)):
            part = self.encode(flux[axis])
            part *= self._derivatives[axis]
            total += part
        return total
