"""Σ_q Θₛq∗ρ_q and its derivatives on a grid, by FFT. The kernels mix in Fourier space."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.kernels import Kernel
from noisyagg_cli.space import fourier
from noisyagg_cli.space.grid import Grid
from noisyagg_cli.space.transforms import kernel_transform

Transform = Callable[[Kernel, Grid], Array]


class Mixer:
    """Multiplies spectra (…, source, modes…) by a matrix of symbols (target, source, modes…)."""

    def __init__(self, symbol: Array) -> None:
        modes = (slice(None),) * (symbol.ndim - 2)
        columns = np.ascontiguousarray(np.moveaxis(symbol, 1, 0))
        sources: list[Any] = [(..., slice(q, q + 1), *modes) for q in range(len(columns))]
        self._first, *self._rest = zip(columns, sources, strict=True)

    def __call__(self, spectrum: Array, out: Array | None = None) -> Array:
        column, source = self._first
        total = np.multiply(column, spectrum[source], out)
        for column, source in self._rest:
            total += column * spectrum[source]
        return total


class Convolution:
    """`kernels[s][q]` are the parts of Θₛq. It takes densities (…, source, x…).

    Without periodicity the density is padded to twice the box, so that it meets no image.
    In place of each kernel's own transform it can take `sampled_transform` or `averaged_transform`.
    Those are only of second order, but do not ring around a density that is rough.
    """

    def __init__(
        self,
        kernels: Sequence[Sequence[Sequence[Kernel]]],
        grid: Grid,
        transform: Transform = kernel_transform,
    ) -> None:
        self.grid = grid
        self.torus = torus = grid if grid.periodic else grid.doubled()
        distinct = {id(kernel): kernel for row in kernels for parts in row for kernel in parts}
        symbols = {key: transform(kernel, torus) for key, kernel in distinct.items()}
        zero = np.zeros((*torus.shape[:-1], torus.shape[-1] // 2 + 1))
        self.symbol = np.array(
            [[sum((symbols[id(k)] for k in parts), zero) for parts in row] for row in kernels]
        )

    def __call__(self, density: Array) -> Array:
        return self.values(self.spectrum(density))

    def gradient(self, density: Array) -> list[Array]:
        spectrum = self.spectrum(density)
        return [self.slope(spectrum, axis) for axis in range(self.grid.dimension)]

    def laplacian(self, density: Array) -> Array:
        return self.values(fourier.laplacian_symbol(self.torus) * self.spectrum(density))

    def spectrum(self, density: Array) -> Array:
        return self.mix(fourier.forward(density, self.torus.shape))

    def values(self, spectrum: Array) -> Array:
        """Spoils the spectrum."""
        return fourier.inverse(spectrum, self.torus.shape, self.grid.shape)

    def slope(self, spectrum: Array, axis: int) -> Array:
        return self.values(self._derivatives[axis] * spectrum)

    @cached_property
    def mix(self) -> Mixer:
        return Mixer(self.symbol)

    @cached_property
    def scale(self) -> float:
        """The size of Θ∗ρ for a unit mass anywhere in the box, which sets its round-off."""
        return float(np.abs(self.symbol).max()) / self.torus.volume

    @cached_property
    def _derivatives(self) -> tuple[Array, ...]:
        return fourier.derivative_symbols(self.torus)
