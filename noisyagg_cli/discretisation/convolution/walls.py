"""Σ_q Θₛq∗ρ_q for densities that are polynomials between walls, at their Gauss points.

In 1D it is a matrix, by product integration: each polynomial is integrated against Θ, by the Gauss
rules of `bases.quadrature`, split at the kernel's origin and kinks. That keeps the spectral order.

In 2D and 3D it is a Fourier series on a larger box, as in `convolution.fft`. A density jumps at the
walls, so that series is tapered. It converges as fast as the polynomials if Θ is smooth, and
otherwise at about second order.
"""

import math
from functools import cached_property, lru_cache, reduce

import numpy as np

from noisyagg_cli.arrays import Array, times_along
from noisyagg_cli.discretisation.bases import fourier
from noisyagg_cli.discretisation.bases.basis import taper
from noisyagg_cli.discretisation.bases.legendre import legendre_axis, polynomials
from noisyagg_cli.discretisation.bases.quadrature import gauss_rule
from noisyagg_cli.discretisation.convolution import fft
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.model.kernels import Kernel

# In 1D the polynomials are taken to have this many terms on each panel, which spans 2.5 points.
_TERMS = 12
_POINTS_PER_PANEL = 2.5
# The shortest range of a bounded kernel that the rules resolve, as a share of half the side.
_FINEST = 1e-3
# The room between the largest gap and the seam of the larger box, as a share of a side.
_MARGIN = 0.25
# The last wavenumber of the series, against that of the polynomials in the middle of the box.
_BANDWIDTH = 1.25


class OnGaussPoints(fft.Convolution):
    """A convolution on a `GaussGrid`, whose `spectrum` is simply the potential's values."""

    def values(self, spectrum: Array) -> Array:
        return spectrum

    def slope(self, spectrum: Array, axis: int) -> Array:
        return times_along(self._derivatives[axis], spectrum, axis - self.grid.dimension)

    @cached_property
    def _derivatives(self) -> tuple[Array, ...]:
        sides = zip(map(legendre_axis, self.grid.shape), self.grid.lengths, strict=True)
        return tuple(2 / length * axis.slope @ axis.encode for axis, length in sides)


class LineConvolution(OnGaussPoints):
    """The convolution on the Gauss points of an interval, as a dense matrix."""

    def __init__(self, kernels: fft.Kernels, grid: Grid) -> None:
        self.grid, (count,) = grid, grid.shape
        zero = np.zeros((count, count))
        blocks = fft.kernel_matrix(kernels, lambda kernel: _convolution_matrix(kernel, grid), zero)
        self._matrix = np.block([list(row) for row in blocks])

    def spectrum(self, density: Array) -> Array:
        return self._times(self._matrix, density)

    def gradient(self, density: Array) -> list[Array]:
        return [self._times(self._force, density)]

    @cached_property
    def _force(self) -> Array:
        """The matrix from the densities to the slopes of their potentials."""
        rows = self._matrix.reshape(-1, self.grid.size, self._matrix.shape[1])
        return (self._derivatives[0] @ rows).reshape(self._matrix.shape)

    def _times(self, matrix: Array, density: Array) -> Array:
        rows = density.reshape(*density.shape[:-3], -1, matrix.shape[1]) @ matrix.T
        return rows.reshape(*density.shape[:-2], -1, self.grid.size)


@lru_cache(maxsize=8)
def _convolution_matrix(kernel: Kernel, grid: Grid) -> Array:
    """The matrix from a polynomial's values to those of its convolution with a kernel.

    Lengths are in half sides here, so that the box is [−1, 1].
    """
    (count,), (half,) = grid.shape, grid.lengths / 2
    (edges, to_panels), x = _panels(count), legendre_axis(count).points[:, None]

    def theta(gaps: Array) -> Array:
        with np.errstate(all="ignore"):
            return half * kernel.at([half * gaps])

    # The panels that hold a cut are split at it. All others share one rule.
    cuts = np.clip(_cuts(kernel, half, np.diff(edges).max()), x - 1, x + 1)
    targets, split = np.arange(count)[:, None], np.searchsorted(edges[1:-1], x - cuts)
    is_split = np.zeros((count, len(edges) - 1), bool)
    is_split[targets, split] = True
    y, weights = gauss_rule(edges, _TERMS)
    whole = (weights * theta(x - y)).reshape(count, -1, _TERMS)
    at_nodes = polynomials(legendre_axis(_TERMS).points, _TERMS)
    moments = np.where(is_split[..., None], 0.0, whole) @ at_nodes
    ends = np.sort(np.hstack([cuts, x - edges[split], x - edges[split + 1]]), axis=1)
    panels = np.searchsorted(edges[1:-1], x - (ends[:, 1:] + ends[:, :-1]) / 2)
    rows, pieces = np.nonzero(is_split[targets, panels] & (np.diff(ends) > 0))
    panel, widths = panels[rows, pieces, None], np.diff(ends)[rows, pieces, None]
    unit, shares = gauss_rule([0, 1], _TERMS)
    gaps, low, high = ends[rows, pieces, None] + widths * unit, edges[panel], edges[panel + 1]
    terms = polynomials((2 * (x[rows] - gaps) - low - high) / (high - low), _TERMS)
    sums = np.einsum("pn,pnk->pk", widths * shares * theta(gaps), terms)
    np.add.at(moments, (rows, panel[:, 0]), sums)
    return moments.reshape(count, -1) @ to_panels


