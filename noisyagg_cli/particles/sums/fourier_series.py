"""Finds a short Fourier series that equals a kernel, or its gradient, at every gap in a box.

The kernel is sampled on a grid over one period, which is refined until the FFT's last modes are
negligible. Samples alone prove nothing, so the series is then compared with the kernel elsewhere:
at the faces of the box, near the origin, at scattered points, and in each of the cells in which
interval arithmetic resolves the kernel's formula. A kernel with a kink has no series.

A box that is not periodic gets a longer period, in which the kernel dies out or is faded out.
"""

import math
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.derivatives import partial
from noisyagg_cli.formulas.symbols import Symbol
from noisyagg_cli.formulas.tree import Formula, combine, node_of, variable
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.features import features_of, without_factors
from noisyagg_cli.model.fields import Coordinates, squared_norm
from noisyagg_cli.model.formula_kernels import VectorKernel
from noisyagg_cli.model.images import ImageSum, far_field
from noisyagg_cli.model.kernels import Cosine, Kernel, RadialKernel
from noisyagg_cli.particles.sums.window import Window

# As shares of the kernel's largest value: the error allowed at any gap, and the sum of the modes
# that are dropped. Both stay clear of the 1e-10 of an exact sum, since few gaps are compared.
_TOLERANCE, _DROPPED = 2e-11, 1e-11
# The samples along each axis at first. They then grow by half, or by a third, in turn.
_FIRST_SAMPLES = 16
# The most samples in all, which bounds the time and the memory of the search.
_MOST_SAMPLES = 2**19
# A grid resolves a function if this share of its modes, the highest, can all be dropped. Those that
# it cannot hold are then negligible too, even if the series converges slowly.
_NEGLIGIBLE_BAND = 0.125
# A gap this small, relative to the box, stands for the limit towards 0.
_NEAR = 1e-9
# The scattered gaps at which a series is checked. Any error that is not narrow shows at most.
_SCATTERED = 32

# From the components of some gaps to an array (component, …) of a kernel's values there.
_Function = Callable[[Coordinates], Array]


class FourierSeries(NamedTuple):
    """The functions Re Σₘ cₘ e^(ik·x), with k = 2πm/`periods`.

    The integers m are the `modes` (mode, axis), and the first of each that is not 0 is positive.
    The `coefficients` are an array (function, mode).
    """

    periods: Array
    modes: Array
    coefficients: Array

    def __call__(self, x: Array) -> Array:
        """The values (function, point) at the points x (axis, point)."""
        waves = np.ones((len(self.modes), x.shape[1]), complex)
        for along, modes, period in zip(x, self.modes.T, self.periods, strict=True):
            distinct, index = np.unique(modes, return_inverse=True)
            waves *= np.exp(2j * np.pi / period * np.outer(distinct, along))[index]
        return (self.coefficients @ waves).real


def cosine_series(kernel: Cosine, gradient: bool) -> FourierSeries:
    """The series of a kernel that is given as one."""
    axes, k, a = map(np.array, zip(*kernel.waves(), strict=True))
    periods, directions = np.array(kernel.periods), np.eye(len(kernel.periods))[axes]
    modes = np.rint(directions * k[:, None] * periods / (2 * np.pi)).astype(int)
    coefficients = -a * (1j * k * directions.T if gradient else np.ones((1, 1), complex))
    return FourierSeries(periods, modes, coefficients)


def last_kink(kernel: Kernel, box: Box) -> float:
    """The distance beyond which a kernel has no kinks, or infinity if that is not known."""
    if kernel.isotropic or box.dimension == 1:
        return max((kink for side in (1, -1) for kink in kernel.ray(0, side).kinks), default=0.0)
    return 0.0 if kernel.is_smooth(box) else math.inf


