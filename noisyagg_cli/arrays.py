"""The type of our arrays, and ways to work along any axis of one."""

from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def along(values: Array, axis: int, span: slice) -> Array:
    """A view of the entries whose index along one axis lies in `span`."""
    return values[(slice(None),) * (axis % values.ndim) + (span,)]


def times_along(matrix: Array, values: Array, axis: int) -> Array:
    """The matrix applied to every line of `values` along a negative `axis`.

    The round-off of a matrix product depends on its shape. Each index of any axes before the last
    three gets a product of its own, and so the same bits however many others there are.
    """
    if axis == -1 and values.ndim <= 2:
        return values @ matrix.T
    if axis == -1:
        rows = values.reshape(*values.shape[:-3], -1, values.shape[-1])
        return (rows @ matrix.T).reshape(*values.shape[:-1], -1)
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    return (matrix @ values.reshape(*before, values.shape[axis], -1)).reshape(*before, -1, *after)


def distinct(*parts: Any) -> Array:
    """The distinct numbers in some arrays, ascending. `np.unique` would import `numpy.ma`."""
    values = np.sort(np.concatenate(parts, axis=None))
    is_new = np.ones(len(values), bool)
    is_new[1:] = values[1:] != values[:-1]
    return values[is_new]


def added(parts: Iterable[Array]) -> Array:
    """The sum of one or more arrays, or of the symbols that stand for them."""
    return cast(Array, sum(parts))
