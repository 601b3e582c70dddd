"""The lowest positive root of a formula in one of its variables, at many places at once."""

from collections.abc import Callable

import numpy as np

from noisyagg_cli.arrays import Array

# Enough to shrink a bracket that spans a factor of two to neighbouring floats.
_BISECTIONS = 53


def lowest_root(function: Callable[[Array], Array], samples: Array) -> Array:
    """The last float before a function first changes sign, or ∞ where it never does.

    The `samples` ascend along their first axis, by factors of two at most. The function maps them
    to an array (sample, …), and each of its columns gets a root of its own.
    """
    signs = np.sign(np.nan_to_num(function(samples)))
    first = np.take_along_axis(signs, np.abs(signs).argmax(axis=0)[None], axis=0)
    changed = signs * first < 0
    if not changed.any():
        return np.full(signs.shape[1:], np.inf)
    after = changed.argmax(axis=0)[None]
    low, high = samples.ravel()[after - 1], samples.ravel()[after]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        beyond = function(middle) * first < 0
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    return np.where(changed.any(axis=0), low[0], np.inf)
