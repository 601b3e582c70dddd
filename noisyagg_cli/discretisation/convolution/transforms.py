"""Fourier coefficients Θ̂(k) = ∫ Θ(x) e^(−ik·x) dx of a kernel over a box centred on 0.

Sampling a kernel on the grid would smear its kinks, so these are composite Gauss quadratures that
split at them and at narrow peaks. They converge spectrally wherever every kink can be split at.

In 2D and 3D a smooth window cuts a radial Θ in two. The part inside the largest ball of the box
holds the origin and the kinks. Its transform is a Hankel transform, 2π ∫Θ J₀(kr) r dr in 2D (see
`HankelTransform` in the Wolfram Language's documentation) and 4π ∫Θ sin(kr)/(kr) r² dr in 3D. The
rest is smooth, and takes a tensor rule.

A kernel that is even along every axis has such a Θ̂ too. Then only the *octant* is computed, in
which no component of k is negative.

Transforms are cached by the kernel's value, so a new parameter redoes only those that use it. The
number of modes is rounded up, so that one transform serves all the grids of about one size.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from noisyagg_cli.arrays import Array, distinct
from noisyagg_cli.discretisation.bases import fourier
from noisyagg_cli.discretisation.bases.quadrature import PANEL_NODES, PANEL_PHASE, gauss_rule
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.fields import squared_norm
from noisyagg_cli.model.images import ImageSum
from noisyagg_cli.model.kernels import SPLIT_WITHIN, Cosine, Kernel, RadialKernel

# Panels per axis for a kink that leaves the ball, and so cannot be split at.
_KINKED_PANELS = {2: 64, 3: 10}
# A bifurcation along one number of a model asks for its other kernels at every step.
_CACHED = 8
# By dimension, the modes along an axis are rounded up to a multiple of this. Fewer cost no less.
_MODE_STEP = {1: 128, 2: 16, 3: 1}
# In 1D a wave turns by at most π on a panel, and is a polynomial with this many terms to round-off.
_LINE_NODES = 16
# A Hankel transform over a radius R is a Chebyshev series of this many terms on each piece of |k|
# that is this many times 1/R wide, to round-off.
_CHEBYSHEV_TERMS, _CHEBYSHEV_SPAN = 34, 16
# For the tensor rule, by dimension: the least panels on half an axis, for a smooth kernel and for
# one with kinks.
_PANELS = {2: (4, 32), 3: (1, 3)}
# By dimension: how often the panel at the origin is cut to a quarter, for a bounded kernel and for
# a singular one; and the nodes on each of those pieces.
_LEVELS = {2: (7, 18), 3: (3, 7)}
_PIECE_NODES = {2: 14, 3: 9}
# The kernel is evaluated at about this many nodes at a time, which bounds the memory.
_SLAB_POINTS = 2**18

# Half of each side of the box; a number of points or modes for each axis; a function of r or of kr.
Halves = tuple[float, ...]
Counts = tuple[int, ...]
Profile = Callable[[Array], Array]


def kernel_transform(kernel: Kernel, grid: Grid) -> Array:
    """Θ̂ on a periodic `grid`, laid out like `fourier.forward`'s result. It is real if Θ is even."""
    halves = tuple((grid.lengths / 2).tolist())
    step = _MODE_STEP[grid.dimension]
    octant = _octant(kernel, halves, tuple(step * math.ceil(n // 2 / step) + 1 for n in grid.shape))
    if octant is None:
        return _general_transform(kernel, halves, grid.shape)
    return octant[tuple(np.abs(m) for m in fourier.mode_numbers(grid.shape))]


@lru_cache(maxsize=_CACHED)
def _octant(kernel: Kernel, halves: Halves, modes: Counts) -> Array | None:
    """Θ̂ where no component of k is negative, or None unless Θ is even along every axis.

    The box is ±`halves`, and `modes` counts the wavenumbers from 0 up along each axis.
    """
    if isinstance(kernel, Cosine):
        return _series_coefficients(kernel, modes)
    if isinstance(kernel, RadialKernel):
        return _radial_transform(kernel, halves, modes)
    if isinstance(kernel, ImageSum) and kernel.part.isotropic:
        return _image_sum_transform(kernel, halves, modes)
    return None


@lru_cache(maxsize=_CACHED)
def _general_transform(kernel: Kernel, halves: Halves, shape: Counts) -> Array:
    """Θ̂ of a kernel with no known symmetry. It is returned as real if it turns out to be."""
    symbol = (_line_transform if len(shape) == 1 else _tensor_transform)(kernel, halves, shape)
    return symbol if np.abs(symbol.imag).max() > 1e-14 * np.abs(symbol).max() else symbol.real


def _line_transform(kernel: Kernel, halves: Halves, shape: Counts) -> Array:
    """Θ̂ in 1D, from the transforms of the kernel's two sides."""
    right, left = (_ray_transform(kernel.ray(0, s), halves[0], shape[0] // 2 + 1) for s in (1, -1))
    return right + left.conj()


def _image_sum_transform(kernel: ImageSum, halves: Halves, modes: Counts) -> Array:
    """The octant of a sum over images, which by Poisson's formula is one image's over all ℝᵈ."""
    part = kernel.part.ray(0, 1)
    if len(modes) == 1:
        boxes = math.ceil(part.reach / halves[0])
        side = _ray_transform(part, boxes * halves[0], boxes * (modes[0] - 1) + 1)
        octant = 2 * side.real[::boxes]
    else:
        norm = _wavenumbers(halves, modes)[1]
        octant = _hankel_transform(part, part.value, part.reach, norm, 20 / min(halves))
    octant.flat[0] += kernel.constant * math.prod(2 * half for half in halves)
    return octant


def _wavenumbers(halves: Halves, modes: Counts) -> tuple[list[Array], Array]:
    """The wavenumbers of an octant along each axis, and their norms |k|."""
    k = [np.pi * np.arange(count) / half for count, half in zip(modes, halves, strict=True)]
    return k, np.sqrt(squared_norm(np.ix_(*k)))


def _radial_transform(kernel: RadialKernel, halves: Halves, modes: Counts) -> Array:
    """The octant of a radial kernel, of which only the nearest image counts."""
    if len(modes) == 1:
        return 2 * _ray_transform(kernel, halves[0], modes[0]).real
    k, norm = _wavenumbers(halves, modes)
    if (reach := kernel.reach) > min(halves):
        return _windowed_transform(kernel, halves, k, norm)
    plateau = float(kernel.value(np.array([reach * (1 + 1e-9)]))[0])
    octant = _hankel_transform(kernel, lambda r: kernel.value(r) - plateau, reach, norm, 0.0)
    octant.flat[0] += plateau * math.prod(2 * half for half in halves)
    return octant


def _series_coefficients(kernel: Cosine, modes: Counts) -> Array:
    """The octant of a cosine series, in closed form."""
    octant = np.zeros(modes)
    for axis, count in enumerate(modes):
        for m, a in enumerate(kernel.coefficients[: count - 1], start=1):
            index = tuple(m * (other == axis) for other in range(len(modes)))
            octant[index] = -a * math.prod(kernel.periods) / 2
    return octant


def _graded_edges(kernel: RadialKernel, width: float) -> Array:
    """Panel edges that crowd towards 0, for a singularity or a range shorter than `width`."""
    return width * 0.25 ** np.arange(90 if kernel.singularity(width) else 12)


def _ray_transform(kernel: RadialKernel, half: float, modes: int) -> Array:
    """∫Θ(r) e^(−ikr) dr from 0 to `half`, for k = 0, π/half, …, by an FFT over equal panels.

    The panels that hold the origin or a kink take product integration: the wave is interpolated at
    their nodes, and Θ is integrated against each Lagrange polynomial by a rule that is split.
    """
    panels = max(modes - 1, _MODE_STEP[1])
    width, (nodes, weights, to_lagrange) = half / panels, _unit_panel()
    values = width * weights * kernel.value(width * (nodes + np.arange(panels)[:, None]))

    cuts = np.concatenate([kernel.splits(width), _graded_edges(kernel, width)[1:]]) / width
    cuts = cuts[cuts < panels]
    split = distinct(cuts.astype(int))
    edges = distinct(cuts, split, split + 1)
    owner = edges[:-1].astype(int)
    inside = split[split.searchsorted(owner)] == owner
    r, w = (part.reshape(-1, _LINE_NODES)[inside] for part in gauss_rule(edges, _LINE_NODES))
    owner = owner[inside]
    angles = np.arccos(np.minimum(2 * (r - owner[:, None]) - 1, 1))
    terms = np.cos(angles[..., None] * np.arange(_LINE_NODES))
    moments = (width * w * kernel.value(width * r))[:, None] @ terms
    values[split] = np.add.reduceat(moments[:, 0], owner.searchsorted(split)) @ to_lagrange

    sums = np.fft.rfft(values, 2 * panels, axis=0)[:modes]
    return (sums * np.exp(np.outer(-1j * np.pi / panels * np.arange(modes), nodes))).sum(axis=1)


@cache
def _unit_panel() -> tuple[Array, Array, Array]:
    """The Gauss rule on [0, 1], and the Chebyshev series of its Lagrange polynomials by columns."""
    nodes, weights = gauss_rule([0, 1], _LINE_NODES)
    return nodes, weights, np.linalg.inv(chebyshev.chebvander(2 * nodes - 1, _LINE_NODES - 1))


def _hankel_transform(
    kernel: RadialKernel, profile: Profile, radius: float, norm: Array, bandwidth: float
) -> Array:
    """The transform at |k| = `norm` of a radial `profile` that vanishes beyond `radius`.

    The profile has the kinks of `kernel`, and otherwise holds wavenumbers up to about `bandwidth`.
    """
    from scipy.special import j0

    top = float(norm.max())
    panels = math.ceil((top + bandwidth) * radius / PANEL_PHASE) + 3
    kinks = [kink for kink in kernel.splits(radius / panels / 2) if kink < radius]
    edges = [*np.linspace(0, radius, panels + 1), *kinks, *_graded_edges(kernel, radius / panels)]
    r, w = gauss_rule(edges, PANEL_NODES)
    if norm.ndim == 2:
        wave, shell = j0, 2 * np.pi * r
    else:
        wave, shell = (lambda z: np.sinc(z / np.pi)), 4 * np.pi * r**2

    weights, width = w * shell * profile(r), _CHEBYSHEV_SPAN / radius
    if top / width > 2 * max(norm.shape):
        # The radius spans many boxes, so there are fewer distinct |k| than Chebyshev points.
        norms, where = np.unique(norm, return_inverse=True)
        return _weighted_sums(wave, norms, r, weights)[where].reshape(norm.shape)

    # The transform is band-limited, so Chebyshev pieces give it to round-off from few values.
    angles = np.pi * np.arange(0.5, _CHEBYSHEV_TERMS) / _CHEBYSHEV_TERMS
    k = width * (np.arange(int(top / width) + 1) + (1 + np.cos(angles)[:, None]) / 2)
    table = _weighted_sums(wave, k.ravel(), r, weights).reshape(k.shape)
    series = np.cos(np.outer(np.arange(len(angles)), angles)) @ table * (2 / len(angles))
    piece, fraction = np.divmod(norm / width, 1)
    piece, twice = piece.astype(int), 4 * fraction - 2
    last = before = np.zeros_like(norm)
    for coefficients in series[:0:-1]:  # Clenshaw's recurrence
        last, before = coefficients[piece] + twice * last - before, last
    return (series[0, piece] + twice * last) / 2 - before


def _windowed_transform(kernel: RadialKernel, halves: Halves, k: list[Array], norm: Array) -> Array:
    """The octant of a radial kernel that fills the box: that of a ball, plus the smooth rest."""
    from scipy.special import erfc

    radius = min(halves)
    splits = kernel.splits(radius / 8)
    inner = max([0.0, *(kink for kink in splits if kink < SPLIT_WITHIN * radius)])
    middle, width = (inner + radius) / 2, (radius - inner) / 12
    bandwidth = 12 / width
    ball = _hankel_transform(
        kernel, lambda r: kernel.value(r) * erfc((r - middle) / width) / 2, radius, norm, bandwidth
    )

    kinked = any(inner < kink < math.hypot(*halves) for kink in splits)
    nodes, waves = [], []
    for half, along in zip(halves, k, strict=True):
        # The window varies only within the ball, so only there do panels have to resolve it.
        near = math.ceil((along[-1] + bandwidth) * radius / PANEL_PHASE)
        far = math.ceil((along[-1] + 20 / radius) * (half - radius) / PANEL_PHASE)
        if kinked:
            near, far = (max(count, _KINKED_PANELS[len(halves)]) for count in (near, far))
        edges = [*np.linspace(0, radius, near + 1), *np.linspace(radius, half, far + 1)]
        x, w = gauss_rule(edges if half > radius else edges[: near + 1], PANEL_NODES)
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


def _tensor_transform(kernel: Kernel, halves: Halves, shape: Counts) -> Array:
    """Θ̂ in 2D or 3D for a kernel with no symmetry, by a tensor Gauss rule over the box ±`halves`.

    Along each axis the panels crowd towards 0, where Θ may have a cusp or a singularity, and split
    at the kinks on that axis. A kink along a curve cannot be split at, so it gets more panels
    instead.
    """
    nodes, waves = [], []
    for axis, modes in enumerate(fourier.mode_numbers(shape)):
        k = np.pi * modes.ravel() / halves[axis]
        sides = [_half_axis(kernel, halves, axis, side, np.abs(k).max()) for side in (1, -1)]
        x, w = np.concatenate(sides, axis=1)
        nodes.append(x)
        waves.append(w[:, None] * np.exp(-1j * np.outer(x, k)))
    slabs = []
    for block in np.array_split(nodes[0], 1 + math.prod(map(len, nodes)) // _SLAB_POINTS):
        values = kernel.at(np.ix_(block, *nodes[1:]))
        # The values are real, so the largest product need not be a complex one.
        slab = (values @ waves[-1].view(float)).view(complex)
        slabs.append(slab if len(shape) == 2 else waves[1].T @ slab)
    return np.tensordot(waves[0], np.concatenate(slabs), axes=(0, 0))


def _half_axis(kernel: Kernel, halves: Halves, axis: int, side: int, top: float) -> Array:
    """The nodes and the weights from 0 to one face of the box, for wavenumbers up to `top`."""
    half, dimension = halves[axis], len(halves)
    kinked = not kernel.is_smooth(Box(tuple((-h, h) for h in halves), "periodic"))
    panels = max(math.ceil(top * half / PANEL_PHASE) + 1, _PANELS[dimension][kinked])
    inner = half / panels / 4
    kinks = [kink for kink in kernel.ray(axis, side).kinks if 1e-6 * half < kink < half]
    edges = [inner, *np.linspace(0, half, panels + 1)[1:], *(k for k in kinks if k > inner)]
    pieces = inner * 0.25 ** np.arange(_LEVELS[dimension][bool(kernel.singularity(half))])
    graded = gauss_rule([0, *pieces, *(k for k in kinks if k < inner)], _PIECE_NODES[dimension])
    x, w = np.concatenate([graded, gauss_rule(edges, PANEL_NODES)], axis=1)
    return np.array([side * x, w])


def _weighted_sums(wave: Profile, k: Array, r: Array, weights: Array) -> Array:
    """Σ weights · wave(k r) at each k, in blocks that fit in memory."""
    blocks = np.array_split(k, 1 + k.size * r.size // 2**20)
    return np.concatenate([wave(np.outer(block, r)) @ weights for block in blocks])