@lru_cache(maxsize=8)
def find_series(
    kernel: Kernel, box: Box, gradient: bool, most_modes: int, near: Window | None = None
) -> FourierSeries | None:
    """The series of Θ or ∇Θ, or None if it would need more than about `most_modes`.

    With a window, it is the series of what a sum over images leaves when the nearest image, times
    that window, is taken away. That is the long-range part of Ewald's splitting.
    """
    single = kernel.kernel if isinstance(kernel, ImageSum) else kernel
    smooth_from = near.inner if near else 0.0
    if last_kink(single, box) > smooth_from:
        return None
    whole, nearest = _function(kernel, gradient), _function(single, gradient)

    def wanted(gap: Coordinates) -> Array:
        return whole(gap) - (near(np.sqrt(squared_norm(gap))) * nearest(gap) if near else 0.0)

    with np.errstate(all="ignore"):
        # With a window, the kernel may have a pole at the origin, which must not set its size.
        gaps = _grid(box.lengths, _FIRST_SAMPLES) if near else [*_scattered(box.gaps.lengths)]
        size = float(np.abs(nearest(gaps)).max())
        around_origin = nearest(list(_NEAR * np.outer(box.lengths, [0, 1, -1])))
        has_cusp = not np.ptp(around_origin, axis=1).max() <= _NEAR**0.5 * size
        if not size or (has_cusp and not near):
            return None
        found = [
            series
            for periods, periodic in _periodic_forms(wanted, single, box)
            if (series := _expand(periodic, periods, box, size, most_modes, near))
        ]
        if not found or (probes := _probes(kernel, box, smooth_from)) is None:
            return None
        series = min(found, key=lambda series: len(series.modes))
        for block in np.array_split(probes, 1 + probes.size * len(series.modes) // 2**19, axis=1):
            values, x = series(block), list(block)
            size = max(size, np.abs(values).max(initial=0.0))
            # The part that a window leaves to the pair sum may be singular, and far larger.
            allowed = _TOLERANCE * np.maximum(size, np.abs(nearest(x)).max(axis=0) if near else 0)
            if not (np.abs(values - wanted(x)) <= allowed).all():
                return None
    return series


def _function(kernel: Kernel, gradient: bool) -> _Function:
    def values(gap: Coordinates) -> Array:
        components = kernel.gradient(gap) if gradient else [kernel.at(gap)]
        return np.array(np.broadcast_arrays(*components, *gap)[: len(components)])

    return values


def _grid(periods: Array, counts: Array | int) -> Coordinates:
    """Equally spaced gaps over one period around 0, in the order of the FFT."""
    shape = np.broadcast_to(counts, len(periods))
    return np.ix_(*(period * np.fft.fftfreq(n) for period, n in zip(periods, shape, strict=True)))


def _periodic_forms(function: _Function, kernel: Kernel, box: Box) -> list[tuple[Array, _Function]]:
    """Periods, and functions that may be smooth with those periods and equal ours in the box."""
    if box.periodic:
        return [(box.lengths, function)]
    lengths, far = box.lengths, far_field(kernel, box)

    def faded(gap: Coordinates) -> Array:
        windows = (Window(side, 2 * side)(abs(x)) for side, x in zip(lengths, gap, strict=True))
        return function(gap) * reduce(np.multiply, windows)

    forms = [(far.range + np.maximum(lengths, far.range), function)] if far.summable else []
    return forms if forms and far.range < 2 * lengths.min() else [*forms, (4 * lengths, faded)]


def _expand(
    function: _Function, periods: Array, box: Box, size: float, most_modes: int, near: Window | None
) -> FourierSeries | None:
    """The truncated series of a periodic function, from the coarsest grid that resolves it.

    Errors are relative to `size`, or to the largest sample within the box if that is larger.
    """
    dimension = len(periods)
    # A function that differs between opposite faces has no series, and needs no search.
    faces = np.diag(periods / 2) + (1 - np.eye(dimension)) * periods[:, None] / 2**4.5
    jump = np.abs(function(list(faces)) - function(list(faces - np.diag(periods)))).max()
    between, counts = _scattered(periods, to_origin=not near), np.full(dimension, _FIRST_SAMPLES)
    while near and (too_few := counts * np.pi / periods < near.bandwidth).any():
        counts[too_few] = _finer(counts[too_few])
    # Of all modes on the grid, the real function needs half, and a ball about half of those.
    while counts.prod() <= min(_MOST_SAMPLES, 4 * 2**dimension * most_modes + 32**dimension):
        values = function(gap := _grid(periods, counts))
        in_box = reduce(np.logical_and, map(np.less_equal, map(abs, gap), box.gaps.lengths / 2))
        size = max(size, np.abs(values[:, in_box]).max())
        if not (np.isfinite(values).all() and jump <= 2 * _TOLERANCE * size):
            return None
        series = _truncated(values, periods, _DROPPED * size)
        unresolved = np.abs(series.modes).max(axis=0) > (1 - _NEGLIGIBLE_BAND) * counts / 2
        if not unresolved.any():
            if np.abs(series(between) - function(list(between))).max() <= _TOLERANCE * size:
                return series
            unresolved[:] = True  # a high mode has passed for a low one, or a peak was missed
        counts[unresolved] = _finer(counts[unresolved])
    return None


def _scattered(sides: Array, to_origin: bool = True) -> Array:
    """Points (axis, point) on no grid, all over a box around 0, and ever nearer to the origin."""
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (len(sides), _SCATTERED)) * sides[:, None]
    nearer = points * np.geomspace(_NEAR, 1, _SCATTERED)
    return np.hstack([points, nearer]) if to_origin else points


