"""An interaction sum straight from its definition, between any targets and any sources.

The particle–mesh method uses it to measure its own error, and for particles outside a free box.
"""

from functools import partial

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.native.program import Program
from noisyagg_cli.formulas.native.vectors import WIDTH
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.images import ImageSum
from noisyagg_cli.particles.sums.kernel_sum import KernelSum
from noisyagg_cli.particles.sums.pair_sum import gap_in_tile, tiles_between
from noisyagg_cli.particles.sums.pair_terms import pair_term
from noisyagg_cli.threads import split_evenly, thread_map


def plain_sum(term: KernelSum, box: Box, targets: Array, sources: Array, weights: Array) -> Array:
    """Σⱼ wⱼ Θ(tᵢ − sⱼ) as an array (target, 1), or for a gradient Σⱼ wⱼ ∇Θ as (target, axis).

    The `targets` t and the `sources` s are arrays (particle, axis).
    """
    table = np.zeros((box.dimension + 1, len(sources) + WIDTH))
    table[:-1, :-WIDTH], table[-1, :-WIDTH] = sources.T, weights
    total = np.zeros((box.dimension if term.gradient else 1, len(targets)))
    add = partial(_add_sums, term, box, np.ascontiguousarray(targets), table, total)
    thread_map(add, split_evenly(len(targets)))
    return total.T


def _add_sums(
    term: KernelSum, box: Box, targets: Array, sources: Array, total: Array, span: slice
) -> None:
    """Add to `total` at a span of the targets. `sources` holds the axes and the weights in rows."""
    program, images = Program(), term.kernel if isinstance(term.kernel, ImageSum) else None
    x = [program.argument(0, axis, box.dimension) for axis in range(box.dimension)]
    *y, weight = (program.argument(1, at, 1) for at in range(0, sources.size, sources.shape[1]))
    rows = [program.argument(2, at, 1) for at in range(0, total.size, len(targets))]
    values = pair_term(term, box, gap_in_tile(program, box, x, y, images), mass_dt=None)
    tiles = program.fixed_tiles(tiles_between(span, slice(0, sources.shape[1] - WIDTH), images))
    sums = [program.at_source(weight) * value for value in values]
    program.over_pairs(tiles, zip(rows, sums, strict=True), [])
    program.run(*(array[None, None] for array in (targets, sources, total)))
