"""Counting the clusters of a density, or of each in a batch."""

import math
from collections.abc import Callable

import numpy as np

from noisyagg_cli.arrays import Array, along
from noisyagg_cli.space.grid import Grid
from noisyagg_cli.space.initial_data import blur
from noisyagg_cli.space.resampling import is_rough

# The blurs, in cells, that are tried in turn on a histogram.
_BLURS = (0, 0.6, 0.85, 1.2, 1.7, 2.4, 3.4, 5, 7, 10)
# Shares of the way from the lowest to the highest density: that of a cluster, and of empty space.
_LEVEL, _EMPTY = 0.2, 0.03
# A cluster has at least this share of the mass, and this many particles.
_LEAST_MASS, _FEWEST = 0.01, 2.5


def count_clusters(density: Array, grid: Grid) -> int:
    """The connected regions above a fifth of the way from the lowest to the highest density.

    A density that varies by less than 5% of its peak has none, and a region with under 1% of the
    unit mass is not counted.
    """
    if grid.dimension > 1 and not grid.binned and is_rough(density, grid):
        density = blur(density, grid, grid.spacing)  # a grid breaks a thin ring or sheet into beads
    relief = _Relief(density[None], grid)
    return int(relief.count(relief.regions(_LEVEL, relief.varies), True, _LEAST_MASS).sum())


def count_sampled_clusters(histograms: Array, grid: Grid, particles: int) -> Array:
    """For each of a batch, which is blurred until its peak is well sampled.

    That is also so once a wider blur draws hardly more particles into the peak.
    """
    blurred, windows = np.empty_like(histograms), np.empty(len(histograms))
    waiting, before = np.arange(len(histograms)), np.zeros(len(histograms))
    for cells in _BLURS:
        blurred[waiting] = densities = blur(histograms[waiting], grid, cells * grid.spacing)
        window = grid.cell_volume * max(2 * math.sqrt(math.pi) * cells, 1) ** grid.dimension
        windows[waiting], sample = window, densities.max(grid.space_axes) * window * particles
        ready = (sample >= min(150, particles / 4 + 3)) | ((sample >= 10) & (sample < 1.2 * before))
        waiting, before = waiting[~ready], sample[~ready]
        if not len(waiting):
            break
    relief = _Relief(blurred, grid)
    return _beyond_noise(relief, windows.reshape(relief.low.shape), particles)


class _Relief:
    """A batch of densities, with the heights between the lowest and the highest of each."""

    def __init__(self, densities: Array, grid: Grid) -> None:
        self.densities, self.grid = densities, grid
        self.low, self.high = (np.maximum(self.each(of, densities), 0) for of in (np.min, np.max))
        self.varies = self.high - self.low >= 0.05 * self.high

    def each(self, reduce: Callable[..., Array], values: Array) -> Array:
        return reduce(values, self.grid.space_axes, keepdims=True)

    def height(self, share: float) -> Array:
        return self.low + share * (self.high - self.low)

    def regions(self, share: float, chosen: Array) -> Array:
        return _regions(chosen & (self.densities > self.height(share)), self.grid)

    def holding(self, labels: Array, marks: Array | bool, mass: float) -> Array:
        """For each label, whether its region has a marked cell and that much mass."""
        masses = np.bincount(labels.ravel(), (self.densities * self.grid.weights).ravel())
        return (np.bincount(labels[marks & (labels > 0)], minlength=len(masses)) > 0) & (
            masses >= mass
        )

    def count(self, labels: Array, marks: Array | bool, mass: float) -> Array:
        """For each density, the number of such regions."""
        holding = self.holding(labels, marks, mass)
        owners = np.zeros(len(holding), dtype=int)
        owners[labels[labels > 0]] = labels.nonzero()[0]
        return np.bincount(owners[holding], minlength=len(labels))


def _beyond_noise(relief: _Relief, window: Array, particles: int) -> Array:
    """A region must stand out from the noise of counting, or else lie in empty space.

    Few particles give no peak that stands out, so the gaps between them must tell.
    """
    densities, grid, quantum = relief.densities, relief.grid, 1 / (window * particles)
    mean, level = relief.each(np.mean, densities), relief.height(_LEVEL)
    # The spread against that of uniform particles, whose cube root is about normal.
    spread = relief.each(np.var, densities) / np.maximum(quantum * mean, 1e-300)
    chance = np.sqrt(2 * window / (9 * 2 ** (grid.dimension / 2) * grid.volume))
    gaps = (np.cbrt(spread) > 1 + 3.5 * chance) & (relief.low < _EMPTY * relief.high)
    varies = relief.varies & (gaps | (relief.high - relief.low >= 9 * np.sqrt(quantum * mean)))
    regions, islands = relief.regions(_LEVEL, varies), relief.regions(_EMPTY, varies)
    tall = densities > level + 3.5 * np.sqrt(quantum * level)
    counted = relief.holding(regions, tall, _LEAST_MASS)[regions]
    unseen = (regions > 0) & ~relief.holding(islands, counted, 0)[islands]
    least = max(_LEAST_MASS, _FEWEST / particles)
    return relief.count(regions, tall, _LEAST_MASS) + relief.count(islands, unseen, least)


def _regions(inside: Array, grid: Grid) -> Array:
    """Labels from 1, which differ between the members of the batch."""
    if grid.dimension == 1:  # spares a short 1D run the import of SciPy
        begins = inside.copy()
        begins[:, 1:] &= ~inside[:, :-1]
        labels = np.cumsum(begins).reshape(inside.shape) * inside
    else:
        from scipy.ndimage import generate_binary_structure, label

        neighbours = generate_binary_structure(inside.ndim, 1)
        neighbours[[0, 2]] = False
        labels = label(inside, neighbours)[0]
    if not grid.periodic:
        return labels
    seams = np.hstack(
        [
            [along(labels, a, end).ravel() for end in (slice(1), slice(-1, None))]
            for a in grid.space_axes
        ]
    )
    seams, lowest = seams[:, seams.all(axis=0)], np.arange(labels.max() + 1)
    while np.diff(lowest[seams], axis=0).any():
        joined = lowest[seams].min(axis=0)
        for side in seams:
            np.minimum.at(lowest, side, joined)
    return lowest[labels]
