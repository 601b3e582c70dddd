"""A sum over pairs as it is defined, in NumPy. It checks the mesh, and serves its few strays."""

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.kernels import Kernel
from noisyagg_cli.particles.pair_terms import nearest_gaps
from noisyagg_cli.threads import thread_map

# A tile of distances fills 256 KiB, which a core keeps in its cache.
_TILE = 32_768
_ROWS = 64


def over_pairs(
    kernel: Kernel, box: Box, targets: Array, sources: Array, weights: Array, gradient: bool
) -> Array:
    """Σⱼ wⱼ Θ(tᵢ − sⱼ) as an array (target, 1), or the sum of ∇Θ as (target, axis)."""
    t, s = np.ascontiguousarray(targets.T), np.ascontiguousarray(sources.T)
    total = np.zeros((len(targets), box.dimension if gradient else 1))
    height = max(_ROWS, _TILE // max(len(sources), 1))

    def add_rows(top: int) -> None:
        rows, width = slice(top, top + height), _TILE // min(height, len(targets) - top)
        for left in range(0, len(sources), width):
            columns = slice(left, left + width)
            gaps = nearest_gaps(box, list(t[:, rows, None]), list(s[:, None, columns]))
            with np.errstate(all="ignore"):
                parts = kernel.gradient(gaps) if gradient else [kernel.at(gaps)]
            for axis, part in enumerate(parts):
                total[rows, axis] += np.einsum("ij,j->i", part, weights[columns])

    thread_map(add_rows, range(0, len(targets), height))
    return total
