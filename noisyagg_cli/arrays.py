"""The type of our arrays, and a way to slice one along any axis."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


def along(values: Array, axis: int, span: slice) -> Array:
    """A view of a range along one axis."""
    return values[(slice(None),) * (axis % values.ndim) + (span,)]
