"""The direct sum over pairs, for any kernel, in tiles that stay in the cache.

For the force of a radial kernel, compiled loops measure a tile's distances and add up its forces.
In between, the kernel's own NumPy `slope` runs on the whole tile, so a new kernel or a formula
needs no compiling. Every other sum is done by NumPy alone.
"""

from collections.abc import Callable

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.kernels import Kernel, RadialKernel
from noisyagg_cli.particles.compiled import compiled, compiled_sum
from noisyagg_cli.threads import thread_map

Slope = Callable[[Array], Array]

# A tile of distances fills 256 KiB, which a core keeps in its cache.
_ROWS, _COLUMNS = 64, 512
# The work is cut into at most this many pieces, whatever the number of threads.
_LANES = 8


def periods(box: Box) -> Array:
    return box.lengths * box.periodic


def pair_sum(positions: Array, slope: Slope, box: Box) -> Array:
    """Σⱼ ∇Θ(xᵢ − xⱼ) for positions (particle, axis). Each pair is evaluated once."""
    x = np.ascontiguousarray(positions.T)
    n = x.shape[1]
    lanes = min(_LANES, 1 + n // 400)

    def lane(index: int) -> Array:
        total = np.zeros_like(x)
        for top in range(index * _ROWS, n, lanes * _ROWS):
            rows = (top, min(top + _ROWS, n))
            _add_rows(x, rows, x, top, slope, box, total, mutual=True)
        return total

    return np.asarray(sum(thread_map(lane, range(lanes)))).T


def sum_at(targets: Array, sources: Array, slope: Slope, box: Box) -> Array:
    """Σⱼ ∇Θ(tᵢ − sⱼ) at each target."""
    t, s = np.ascontiguousarray(targets.T), np.ascontiguousarray(sources.T)
    total = np.zeros_like(t)
    for top in range(0, len(targets), _ROWS):
        _add_rows(t, (top, min(top + _ROWS, len(targets))), s, 0, slope, box, total, mutual=False)
    return total.T


def over_pairs(
    kernel: Kernel, box: Box, targets: Array, sources: Array, weights: Array | None, gradient: bool
) -> Array:
    """Σⱼ wⱼ Θ(tᵢ − sⱼ) as an array (target, 1), or the sum of ∇Θ as (target, axis)."""
    if gradient and weights is None and isinstance(kernel, RadialKernel):
        return sum_at(targets, sources, kernel.slope, box)
    t, s = np.ascontiguousarray(targets.T), np.ascontiguousarray(sources.T)
    total = np.zeros((len(targets), box.dimension if gradient else 1))

    def add_rows(top: int) -> None:
        rows = slice(top, top + _ROWS)
        for left in range(0, len(sources), _COLUMNS):
            columns = slice(left, left + _COLUMNS)
            gaps = list(t[:, rows, None] - s[:, None, columns])
            for gap, period in zip(gaps, periods(box), strict=True):
                if period:
                    gap -= period * np.rint(gap * (1 / period))
            with np.errstate(all="ignore"):
                parts = kernel.gradient(gaps) if gradient else [kernel.at(gaps)]
            for axis, part in enumerate(parts):
                total[rows, axis] += (part if weights is None else part * weights[columns]).sum(1)

    thread_map(add_rows, range(0, len(targets), _ROWS))
    return total


def _add_rows(
    t: Array,
    rows: tuple[int, int],
    s: Array,
    first: int,
    slope: Slope,
    box: Box,
    total: Array,
    mutual: bool,
) -> None:
    period, height = periods(box), rows[1] - rows[0]
    # Coinciding particles get a harmless distance; their zero separation cancels its force.
    harmless = 0.1 * float(box.lengths[0])
    for left in range(first, s.shape[1], _COLUMNS):
        r = np.empty((height, min(_COLUMNS, s.shape[1] - left)))
        _distances(t, rows[0], s, left, period, harmless, r)
        np.divide(slope(r), r, out=r)
        reaction_from = max(rows[1] - left, 0) if mutual else r.shape[1]
        _accumulate(t, rows[0], s, left, period, r, reaction_from, total)


@compiled
def _distances(
    t: Array, top: int, s: Array, left: int, period: Array, harmless: float, r: Array
) -> None:
    for i in range(r.shape[0]):
        row = r[i]
        row[:] = 0.0
        for axis in range(len(period)):
            here, others, length = t[axis, top + i], s[axis, left:], period[axis]
            inverse = 1 / length if length else 0.0
            for j in range(len(row)):
                gap = here - others[j]
                gap -= length * np.rint(gap * inverse)
                row[j] += gap * gap
        for j in range(len(row)):
            row[j] = np.sqrt(row[j]) if row[j] > 0 else harmless


@compiled
def _accumulate(
    t: Array,
    top: int,
    s: Array,
    left: int,
    period: Array,
    weights: Array,
    reaction_from: int,
    total: Array,
) -> None:
    """Columns from `reaction_from` on are not rows of this tile, and get the opposite force."""
    width = weights.shape[1]
    forces, reaction = np.empty(width), np.empty(width)
    for axis in range(len(period)):
        others, length = s[axis, left:], period[axis]
        inverse = 1 / length if length else 0.0
        reaction[:] = 0.0
        for i in range(weights.shape[0]):
            here, row = t[axis, top + i], weights[i]
            for j in range(width):
                gap = here - others[j]
                forces[j] = row[j] * (gap - length * np.rint(gap * inverse))
                reaction[j] += forces[j]
            total[axis, top + i] += _total(forces)
        for j in range(reaction_from, width):
            total[axis, left + j] -= reaction[j]


@compiled_sum
def _total(values: Array) -> float:
    total = 0.0
    for j in range(len(values)):
        total += values[j]
    return total
