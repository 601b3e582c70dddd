"""Real FFTs over the last axes of an array, and the Fourier symbols of derivatives.

Leading axes are a batch. Lines and small grids take NumPy's FFT, whose calls and import cost less.
Large grids take SciPy's, which has threads.
"""

import math
from functools import lru_cache

import numpy as np

from noisyagg_cli.arrays import Array, along
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.threads import thread_count

# Below this many values, starting threads costs more than they save.
_THREADED_SIZE = 100_000
# The most points of a grid in 2D or 3D on which NumPy's FFT is the quicker.
_SMALL_GRID = 2**14


def workers(values: Array) -> int:
    """The number of threads for an FFT of these values."""
    return thread_count() if values.size >= _THREADED_SIZE else 1


def forward(values: Array, shape: tuple[int, ...]) -> Array:
    """The spectrum on a periodic grid of `shape`; smaller `values` are padded with zeros."""
    if len(shape) == 1 or math.prod(shape) <= _SMALL_GRID:
        # An `out` array and positional arguments spare NumPy microseconds, which count in 1D.
        out = np.empty((*values.shape[:-1], shape[-1] // 2 + 1), complex)
        spectrum = np.fft.rfft(values, shape[-1], -1, None, out)
        for axis in range(-2, -len(shape) - 1, -1):
            in_place = spectrum if spectrum.shape[axis] == shape[axis] else None
            spectrum = np.fft.fft(spectrum, shape[axis], axis, None, in_place)
        return spectrum
    from scipy import fft

    # Axis by axis, so that rows which hold only padding are never transformed.
    spectrum = fft.rfft(values, shape[-1], workers=workers(values))
    for axis in range(-2, -len(shape) - 1, -1):
        spectrum = fft.fft(spectrum, shape[axis], axis, overwrite_x=True, workers=workers(values))
    return spectrum


def inverse(spectrum: Array, shape: tuple[int, ...], keep: tuple[int, ...] | None = None) -> Array:
    """The values on a periodic grid of `shape`, or their first `keep` points along each axis.

    The `spectrum` may be overwritten.
    """
    if len(shape) == 1 or math.prod(shape) <= _SMALL_GRID:
        for axis in range(-len(shape), -1):
            spectrum = np.fft.ifft(spectrum, shape[axis], axis, None, spectrum)
            spectrum = along(spectrum, axis, slice(keep[axis])) if keep else spectrum
        out = np.empty((*spectrum.shape[:-1], shape[-1]))
        values = np.fft.irfft(spectrum, shape[-1], -1, None, out)
        return values[..., : keep[-1]] if keep else values
    from scipy import fft

    keep, threads = keep or shape, workers(spectrum)
    for axis in range(-len(shape), -1):
        spectrum = fft.ifft(spectrum, axis=axis, overwrite_x=True, workers=threads)
        spectrum = along(spectrum, axis, slice(keep[axis]))
    return fft.irfft(spectrum, shape[-1], workers=threads)[..., : keep[-1]]


@lru_cache(maxsize=16)
def mode_numbers(shape: tuple[int, ...]) -> tuple[Array, ...]:
    """The signed integer mode along each axis, shaped to broadcast against a spectrum."""
    modes = [np.fft.ifftshift(np.arange(n) - n // 2) for n in shape[:-1]]
    return tuple(np.meshgrid(*modes, np.arange(shape[-1] // 2 + 1), indexing="ij", sparse=True))


def wavenumbers(grid: Grid) -> tuple[Array, ...]:
    """The wavenumbers k along each axis, shaped to broadcast against a spectrum."""
    modes = mode_numbers(grid.shape)
    return tuple(2 * np.pi * m / length for m, length in zip(modes, grid.lengths, strict=True))


@lru_cache(maxsize=16)
def derivative_symbols(grid: Grid) -> tuple[Array, ...]:
    """The symbol ik of each axis's derivative; 0 at the Nyquist mode, where it is not real."""
    parts = zip(wavenumbers(grid), mode_numbers(grid.shape), grid.shape, strict=True)
    return tuple(np.where(2 * np.abs(m) == n, 0, 1j * k) for k, m, n in parts)


def laplacian_symbol(grid: Grid) -> Array:
    """The symbol −|k|² of the Laplacian."""
    return -np.asarray(sum(k**2 for k in wavenumbers(grid)))


def translate(values: Array, grid: Grid, shift: Array) -> Array:
    """The periodic function `values`, moved by `shift`."""
    phase = sum(ik * s for ik, s in zip(derivative_symbols(grid), shift, strict=True))
    return inverse(forward(values, grid.shape) * np.exp(-phase), grid.shape)