def _finer(counts: Array) -> Array:
    """The next of the sizes 16, 24, 32, 48, …, at which the FFT is fast."""
    return np.where(counts % 3, counts * 3 // 2, counts * 4 // 3)


def _truncated(values: Array, periods: Array, dropped: float) -> FourierSeries:
    """The series of samples (function, x…), without its least modes, whose sum is `dropped`."""
    first, *others = shape = values.shape[1:]
    spectrum = np.fft.rfftn(values, axes=range(len(shape), 0, -1), norm="forward")
    numbers = [np.arange(first // 2 + 1), *((np.arange(n) + n // 2) % n - n // 2 for n in others)]
    # Of two conjugate modes ±m, the one that is positive in lexicographic order stands for both.
    spectrum *= 1 + np.sign(reduce(lambda a, b: max(shape) * a + b, np.ix_(*numbers)))
    sizes = np.abs(spectrum).max(axis=0)
    ascending = np.sort(sizes, axis=None)
    kept = sizes >= ascending[np.cumsum(ascending[:-1]).searchsorted(dropped, "right")]
    modes = [along[index] for along, index in zip(numbers, np.nonzero(kept), strict=True)]
    return FourierSeries(periods, np.stack(modes, axis=1), spectrum[:, kept])


def _probes(kernel: Kernel, box: Box, smooth_from: float) -> Array | None:
    """Gaps (axis, point) that show all that a kernel does from the distance `smooth_from` on.

    Returns None if interval bisection cannot resolve the kernel's formula there.
    """
    halves, start = box.gaps.lengths[:, None] / 2, smooth_from + _NEAR * box.diameter
    single, ranges = kernel, halves
    if isinstance(kernel, ImageSum):
        single, ranges = kernel.kernel, halves + far_field(kernel.kernel, box).cut_off
    if isinstance(single, RadialKernel):
        r: Any = Symbol(variable("x"))
        formula, extent = Formula(node_of(single.value(r))), float(np.linalg.norm(ranges))
        bounds, to_gaps = [(start, extent)], ranges / extent
    elif isinstance(single, VectorKernel):
        formula, to_gaps = single.field.formula, np.eye(box.dimension)
        bounds = [(-end, end) for end in ranges.ravel().tolist()]
    else:
        return None
    cells = features_of(_with_slopes(without_factors(formula)), tuple(bounds), 0).cells
    if np.abs([cells.low, cells.high])[:, ~cells.resolved].max(initial=0) > start:
        return None
    centres = to_gaps @ (cells.low + cells.high).T / 2
    if box.periodic:
        centres -= 2 * halves * np.rint(centres / (2 * halves))
    scattered = _scattered(box.gaps.lengths)
    on_faces = scattered / np.abs(scattered / halves).max(axis=0)
    return np.hstack([scattered, on_faces[:, :_SCATTERED], centres])


def _with_slopes(formula: Formula) -> Formula:
    """A formula plus its partial derivatives, in which alone √(x² + ε²) has a narrow feature."""
    slopes = (partial(formula, name).tree for name in sorted(formula.variables))
    return Formula(reduce(lambda a, b: combine("+", a, b), slopes, formula.tree))