def _cuts(kernel: Kernel, half: float, widest: float) -> list[float]:
    """The gaps at which to split the panels: 0, the kinks, and some that crowd towards 0."""
    cuts, halved = [0.0], widest * 0.5 ** np.arange(max(math.ceil(math.log2(widest / _FINEST)), 3))
    for side in (1, -1):
        ray = kernel.ray(0, side)
        quartered = halved[-1] * 0.25 ** np.arange(1, 80 if ray.singularity(half) else 0)
        cuts += [side * cut for cut in (*halved, *quartered, *np.divide(ray.kinks, half))]
    return cuts


@lru_cache(maxsize=2)
def _panels(count: int) -> tuple[Array, Array]:
    """The panels' edges, and the matrix from a polynomial's values to its terms on each panel."""
    edges = -np.cos(np.linspace(0, np.pi, math.ceil(count / _POINTS_PER_PANEL) + 1))
    values = polynomials(gauss_rule(edges, _TERMS)[0], count) @ legendre_axis(count).to_polynomials
    terms = legendre_axis(_TERMS).to_polynomials @ values.reshape(-1, _TERMS, count)
    return edges, terms.reshape(-1, count)


class BoxConvolution(OnGaussPoints):
    """The convolution on the Gauss points of a 2D or 3D box, by a tapered Fourier series.

    Along each axis, `_analysis` takes values to Fourier coefficients, and `_synthesis` takes them
    back.
    """

    has_truncation_error = True

    def __init__(self, kernels: fft.Kernels, grid: Grid, reach: float) -> None:
        self.grid = grid
        # A formula may be undefined at gaps that cannot occur, and then there is no margin.
        for margin in (_MARGIN, 0.0):
            periods = grid.lengths * (1 + np.minimum(reach / grid.lengths, 1 + margin))
            counts = np.ceil(_BANDWIDTH * np.array(grid.shape) * periods / (np.pi * grid.lengths))
            bounds = tuple((0.0, period) for period in periods.tolist())
            torus = Grid(bounds, "periodic", tuple(2 * int(count) + 1 for count in counts))
            with np.errstate(all="ignore"):
                self.symbol = fft.Convolution(kernels, torus).symbol / torus.volume
            if np.isfinite(self.symbol).all():
                break
        self.torus = torus
        self._analysis, self._synthesis = [], []
        for k, n, side in zip(fourier.wavenumbers(torus), grid.shape, grid.lengths, strict=True):
            matrix = side * _fourier_coefficients(k.ravel() * side / 2, n)
            adjoint = (matrix / (side * legendre_axis(n).weights)).conj().T
            self._analysis.append(matrix)
            self._synthesis.append(np.ascontiguousarray(adjoint))
        # The values are real. So along the last axis half the spectrum stands for all, and its
        # matrices are real ones, which treat the real and the imaginary parts in turn.
        self._synthesis[-1][:, 1:] *= 2
        self._synthesis[-1] = self._synthesis[-1].conj().view(float)
        self._analysis[-1] = np.ascontiguousarray(self._analysis[-1].T).view(float).T

    @cached_property
    def multiplier(self) -> fft.FourierMultiplier:
        return fft.FourierMultiplier(self.symbol * self._taper(1.0))

    def _taper(self, share: float) -> Array:
        """The filter that ends the series at that share of its last wavenumber."""
        sides = zip(fourier.mode_numbers(self.torus.shape), self.torus.shape, strict=True)
        return reduce(np.multiply, (taper(2 * m / (share * n)) for m, n in sides))

    def spectrum(self, density: Array) -> Array:
        return self._convolve(self.multiplier, density)

    def truncation_error(self, density: Array) -> Array:
        return self._convolve(self._last_terms, density)

    @cached_property
    def _last_terms(self) -> fft.FourierMultiplier:
        """The multiplier for just the last eighth of the series, which estimates its error."""
        return fft.FourierMultiplier(self.symbol * (self._taper(1.0) - self._taper(7 / 8)))

    def _convolve(self, multiplier: fft.FourierMultiplier, density: Array) -> Array:
        spectrum = times_along(self._analysis[-1], density, -1).view(complex)
        for axis, matrix in enumerate(self._analysis[:-1], -self.grid.dimension):
            spectrum = times_along(matrix, spectrum, axis)
        spectrum = multiplier(spectrum)
        for axis, matrix in enumerate(self._synthesis[:-1], -self.grid.dimension):
            spectrum = times_along(matrix, spectrum, axis)
        return times_along(self._synthesis[-1], spectrum.view(float), -1)


def _fourier_coefficients(k: Array, count: int) -> Array:
    """The matrix from a polynomial's values to the means of e^(−ikx) times it over [−1, 1]."""
    x, weights = gauss_rule([-1, 1], math.ceil((count + 1.1 * np.abs(k).max()) / 2) + 20)
    values = polynomials(x, count) @ legendre_axis(count).to_polynomials
    return (np.exp(-1j * np.outer(k, x)) * weights / 2) @ values
