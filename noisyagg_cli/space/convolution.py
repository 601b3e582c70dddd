"""Θ∗ρ and its derivatives on a grid, by FFT."""

from functools import cached_property

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.kernels import Kernel, RadialKernel
from noisyagg_cli.space import fourier
from noisyagg_cli.space.grid import Grid
from noisyagg_cli.space.transforms import kernel_transform


class Convolution:
    """Without periodicity the density is padded to twice the box, so that it meets no image.

    `sampled` takes the kernel's values at grid distances in place of its transform. That is only
    second order, but does not ring around the point masses that form without noise.
    """

    def __init__(self, kernels: tuple[Kernel, ...], grid: Grid, sampled: bool = False) -> None:
        self.grid = grid
        self.torus = grid if grid.periodic else grid.doubled()
        transform = _sampled_transform if sampled else kernel_transform
        self.symbol = np.zeros((*self.torus.shape[:-1], self.torus.shape[-1] // 2 + 1))
        for kernel in kernels:
            self.symbol += transform(kernel, self.torus)

    def __call__(self, density: Array) -> Array:
        return self._values(self._spectrum(density))

    def gradient(self, density: Array) -> list[Array]:
        spectrum = self._spectrum(density)
        return [self._values(ik * spectrum) for ik in self._derivatives]

    def laplacian(self, density: Array) -> Array:
        return self._values(fourier.laplacian_symbol(self.torus) * self._spectrum(density))

    @cached_property
    def scale(self) -> float:
        """The size of Θ∗ρ anywhere in the box, which sets the round-off of its FFT."""
        return float(np.abs(self.symbol).max()) / self.torus.volume

    @cached_property
    def _derivatives(self) -> tuple[Array, ...]:
        return fourier.derivative_symbols(self.torus)

    def _spectrum(self, density: Array) -> Array:
        spectrum = fourier.forward(density, self.torus.shape)
        spectrum *= self.symbol
        return spectrum

    def _values(self, spectrum: Array) -> Array:
        return fourier.inverse(spectrum, self.torus.shape, self.grid.shape)


def _sampled_transform(kernel: Kernel, torus: Grid) -> Array:
    if not isinstance(kernel, RadialKernel):
        return kernel_transform(kernel, torus)
    offsets = [
        h * np.minimum(np.arange(n), n - np.arange(n))
        for h, n in zip(torus.spacing, torus.shape, strict=True)
    ]
    r = np.sqrt(sum(x**2 for x in np.meshgrid(*offsets, indexing="ij", sparse=True)))
    cell = float(torus.spacing.min())
    # h/2π is the distance at which the trapezoidal rule is exact for a logarithm.
    r.flat[0] = cell / (2 * np.pi) if kernel.singularity(cell) else 1e-9 * cell
    return fourier.forward(kernel.value(r), torus.shape).real * torus.cell_volume
