"""Frames in batches, since on a small grid the calls into NumPy cost more than the arithmetic.

A frame's numbers must not depend on its batch, because a checkpoint can end a batch anywhere and a
resumed run keeps its bits. Transforms and sums treat each frame alike. For matrix products, a batch
gets a second axis of length 1, by which `arrays.times_along` gives each frame its own.
"""

from collections.abc import Sequence

import numpy as np

from noisyagg_cli.accuracy.storing import reported_density
from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.solvers.stepping.driver import Frame

# The densities of a batch take about this many bytes, so that it stays in the processor's cache.
_BATCH_BYTES = 2**18


def batch_size(gridded: GriddedModel) -> int:
    """How many frames of a model make a batch."""
    return max(_BATCH_BYTES // (8 * gridded.size), 1)


def states_of(frames: Sequence[Frame]) -> Array:
    """The states of some frames of one system, as an array (frame, 1, species, mode…)."""
    return np.array([frame.state for frame in frames])[:, None]


def densities_of(frames: Sequence[Frame]) -> Array:
    """The `reported_density` of some ascending frames, as an array (frame, species, x…)."""
    if len(frames) == 1:  # spares a large grid the copies
        return reported_density(frames[0])[None]
    densities = frames[0].system.density(states_of(frames))[:, 0]
    if not frames[0].time:
        densities[0] = reported_density(frames[0])
    return densities
