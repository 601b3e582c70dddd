"""Σ_q Θₛq∗ρ_q and its derivatives on equally spaced points, by FFT.

By the convolution theorem the species mix in Fourier space, through the matrix of symbols Θ̂ₛq(k).
Without periodicity, the density is padded with zeros so that it meets no image. With the exact
transform of a kernel that is cut off beyond the largest gap, this is spectrally accurate even for a
singular Θ. The idea is that of Vico, Greengard and Ferrando, J. Comput. Phys. 323 (2016), as
described in the documentation of the Rust crate `caustic` (`VgfPoisson`); we cut off on a box.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.bases import fourier
from noisyagg_cli.discretisation.convolution.transforms import kernel_transform
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.model.kernels import Kernel

# Gives a kernel's Fourier symbol on a periodic grid.
Transform = Callable[[Kernel, Grid], Array]
# For each target and each source, the kernels whose sum is Θₛq.
Kernels = Sequence[Sequence[Sequence[Kernel]]]


def kernel_matrix(kernels: Kernels, compute: Callable[[Kernel], Array], zero: Array) -> Array:
    """An array (target, source, …) of `compute(Θₛq)`, which is linear and runs once a kernel."""
    distinct = {id(kernel): kernel for row in kernels for parts in row for kernel in parts}
    results = {key: compute(kernel) for key, kernel in distinct.items()}
    return np.array(
        [[sum((results[id(k)] for k in parts), zero) for parts in row] for row in kernels]
    )


class FourierMultiplier:
    """Multiplies spectra (…, source, modes…) by a matrix of symbols (target, source, modes…)."""

    def __init__(self, symbol: Array) -> None:
        modes = (slice(None),) * (symbol.ndim - 2)
        columns = np.ascontiguousarray(np.moveaxis(symbol, 1, 0))
        sources: list[Any] = [(..., slice(q, q + 1), *modes) for q in range(len(columns))]
        pairs = list(zip(columns, sources, strict=True))
        self._first, *self._rest = [pair for pair in pairs if pair[0].any()] or pairs[:1]

    def __call__(self, spectrum: Array, out: Array | None = None) -> Array:
        column, source = self._first
        total = np.multiply(column, spectrum[source], out)
        for column, source in self._rest:
            total += column * spectrum[source]
        return total


class Convolution:
    """Maps densities (…, source, x…) to the potentials (…, target, x…) that they exert.

    Without periodicity the density is padded by the kernels' `reach`, and at most to twice the box,
    so that it meets no image. That periodic grid is the `torus`, on which Θ̂ is the `symbol`.

    In place of each kernel's exact transform it can take `sampled_transform` or
    `averaged_transform`. Those are only of second order, but do not ring around a density that is
    rough.
    """

    # Whether the convolution has a truncation error that the density's coefficients do not show.
    has_truncation_error = False

    def __init__(
        self,
        kernels: Kernels,
        grid: Grid,
        transform: Transform = kernel_transform,
        reach: float = math.inf,
    ) -> None:
        self.grid = grid
        self.torus = torus = grid if grid.periodic else grid.padded(reach)
        zero = np.zeros((*torus.shape[:-1], torus.shape[-1] // 2 + 1))
        self.symbol = kernel_matrix(kernels, lambda kernel: transform(kernel, torus), zero)

    def __call__(self, density: Array) -> Array:
        return self.values(self.spectrum(density))

    def gradient(self, density: Array) -> list[Array]:
        spectrum = self.spectrum(density)
        return [self.slope(spectrum, axis) for axis in range(self.grid.dimension)]

    def laplacian(self, density: Array) -> Array:
        return self.values(fourier.laplacian_symbol(self.torus) * self.spectrum(density))

    def spectrum(self, density: Array) -> Array:
        """The potential in the form from which `values` and `slope` are computed: its FFT."""
        return self.multiplier(fourier.forward(density, self.torus.shape))

    def values(self, spectrum: Array) -> Array:
        """The potential at the points, from its `spectrum`, which may be overwritten."""
        return fourier.inverse(spectrum, self.torus.shape, self.grid.shape)

    def slope(self, spectrum: Array, axis: int) -> Array:
        """The potential's derivative along one axis, from its `spectrum`."""
        return self.values(self._derivatives[axis] * spectrum)

    def truncation_error(self, density: Array) -> Array | float:
        """The potential's estimated truncation error, which is 0 unless `has_truncation_error`."""
        return 0.0

    @cached_property
    def multiplier(self) -> FourierMultiplier:
        return FourierMultiplier(self.symbol)

    @cached_property
    def scale(self) -> float:
        """The size of Θ∗ρ for a unit mass anywhere in the box, which sets its round-off."""
        return float(np.abs(self.symbol).max()) / self.torus.volume

    @cached_property
    def _derivatives(self) -> tuple[Array, ...]:
        return fourier.derivative_symbols(self.torus)
