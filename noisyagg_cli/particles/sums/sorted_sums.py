"""Exact forces along one axis by sorting, for springs of finite reach and for exponentials.

Once the particles are sorted, the sum at each follows from that at its neighbour, so all take O(N)
work. For a spring, a sliding window keeps the mass and the first moment of the particles in reach.
For Θ = e^(−κr), the sum over the left side obeys Lᵢ₊₁ = (Lᵢ + mᵢ) e^(−κ(xᵢ₊₁ − xᵢ)), and likewise
on the right. Recursions of this kind are those of Hofmeyr (2021), "Fast exact evaluation of
univariate kernel sums", as cited in the manual of the R package FKSUM.

The sorted coordinates fill the middle third of an array, the `line`. On a periodic box the images
in reach are added at either end, and a particle feels those within half a period. With all images,
a spring may reach up to a whole period, and the exponentials' images sum to a geometric series. In
the compiled passes, `sizes` holds the number of particles, the reach, and the period or 0. The
reach 0 stands for that geometric series, which needs no images on the line.
"""

import math
from typing import Any

from noisyagg_cli.model.images import ImageSum
from noisyagg_cli.model.kernels import RadialKernel
from noisyagg_cli.particles.sums.compiled import Floats, Integers, c_function
from noisyagg_cli.particles.sums.kernel_sum import KernelSum, SumsByTarget, TracedParticles

# A bucket with more particles than this is split again. For fewer, insertion sort is faster.
_FULL_BUCKET = 24
# A range that is longer than the first number is split into only the second number of buckets, so
# that their counters stay in the cache.
_LONG_RANGE, _FEW_BUCKETS = 8192, 1024


def sorted_sum(particles: TracedParticles, term: KernelSum) -> SumsByTarget:
    """Add the passes that compute a gradient sum by sorting, and return its symbols.

    In more than one dimension this serves a spring that reaches across the whole periodic box,
    whose force separates into one sum for each axis.
    """
    kernel, program, n = term.kernel, particles.program, particles.population.size
    all_images = isinstance(kernel, ImageSum)
    kernel = kernel.kernel if isinstance(kernel, ImageSum) else kernel
    assert isinstance(kernel, RadialKernel)
    line, masses, *scratch = (program.row(3 * n + 2) for _ in range(5))
    order, span = program.row(n), program.row(2)
    exponentials = [number for a, length in kernel.exponentials for number in (a, 1 / length)]
    by_target: SumsByTarget = {s: [] for s in term.targets}
    for x, period in zip(particles.x, particles.box.lengths * particles.box.periodic, strict=True):
        reach = min(kernel.reach, period / 2) if period else kernel.reach
        if all_images:
            reach = 0.0 if kernel.spring is None else kernel.reach
        sizes = program.constants([n, reach, period])
        program.call(c_function(_bucket_sort).address, sizes, x, line, order, *scratch, masses)
        for sources, targets in term.targets_by_sources.items():
            weights: Any = particles.source_strengths(term, sources)
            is_row = not isinstance(weights, float)
            weights = weights if is_row else program.constants([weights])
            inputs = (sizes, weights, program.constants([is_row]), order)
            program.call(c_function(_add_masses_and_images).address, *inputs, line, masses, span)
            (out,) = particles.new_rows(1)
            operands = (sizes, line, masses, span, order, out)
            if kernel.spring is None:
                table = program.constants([len(kernel.exponentials), *exponentials])
                program.call(c_function(_exponential_recursion).address, *operands, table, *scratch)
            else:
                program.call(c_function(_sliding_window).address, *operands)
            for s in targets:
                by_target[s].append(out * (1.0 if kernel.spring is None else kernel.spring))
    return by_target


def _bucket_sort(
    sizes: Floats,
    x: Floats,
    line: Floats,
    order: Integers,
    spare: Floats,
    spare_order: Integers,
    starts: Integers,
    stack: Integers,
) -> None:
    """Sort x into the middle third of the `line`, and write each place's particle to `order`.

    Buckets of equal width are split again where particles crowd, and an insertion sort finishes.
    The other arguments are scratch space: `stack` holds the ranges that are still to be split.
    """
    n = int(sizes[0])
    for i in range(n):
        line[n + i], order[i] = x[i], i
    stack[0], stack[1], top = 0, n, 2 if n > _FULL_BUCKET else 0
    while top:
        top -= 2
        first, end = stack[top], stack[top + 1]
        low = high = line[n + first]
        for i in range(n + first, n + end):
            low, high = min(low, line[i]), max(high, line[i])
        if not high - low > 1e-300:
            continue
        buckets = _FEW_BUCKETS if end - first > _LONG_RANGE else 2 * (end - first)
        scale = (buckets - 0.5) / (high - low)
        for bucket in range(buckets):
            starts[bucket] = 0
        for i in range(first, end):
            spare[i], spare_order[i] = line[n + i], order[i]
            starts[int((spare[i] - low) * scale)] += 1
        free = first
        for bucket in range(buckets):
            count, starts[bucket] = starts[bucket], free
            if count > _FULL_BUCKET:
                stack[top], stack[top + 1], top = free, free + count, top + 2
            free += count
        for i in range(first, end):
            bucket = int((spare[i] - low) * scale)
            place = starts[bucket]
            line[n + place], order[place], starts[bucket] = spare[i], spare_order[i], place + 1
    for i in range(1, n):
        value, index, place = line[n + i], order[i], i
        while place > 0 and line[n + place - 1] > value:
            line[n + place], order[place] = line[n + place - 1], order[place - 1]
            place -= 1
        line[n + place], order[place] = value, index


