"""Exact forces along one axis by sorting, for springs of finite reach and for exponentials.

`period` is 0 without periodicity. With it, a particle sees the images within half a period.
"""

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.particles.compiled import compiled

# One pass of the radix sort takes this many bits, so that its counters stay in the cache.
_DIGIT_BITS = 9


def spring_sum(x: Array, reach: float, period: float) -> Array:
    """Σⱼ (xᵢ − xⱼ) over |xᵢ − xⱼ| < reach, for each row of `x`."""
    out = np.empty(x.shape)
    _springs(x, _order(x), min(reach, period / 2) if period else reach, period, out)
    return out


def exponential_sum(x: Array, terms: tuple[tuple[float, float], ...], period: float) -> Array:
    """Σⱼ Θ′(xᵢ − xⱼ) with Θ = Σ a e^(−r/ℓ), for each row of `x`."""
    out = np.zeros(x.shape)
    _exponentials(x, _order(x), np.array(terms, dtype=float), period, out)
    return out


def _order(x: Array) -> Array:
    order = np.empty(x.shape, dtype=np.int64)
    return order if _radix_order(x, order) else np.argsort(x, axis=1)


@compiled
def _radix_order(x: Array, order: Array) -> bool:
    """`argsort` in linear time: a radix sort on about 100 N levels, and insertion within a level.

    False if a level is too crowded for that, as when the particles have collapsed to points.
    """
    n = x.shape[1]
    index_bits = int(np.log2(n)) + 1
    passes = (index_bits + 15) // _DIGIT_BITS
    starts = np.empty((passes, 1 << _DIGIT_BITS), dtype=np.int64)
    keys, spare = np.empty(n, dtype=np.uint64), np.empty(n, dtype=np.uint64)
    digit = np.uint64((1 << _DIGIT_BITS) - 1)
    for row in range(len(x)):
        values, sorted_indices = x[row], order[row]
        low = high = values[0]
        for value in values:
            low, high = min(low, value), max(high, value)
        scale = (2.0 ** (passes * _DIGIT_BITS) - 1) / (high - low + 1e-200)
        for i in range(n):  # the low bits hold the index
            keys[i] = (np.int64((values[i] - low) * scale) << index_bits) | i
        starts[:] = 0
        for place in range(passes):
            shift, free = np.uint64(index_bits + place * _DIGIT_BITS), starts[place]
            for key in keys:
                free[(key >> shift) & digit] += 1
            total = 0
            for level in range(len(free)):
                free[level], total = total, total + free[level]
            for key in keys:
                bucket = (key >> shift) & digit
                spare[np.uint64(free[bucket])] = key
                free[bucket] += 1
            keys, spare = spare, keys
        previous, tied, signed = -1, 0, keys.view(np.int64)
        for i in range(n):
            packed = signed[i]
            level, index = packed >> index_bits, packed & ((1 << index_bits) - 1)
            tied = tied + 1 if level == previous else 0
            previous, slot = level, i
            while slot > i - tied and values[sorted_indices[slot - 1]] > values[index]:
                sorted_indices[slot] = sorted_indices[slot - 1]
                slot -= 1
            sorted_indices[slot] = index
            if i - slot > 64:
                return False
    return True


@compiled
def _line_up(x: Array, order: Array, reach: float, period: float) -> tuple[Array, int]:
    """The sorted positions between the images in reach, and where the originals start."""
    n = len(x)
    before = after = 0
    if period:
        low, high = x[order[0]], x[order[n - 1]]
        while before < n and low - (x[order[n - 1 - before]] - period) < reach:
            before += 1
        while after < n and x[order[after]] + period - high < reach:
            after += 1
    line = np.empty(before + n + after)
    for i in range(n):
        line[before + i] = x[order[i]]
    for i in range(before):
        line[i] = line[n + i] - period
    for i in range(after):
        line[before + n + i] = line[before + i] + period
    return line, before


@compiled
def _springs(x: Array, order: Array, reach: float, period: float, out: Array) -> None:
    n = x.shape[1]
    for row in range(x.shape[0]):
        line, first = _line_up(x[row], order[row], reach, period)
        middle = line[first + n // 2]
        low = high = 0
        total = 0.0
        for i in range(first, first + n):
            here = line[i]
            while high < len(line) and line[high] - here < reach:
                total += line[high] - middle
                high += 1
            while here - line[low] >= reach:
                total -= line[low] - middle
                low += 1
            out[row, order[row, i - first]] = (high - low) * (here - middle) - total


@compiled
def _exponentials(x: Array, order: Array, terms: Array, period: float, out: Array) -> None:
    n = x.shape[1]
    for row in range(x.shape[0]):
        line, first = _line_up(x[row], order[row], period / 2, period)
        size = len(line)
        decay, left, right = np.empty(size), np.zeros(size), np.zeros(size)
        for term in range(len(terms)):
            rate = 1 / terms[term, 1]
            # left[i] and right[i] sum e^(−distance/ℓ) over everything before and after i.
            for i in range(1, size):
                decay[i] = np.exp(rate * (line[i - 1] - line[i]))
            for i in range(1, size):
                left[i] = (left[i - 1] + 1) * decay[i]
                j = size - i
                right[j - 1] = (right[j] + 1) * decay[j]
            low = high = start = end = 0
            for i in range(first, first + n):
                here = line[i]
                if i == first or here != line[start]:  # coinciding particles exert no force
                    start = end = i
                    while end + 1 < size and line[end + 1] == here:
                        end += 1
                pull = right[end] - left[start]
                if period:
                    while here - line[low] >= period / 2:
                        low += 1
                    while high < size and line[high] - here < period / 2:
                        high += 1
                    if low > 0:
                        pull += (left[low - 1] + 1) * np.exp(rate * (line[low - 1] - here))
                    if high < size:
                        pull -= (right[high] + 1) * np.exp(rate * (here - line[high]))
                out[row, order[row, i - first]] += terms[term, 0] * rate * pull
