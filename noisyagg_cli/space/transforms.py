"""Fourier coefficients Θ̂(k) = ∫ Θ(x) cos(k·x) dx of a kernel over a box centred on 0.

Sampling a kernel on the grid would smear its kinks, so these are Gauss quadratures that split at
them. In 2D and 3D a smooth window cuts Θ in two: the part inside the largest ball of the box holds
the origin and the kinks and has a radial transform; the rest is smooth, and takes a tensor rule.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.kernels import Cosine, Kernel, RadialKernel
from noisyagg_cli.space import fourier
from noisyagg_cli.space.grid import Grid

_gauss = cache(legendre.leggauss)

# 32 Gauss nodes integrate cos(kx) to round-off over a panel that spans this phase.
_PANEL_NODES = 32
_PANEL_PHASE = 50.0
# Panels per axis for a kink that leaves the ball, and so cannot be split at.
_KINKED_PANELS = {2: 64, 3: 10}


def kernel_transform(kernel: Kernel, grid: Grid) -> Array:
    """Θ̂ by the nearest image on a periodic `grid`, laid out like `fourier.forward`'s result."""
    halves = tuple((grid.lengths / 2).tolist())
    octant = _octant(kernel, halves, tuple(n // 2 + 1 for n in grid.shape))
    return octant[tuple(np.abs(m) for m in fourier.mode_numbers(grid.shape))]


@lru_cache(maxsize=4)
def _octant(kernel: Kernel, halves: tuple[float, ...], modes: tuple[int, ...]) -> Array:
    if isinstance(kernel, Cosine):
        return _cosine(kernel, modes)
    assert isinstance(kernel, RadialKernel)
    if len(modes) == 1:
        return _interval(kernel, halves[0], modes[0])
    k = [np.pi * np.arange(count) / half for count, half in zip(modes, halves, strict=True)]
    norm = np.sqrt(sum(part**2 for part in np.meshgrid(*k, indexing="ij", sparse=True)))
    radius = min(halves)
    if kernel.reach <= radius:
        plateau = float(kernel.value(np.array([kernel.reach * (1 + 1e-9)]))[0])
        octant = _ball(kernel, lambda r: kernel.value(r) - plateau, kernel.reach, norm, 0.0)
        octant.flat[0] += plateau * math.prod(2 * half for half in halves)
        return octant
    return _ball_and_rest(kernel, halves, k, norm)


def _cosine(kernel: Cosine, modes: tuple[int, ...]) -> Array:
    octant = np.zeros(modes)
    for axis, count in enumerate(modes):
        for m, a in enumerate(kernel.coefficients[: count - 1], start=1):
            index = tuple(m * (other == axis) for other in range(len(modes)))
            octant[index] = -a * math.prod(kernel.periods) / 2
    return octant


def _rule(edges: Iterable[float], nodes: int) -> tuple[Array, Array]:
    """Gauss nodes and weights on each interval between the `edges`."""
    ends = np.unique(np.fromiter(edges, float))
    t, w = _gauss(nodes)
    half = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + half * (1 + t)).ravel(), (half * w).ravel()


def _graded(kernel: RadialKernel, width: float) -> Array:
    """Edges that crowd towards 0, for a singularity or a range shorter than a panel."""
    return width * 0.25 ** np.arange(90 if kernel.singularity(width) else 12)


def _interval(kernel: RadialKernel, half: float, modes: int) -> Array:
    """Equal panels are summed by FFT; those with the origin or a kink are split instead."""
    panels = max(modes, 128)
    width = half / panels
    k = np.pi * np.arange(modes) / half
    kinks = [kink for kink in kernel.kinks if kink < half]
    special = {0, *(min(int(kink / width), panels - 1) for kink in kinks)}

    offsets, weights = _rule([0, width], 12)
    values = weights[:, None] * kernel.value(offsets[:, None] + width * np.arange(panels))
    values[:, sorted(special)] = 0
    sums = np.fft.rfft(values, 2 * panels)[:, :modes]
    total = (sums * np.exp(-1j * np.outer(offsets, k))).real.sum(axis=0)

    cuts = [*kinks, *_graded(kernel, width)]
    for panel in special:
        low, high = panel * width, (panel + 1) * width
        r, w = _rule([low, high, *(cut for cut in cuts if low < cut < high)], 16)
        total += _weighted_sums(np.cos, k, r, w * kernel.value(r))
    return 2 * total


def _weighted_sums(wave: Callable[[Array], Array], k: Array, r: Array, weights: Array) -> Array:
    blocks = np.array_split(k, 1 + k.size * r.size // 2**20)
    return np.concatenate([wave(np.outer(block, r)) @ weights for block in blocks])


def _ball(
    kernel: RadialKernel,
    profile: Callable[[Array], Array],
    radius: float,
    norm: Array,
    bandwidth: float,
) -> Array:
    """The transform at |k| = `norm` of a radial profile that vanishes beyond `radius`."""
    from scipy.special import j0

    top = float(norm.max())
    panels = math.ceil((top + bandwidth) * radius / _PANEL_PHASE) + 3
    kinks = [kink for kink in kernel.kinks if kink < radius]
    edges = itertools.chain(np.linspace(0, radius, panels + 1), kinks)
    r, w = _rule(itertools.chain(edges, _graded(kernel, radius / panels)), _PANEL_NODES)
    if norm.ndim == 2:
        wave, shell = j0, 2 * np.pi * r
    else:
        wave, shell = (lambda z: np.sinc(z / np.pi)), 4 * np.pi * r**2

    # The transform is band-limited, so Chebyshev pieces give it to round-off from few values.
    width = 16 / radius
    t = chebyshev.chebpts1(34)
    pieces = np.arange(int(top / width) + 1)
    k = width * (pieces + (1 + t[:, None]) / 2)
    table = _weighted_sums(wave, k.ravel(), r, w * shell * profile(r)).reshape(k.shape)
    series = chebyshev.chebfit(t, table, len(t) - 1)
    piece, fraction = np.divmod(norm / width, 1)
    result = np.empty_like(norm)
    for index in pieces:
        chosen = piece == index
        result[chosen] = chebyshev.chebval(2 * fraction[chosen] - 1, series[:, index])
    return result


def _ball_and_rest(
    kernel: RadialKernel, halves: tuple[float, ...], k: list[Array], norm: Array
) -> Array:
    from scipy.special import erfc

    radius = min(halves)
    inner = max([0.0, *(kink for kink in kernel.kinks if kink < 0.8 * radius)])
    middle, width = (inner + radius) / 2, (radius - inner) / 12
    bandwidth = 12 / width
    ball = _ball(
        kernel, lambda r: kernel.value(r) * erfc((r - middle) / width) / 2, radius, norm, bandwidth
    )

    kinked = any(inner < kink < math.hypot(*halves) for kink in kernel.kinks)
    nodes, waves = [], []
    for half, along in zip(halves, k, strict=True):
        # The window varies only within the ball, so only there do panels have to resolve it.
        near = math.ceil((along[-1] + bandwidth) * radius / _PANEL_PHASE)
        far = math.ceil((along[-1] + 20 / radius) * (half - radius) / _PANEL_PHASE)
        if kinked:
            near, far = (max(count, _KINKED_PANELS[len(halves)]) for count in (near, far))
        edges = [*np.linspace(0, radius, near + 1), *np.linspace(radius, half, far + 1)]
        x, w = _rule(edges if half > radius else edges[: near + 1], _PANEL_NODES)
        nodes.append(x)
        waves.append(2 * w[:, None] * np.cos(np.outer(x, along)))

    across = sum(x**2 for x in np.meshgrid(*nodes[1:], indexing="ij", sparse=True))
    slabs = []
    for block in np.array_split(nodes[0], len(nodes[0]) // 8):
        r = np.sqrt(np.add.outer(block**2, across))
        slab = kernel.value(r) * erfc((middle - r) / width) / 2
        for wave in waves[1:]:
            slab = np.tensordot(slab, wave, axes=(1, 0))
        slabs.append(slab)
    return ball + np.tensordot(waves[0], np.concatenate(slabs), axes=(0, 0))
