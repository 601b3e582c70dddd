"""Which algorithm takes a sum over particles: the fastest that its kernel allows."""

import math
from collections.abc import Sequence

from noisyagg_cli.model.box import Box
from noisyagg_cli.model.kernels import Cosine, RadialKernel
from noisyagg_cli.particles import moments
from noisyagg_cli.particles.cell_list import cells_pay
from noisyagg_cli.particles.crowd import Crowd, KernelSum, Summed
from noisyagg_cli.particles.pair_sum import pair_sums

# Up to this many particles, the pair sum is faster than the sums over cells.
_CELL_SUMS_ABOVE = 2500


def algorithm_for(total: KernelSum, method: str, box: Box, particles: int) -> str:
    """`method` is exact, direct or mesh."""
    kernel = total.kernel
    if kernel.is_constant:
        return "a total"
    if method == "direct":
        return "pair sum"
    if isinstance(kernel, Cosine):
        return "Fourier moments"
    if method == "mesh":
        return "mesh"
    if total.gradient and isinstance(kernel, RadialKernel):
        reach = kernel.reach
        if kernel.spring is not None:
            if reach == math.inf and not box.periodic:
                return "mean"
            if box.dimension == 1 or reach > (box.diameter if box.periodic else math.inf):
                return "sorted window"
            fits = not box.periodic or reach <= box.lengths.min() / 2
            if fits and not total.weight and particles > _CELL_SUMS_ABOVE:
                return "cell sums"
        if kernel.exponentials and box.dimension == 1:
            return "sorted recursion"
    return "cell list" if cells_pay(total, box, particles) else "pair sum"


def take_sums(
    crowd: Crowd, totals: Sequence[KernelSum], algorithm: str, mesh: tuple[int, ...] | None
) -> list[Summed]:
    """Adds the passes to the crowd's program. Those that need Numba import it only now."""
    if algorithm in ("pair sum", "cell list"):
        return pair_sums(crowd, totals, by_cells=algorithm == "cell list")
    if algorithm == "mesh":
        from noisyagg_cli.particles.mesh import mesh_sum

        return [mesh_sum(crowd, total, mesh or ()) for total in totals]
    if algorithm == "cell sums":
        from noisyagg_cli.particles.cell_sums import cell_sum

        return [cell_sum(crowd, total) for total in totals]
    if algorithm in ("sorted window", "sorted recursion"):
        from noisyagg_cli.particles.sorted_sums import sorted_sum

        return [sorted_sum(crowd, total) for total in totals]
    by_moments = {
        "a total": moments.constant_sum,
        "mean": moments.mean_sum,
        "Fourier moments": moments.fourier_sum,
    }
    return [by_moments[algorithm](crowd, total) for total in totals]