def _add_masses_and_images(
    sizes: Floats,
    weights: Floats,
    stride: Floats,
    order: Integers,
    line: Floats,
    masses: Floats,
    span: Integers,
) -> None:
    """Put the `weights` into `masses` in sorted order, and extend both by the periodic images.

    `stride` is 0 if one weight serves all. `span` gets the start and the end of the extended line.
    """
    n, reach, period, step = int(sizes[0]), sizes[1], sizes[2], int(stride[0])
    for i in range(n):
        masses[n + i] = weights[step * order[i]]
    first, end = n, 2 * n
    while period and first > 0 and line[n] - (line[first - 1 + n] - period) < reach:
        first -= 1
        line[first], masses[first] = line[first + n] - period, masses[first + n]
    while period and end < 3 * n and line[end - n] + period - line[2 * n - 1] < reach:
        line[end], masses[end] = line[end - n] + period, masses[end - n]
        end += 1
    span[0], span[1] = first, end


def _sliding_window(
    sizes: Floats, line: Floats, masses: Floats, span: Integers, order: Integers, out: Floats
) -> None:
    """Write Σⱼ mⱼ (xᵢ − xⱼ) over |xᵢ − xⱼ| < reach to `out`, in the particles' own order."""
    n, reach, end = int(sizes[0]), sizes[1], span[1]
    middle = line[n + n // 2]
    low = high = span[0]
    mass = moment = 0.0
    for i in range(n):
        here = line[n + i]
        while high < end and line[high] - here < reach:
            mass, moment = mass + masses[high], moment + masses[high] * (line[high] - middle)
            high += 1
        while here - line[low] >= reach:
            mass, moment = mass - masses[low], moment - masses[low] * (line[low] - middle)
            low += 1
        out[order[i]] = mass * (here - middle) - moment


def _exponential_recursion(
    sizes: Floats,
    line: Floats,
    masses: Floats,
    span: Integers,
    order: Integers,
    out: Floats,
    terms: Floats,
    left: Floats,
    right: Floats,
    decay: Floats,
) -> None:
    """Write Σⱼ mⱼ Θ′(xᵢ − xⱼ) for Θ = Σ a e^(−rate·r) to `out`, in the particles' own order.

    `terms` holds the number of exponentials, and then each a and rate. The rest is scratch space.
    """
    n, period, first, last = int(sizes[0]), sizes[2], span[0], span[1] - 1
    all_images = sizes[1] == 0
    for i in range(n):
        out[i] = 0.0
    for term in range(int(terms[0])):
        a, rate = terms[1 + 2 * term], terms[2 + 2 * term]
        # left[i] and right[i] sum m e^(−rate·distance) over everything before and after i.
        for i in range(first, last):
            decay[i] = math.exp(rate * (line[i] - line[i + 1]))
        left[first] = right[last] = 0.0
        for sweep in range(1 + all_images):
            if sweep:  # what has come round the ring once, and then again and again
                seam = math.exp(rate * (line[last] - line[first] - period))
                seam /= -math.expm1(-rate * period)
                left[first] = (left[last] + masses[last]) * seam
                right[last] = (right[first] + masses[first]) * seam
            for i in range(first, last):
                left[i + 1] = (left[i] + masses[i]) * decay[i]
                j = first + last - i
                right[j - 1] = (right[j] + masses[j]) * decay[j - 1]
        low = high = start = end = first
        for i in range(n, 2 * n):
            here = line[i]
            if i == n or here != line[start]:  # coinciding particles exert no force
                start = end = i
                while end < last and line[end + 1] == here:
                    end += 1
            pull = right[end] - left[start]
            if period and not all_images:
                while here - line[low] >= period / 2:
                    low += 1
                while high <= last and line[high] - here < period / 2:
                    high += 1
                if low > first:
                    beyond = left[low - 1] + masses[low - 1]
                    pull += beyond * math.exp(rate * (line[low - 1] - here))
                if high <= last:
                    pull -= (right[high] + masses[high]) * math.exp(rate * (here - line[high]))
            out[order[i - n]] += a * rate * pull
