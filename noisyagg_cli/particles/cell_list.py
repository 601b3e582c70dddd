"""For a kernel of finite reach: the pairs in neighbouring cells, as tiles for the pair sum."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.kernels import RadialKernel
from noisyagg_cli.particles.crowd import Crowd, KernelSum

# In each dimension: this many cells span the reach.
_SPLIT = {1: 4, 2: 2, 3: 1}
# A cell is to hold about this many particles or more, if they are spread evenly.
_OCCUPANCY = 6
# Sorting into cells takes as long as this many pairs do, and as many more for each particle.
_SORTING_PAIRS, _PAIRS_PER_PARTICLE = 1_000_000, 300


def reach_of(total: KernelSum, box: Box) -> float:
    """The distance beyond which a pair adds nothing."""
    kernel = total.kernel
    if not isinstance(kernel, RadialKernel) or kernel.reach == math.inf:
        return math.inf
    vanishes = total.gradient or not kernel.value(np.array([kernel.reach + box.diameter]))
    return kernel.reach if vanishes else math.inf


def cells_pay(total: KernelSum, box: Box, particles: int) -> bool:
    span = (2 + 1 / _SPLIT[box.dimension]) * reach_of(total, box)
    spared = 1 - float(np.minimum(span / box.lengths, 1).prod())
    return spared * particles**2 / 2 > _SORTING_PAIRS + _PAIRS_PER_PARTICLE * particles


def cell_grid(positions: Array, box: Box, side: float) -> tuple[Array, Array, Array]:
    """The lower corner, the shape and the sides of cells that are at least `side` wide.

    They are never many more than the particles.
    """
    low, lengths = box.lower, box.lengths
    if not box.periodic:
        low = np.array([column.min() for column in positions.T])
        lengths = np.maximum(np.array([column.max() for column in positions.T]) - low, side)
    shape = np.clip(lengths // side, 1, 2**20).astype(np.int64)
    while shape.prod() > 2 * len(positions) + 64:
        shape = (shape + 1) // 2
    return low, shape, lengths / shape


def neighbour_tiles(
    crowd: Crowd, x: Array, pairs: Iterable[tuple[int, int]], reach: float
) -> tuple[Array, list[Array]]:
    """An order of the particles, by species and cell; and in that order, each pair's tiles."""
    box, species = crowd.box, len(crowd.population.counts)
    roomy = (_OCCUPANCY * box.volume / len(x)) ** (1 / box.dimension)
    low, shape, sides = cell_grid(x, box, max(reach / _SPLIT[box.dimension], min(roomy, reach)))
    spans, count = np.ceil(reach / sides).astype(int), int(shape.prod())
    cells = np.ravel_multi_index(tuple(((x - low) / sides).astype(int).T), shape, "clip")
    cells += count * crowd.population.species
    order = np.argsort(cells.astype(np.min_scalar_type(count * species)), kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(cells, minlength=count * species))])
    found = []
    for s, q in pairs:
        own = np.flatnonzero(np.diff(starts[s * count : (s + 1) * count + 1]))
        runs = _runs(np.unravel_index(own, shape), shape, spans, box.periodic)
        targets = [np.broadcast_to(s * count + own + end, runs[0].shape) for end in (0, 1)]
        tiles = starts[np.stack([*targets, *(q * count + runs)], axis=-1).reshape(-1, 4)]
        # Within a species, only the sources before a target count.
        found.append(tiles[(tiles[:, 2] < tiles[:, 3]) & ((tiles[:, 2] < tiles[:, 1]) | (s != q))])
    return order, found


def _runs(cells: tuple[Array, ...], shape: Array, spans: Array, periodic: bool) -> Array:
    """The neighbours of some cells, in runs along the last axis: (first or end, run, cell)."""
    *across, along = cells
    size, span = shape[-1], spans[-1]
    if periodic and 2 * span >= size:
        span, periods = size, [0]
    else:
        periods = [-1, 0, 1] if periodic else [0]
    ends = along + np.array([-span, span + 1])[:, None, None] + size * np.array(periods)[:, None]
    ends, runs = np.clip(ends, 0, size), []
    offsets = (
        range(n) if periodic and 2 * m >= n else range(-m, m + 1)
        for n, m in zip(shape[:-1], spans, strict=False)
    )
    for offset in itertools.product(*offsets):
        line, exists = np.zeros_like(along), np.ones(len(along), dtype=bool)
        for index, by, n in zip(across, offset, shape, strict=False):
            line = line * n + (index + by) % n
            exists &= periodic | ((index + by >= 0) & (index + by < n))
        runs.append(line * size + ends * exists)
    return np.concatenate(runs, axis=1)
