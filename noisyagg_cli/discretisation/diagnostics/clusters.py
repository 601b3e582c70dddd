"""Counting the clusters of a density, or of a histogram of particles.

A cluster is a connected component of a superlevel set of the density. Components are labelled by
`scipy.ndimage.label`, and joined across periodic faces. A histogram is first smoothed, and its
components must stand out from the Poisson noise of the counts.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.initial.data import blur
from noisyagg_cli.discretisation.resampling import is_rough

# The blurs, in cells, that are tried in turn on a histogram.
_BLURS = (0, 0.6, 0.85, 1.2, 1.7, 2.4, 3.4, 5, 7, 10)
# Shares of the way from the lowest to the highest density: that of a cluster, and of empty space.
_LEVEL, _EMPTY = 0.2, 0.03
# A cluster has at least this share of the mass, and this many particles.
_LEAST_MASS, _FEWEST = 0.01, 2.5
MOST_CLUSTERS = round(1 / _LEAST_MASS)
# The fewest particles in a cluster that is surely found, and in a sample that is called uniform.
_WELL_SAMPLED, _FEWEST_UNIFORM = 10, 50


def count_clusters(density: Array, grid: Grid) -> Any:
    """The number of connected regions above a fifth of the way from the lowest density to the peak.

    A density that varies by less than 5% of its peak has none, and a region with under 1% of the
    unit mass is not counted. One density gives an int. Leading axes are a batch, and give an array.
    """
    batch = density.reshape(-1, *grid.shape)
    if grid.dimension > 1 and not grid.binned and (rough := is_rough(batch, grid)).any():
        # A grid breaks a thin ring or sheet into beads, which a blur over one cell joins again.
        batch = batch.copy()
        batch[rough] = blur(batch[rough], grid, grid.spacing)
    sets = _LevelSets(batch, grid)
    counts = sets.count(sets.regions(_LEVEL, sets.varies), None, _LEAST_MASS)
    batch_shape = density.shape[: -grid.dimension]
    return counts.reshape(batch_shape) if batch_shape else int(counts[0])


def count_sampled_clusters(histograms: Array, grid: Grid, particles: int) -> Array:
    """The number of clusters in each of a batch of histograms, or NaN if the particles are too few.

    A histogram is blurred until its peak is well sampled, or until a wider blur draws hardly more
    particles into it. Clumps that this blur merges are counted on the histogram itself. A count of
    0 says that the particles look uniform, and is never given just for lack of particles.
    """
    blurred, windows = np.empty_like(histograms), np.empty(len(histograms))
    pending, before = np.arange(len(histograms)), np.zeros(len(histograms))
    for cells in _BLURS:
        blurred[pending] = densities = blur(histograms[pending], grid, cells * grid.spacing)
        window = grid.cell_volume * max(2 * math.sqrt(math.pi) * cells, 1) ** grid.dimension
        windows[pending], sample = window, densities.max(grid.space_axes) * window * particles
        ready = (sample >= min(150, particles / 4 + 3)) | ((sample >= 10) & (sample < 1.2 * before))
        pending, before = pending[~ready], sample[~ready]
        if not len(pending):
            break
    sets = _LevelSets(blurred, grid)
    counts = _significant_counts(sets, windows.reshape(sets.low.shape), particles)
    return _checked_against_bins(counts, histograms, blurred, grid, particles)


def _checked_against_bins(
    counts: Array, histograms: Array, blurred: Array, grid: Grid, particles: int
) -> Array:
    """Correct counts from blurred histograms where particles share cells far more than by chance.

    The blur has then hidden clumps. They are counted if each is well sampled, and else give NaN.
    """
    # The pairs of particles that share a cell, and the number that the blurred density gives.
    in_cells, shares = particles * grid.cell_volume * histograms, grid.cell_volume * blurred
    pairs = np.maximum((in_cells * (in_cells - 1)).sum(grid.space_axes), 0) / 2
    expected = particles * (particles - 1) / 2 * (shares**2).sum(grid.space_axes)
    # The square root of a Poisson count has the standard deviation ½.
    beyond_chance = np.sqrt(pairs) > np.sqrt(expected) + 1.5
    in_the_box = particles * grid.cell_volume * histograms.sum(grid.space_axes)
    uneven, sparse = beyond_chance & (pairs > 1.5 * expected), in_the_box < _FEWEST_UNIFORM - 0.5
    counts[(counts == 0) & (uneven | sparse)] = np.nan
    # Clumps are much tighter than the blur. Among sparse particles, it takes more to show that.
    factor = np.where(pairs >= particles / 2, 2 * grid.dimension**2, 20)
    if (tight := np.flatnonzero(beyond_chance & (pairs > factor * expected))).size:
        clumps, smallest = _clumps(histograms[tight], grid)
        merged = ~(clumps <= counts[tight])
        trusted = np.where(smallest * particles > _WELL_SAMPLED - 0.5, clumps, np.nan)
        counts[tight[merged]] = trusted[merged]
    return counts


def _clumps(histograms: Array, grid: Grid) -> tuple[Array, Array]:
    """For each histogram, the number of its clumps, and the mass of the smallest.

    A clump is a connected set of occupied cells, with over a fifth of the mass of the largest.
    """
    labels = components(histograms > 0, grid)
    masses = np.bincount(labels.ravel(), (histograms * grid.weights).ravel())
    members, (largest, smallest) = _batch_indices(labels), np.zeros((2, len(labels)))
    np.maximum.at(largest, members[1:], masses[1:])
    counted = (masses > _LEVEL * largest[members]) & (masses >= _LEAST_MASS)
    smallest += largest
    np.minimum.at(smallest, members[counted], masses[counted])
    return np.bincount(members[counted], minlength=len(labels)), smallest


def _batch_indices(labels: Array) -> Array:
    """For each label, the member of the batch in which its region lies."""
    highest = np.maximum.accumulate(labels.reshape(len(labels), -1).max(axis=1))
    return highest.searchsorted(np.arange(highest[-1] + 1))


class _LevelSets:
    """The superlevel sets of a batch of densities.

    Each density lies between its `low` and its `high`, and `varies` if they differ by 5% of the
    latter.
    """

    def __init__(self, densities: Array, grid: Grid) -> None:
        self.densities, self.grid = densities, grid
        self.low = np.maximum(self.over_space(np.min, densities), 0)
        self.high = np.maximum(self.over_space(np.max, densities), 0)
        self.varies = self.high - self.low >= 0.05 * self.high

    def over_space(self, reduce: Callable[..., Array], values: Array) -> Array:
        return reduce(values, self.grid.space_axes, keepdims=True)

    def height(self, share: float) -> Array:
        """The level that lies that share of the way from each density's lowest to its highest."""
        return self.low + share * (self.high - self.low)

    def regions(self, share: float, chosen: Array) -> Array:
        """The labels of the components above `height(share)`, in the `chosen` densities."""
        return components(chosen & (self.densities > self.height(share)), self.grid)

    def qualifies(self, labels: Array, marks: Array | None, mass: float) -> Array:
        """For each label, whether its region has that much mass, and a cell among any `marks`."""
        masses = np.bincount(labels.ravel(), (self.densities * self.grid.weights).ravel())
        qualifies = masses >= mass
        if marks is not None:
            qualifies &= np.bincount(labels[marks], minlength=len(masses)) > 0
        qualifies[0] = False
        return qualifies

    def count(self, labels: Array, marks: Array | None, mass: float) -> Array:
        """For each density, the number of its regions that `qualifies` accepts."""
        qualifies = self.qualifies(labels, marks, mass)
        return np.bincount(_batch_indices(labels)[qualifies], minlength=len(labels))


