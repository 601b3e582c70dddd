"""Exact forces along one axis by sorting, for springs of finite reach and for exponentials.

The sorted particles form a line, which on a periodic box has the images in reach at either end.
A particle sees those within half a period.
"""

import math
from typing import Any

from noisyagg_cli.model.kernels import RadialKernel
from noisyagg_cli.particles.compiled import Indices, Numbers, compiled_pass
from noisyagg_cli.particles.crowd import Crowd, KernelSum, Summed

# A bucket with more particles than this is split again, and any other is left to insertion.
_CROWDED = 24
# One split makes at most this many buckets of a long stretch, so that it stays in the cache.
_LONG, _FEW_BUCKETS = 8192, 1024


def sorted_sum(crowd: Crowd, total: KernelSum) -> Summed:
    """In more than one dimension it serves a spring whose reach is the whole periodic box."""
    kernel, program, n = total.kernel, crowd.program, crowd.size
    assert isinstance(kernel, RadialKernel)
    line, masses, left, right, decay = (program.row(3 * n + 2) for _ in range(5))
    order, span = program.row(n), program.row(2)
    terms = [number for a, length in kernel.exponentials for number in (a, 1 / length)]
    found: Summed = {s: [] for s in total.targets}
    for x, period in zip(crowd.x, crowd.box.lengths * crowd.box.periodic, strict=True):
        reach = min(kernel.reach, period / 2) if period else kernel.reach
        sizes = program.constants([n, reach, period])
        program.call(
            compiled_pass(_sort).address, sizes, x, line, order, left, right, decay, masses
        )
        for sources, targets in total.groups.items():
            weights: Any = crowd.weights(total, sources)
            is_row = not isinstance(weights, float)
            weights = weights if is_row else program.constants([weights])
            lining = (sizes, weights, program.constants([is_row]), order, line, masses, span)
            program.call(compiled_pass(_line_up).address, *lining)
            (out,) = crowd.rows(1)
            operands = (sizes, line, masses, span, order, out)
            if kernel.spring is None:
                own = (program.constants([len(kernel.exponentials), *terms]), left, right, decay)
                program.call(compiled_pass(_exponentials).address, *operands, *own)
            else:
                program.call(compiled_pass(_springs).address, *operands)
            for s in targets:
                found[s].append(out * (1.0 if kernel.spring is None else kernel.spring))
    return found


def _sort(
    sizes: Numbers,
    x: Numbers,
    line: Numbers,
    order: Indices,
    spare: Numbers,
    spare_order: Indices,
    starts: Indices,
    waiting: Indices,
) -> None:
    """Into the middle third of the line, by buckets that are split again where particles crowd."""
    n = int(sizes[0])
    for i in range(n):
        line[n + i], order[i] = x[i], i
    waiting[0], waiting[1], top = 0, n, 2 if n > _CROWDED else 0
    while top:
        top -= 2
        first, end = waiting[top], waiting[top + 1]
        low = high = line[n + first]
        for i in range(n + first, n + end):
            low, high = min(low, line[i]), max(high, line[i])
        if not high - low > 1e-300:
            continue
        buckets = _FEW_BUCKETS if end - first > _LONG else 2 * (end - first)
        scale = (buckets - 0.5) / (high - low)
        for bucket in range(buckets):
            starts[bucket] = 0
        for i in range(first, end):
            spare[i], spare_order[i] = line[n + i], order[i]
            starts[int((spare[i] - low) * scale)] += 1
        free = first
        for bucket in range(buckets):
            count, starts[bucket] = starts[bucket], free
            if count > _CROWDED:
                waiting[top], waiting[top + 1], top = free, free + count, top + 2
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


def _line_up(
    sizes: Numbers,
    weights: Numbers,
    stride: Numbers,
    order: Indices,
    line: Numbers,
    masses: Numbers,
    span: Indices,
) -> None:
    """Adds the weights and the images. The whole line then lies in `span`."""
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


def _springs(
    sizes: Numbers, line: Numbers, masses: Numbers, span: Indices, order: Indices, out: Numbers
) -> None:
    """Σⱼ wⱼ (xᵢ − xⱼ) over |xᵢ − xⱼ| < reach, by a sliding window."""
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


def _exponentials(
    sizes: Numbers,
    line: Numbers,
    masses: Numbers,
    span: Indices,
    order: Indices,
    out: Numbers,
    terms: Numbers,
    left: Numbers,
    right: Numbers,
    decay: Numbers,
) -> None:
    """Σⱼ wⱼ Θ′(xᵢ − xⱼ) with Θ = Σ a e^(−rate·r). `terms` are their count, and each a and rate."""
    n, period, first, last = int(sizes[0]), sizes[2], span[0], span[1] - 1
    for i in range(n):
        out[i] = 0.0
    for term in range(int(terms[0])):
        a, rate = terms[1 + 2 * term], terms[2 + 2 * term]
        # left[i] and right[i] sum w e^(−rate·distance) over everything before and after i.
        for i in range(first, last):
            decay[i] = math.exp(rate * (line[i] - line[i + 1]))
        left[first] = right[last] = 0.0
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
            if period:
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