def _significant_counts(sets: _LevelSets, window: Array, particles: int) -> Array:
    """For each blurred histogram, the regions that stand out from the noise or lie in empty space.

    `window` is the volume over which the blur spreads a particle. Few particles give no peak that
    stands out, so the gaps between them must tell. The count is NaN if a region is as high as a
    cluster but holds only one or two particles.
    """
    densities, grid, one_particle = sets.densities, sets.grid, 1 / (window * particles)
    mean, level = sets.over_space(np.mean, densities), sets.height(_LEVEL)
    # The spread against that of uniform particles, whose cube root is about normal.
    spread = sets.over_space(np.var, densities) / np.maximum(one_particle * mean, 1e-300)
    chance = np.sqrt(2 * window / (9 * 2 ** (grid.dimension / 2) * grid.volume))
    gaps = (np.cbrt(spread) > 1 + 3.5 * chance) & (sets.low < _EMPTY * sets.high)
    varies = sets.varies & (gaps | (sets.high - sets.low >= 9 * np.sqrt(one_particle * mean)))
    regions, islands = sets.regions(_LEVEL, varies), sets.regions(_EMPTY, varies)
    tall = densities > level + 3.5 * np.sqrt(one_particle * level)
    counted = sets.qualifies(regions, tall, _LEAST_MASS)[regions]
    unseen = (regions > 0) & ~sets.qualifies(islands, counted, 0)[islands]
    isolated = sets.count(islands, unseen, max(_LEAST_MASS, _FEWEST / particles))
    undecided = sets.count(islands, unseen, _LEAST_MASS) > isolated
    return np.where(undecided, np.nan, sets.count(regions, tall, _LEAST_MASS) + isolated)


def components(inside: Array, grid: Grid) -> Array:
    """Label the connected components of a batch of masks, from 1, ascending from mask to mask."""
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
    # Components that meet across a periodic face all take the lowest of their labels.
    ends = [[labels.take(end, axis).ravel() for end in (0, -1)] for axis in grid.space_axes]
    seams = np.concatenate(ends, axis=1)
    if not (seams := seams[:, seams.all(axis=0)]).size:
        return labels
    lowest = np.arange(labels.max() + 1)
    while np.diff(lowest[seams], axis=0).any():
        joined = lowest[seams].min(axis=0)
        for side in seams:
            np.minimum.at(lowest, side, joined)
    return lowest[labels]
