"""Moves densities between grids, and point masses onto a grid.

A smooth density is interpolated by quintic splines (SciPy's `make_interp_spline`), at sixth order.
A rough one is remapped conservatively, by the overlap of the cells, which is of first order but
cannot ring. `interpolate` is local Lagrange interpolation, whose order is its number of points.
"""

import itertools
from functools import lru_cache
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.diagnostics.resolution import roughness
from noisyagg_cli.discretisation.grid import Grid

# A periodic axis is continued by this many points, over which a spline forgets its ends.
_PADDING = 24
# From this `roughness` on, a peak is only a few points wide, and a spline through it would ring.
_ROUGH = 0.06


def is_rough(density: Array, grid: Grid) -> Any:
    """Whether the values are better read as cell averages than as samples of a smooth function.

    Leading axes are a batch, and give an array.
    """
    return grid.binned or roughness(density, grid.dimension) > _ROUGH


def block_means(values: Array, factor: int) -> Array:
    """Averages over blocks of `factor` points along every axis."""
    for axis, n in enumerate(values.shape):  # one axis at a time is several times faster
        blocks = values.reshape(
            *values.shape[:axis], n // factor, factor, *values.shape[axis + 1 :]
        )
        values = blocks.mean(axis + 1)
    return values


def cloud_in_cell(positions: Array, masses: Array, grid: Grid) -> Array:
    """Deposit masses at positions (row, axis) on a grid, with cloud-in-cell weights.

    Each mass is shared multilinearly between its nearest points, which keeps its mean position.
    """
    first = np.array([x[0] for x in grid.axes])
    below, fraction = np.divmod((positions - first) / grid.spacing, 1)
    values = np.zeros(grid.size)
    for corner in itertools.product((0, 1), repeat=grid.dimension):
        index = tuple((below.astype(int) + corner).T)
        cells = np.ravel_multi_index(index, grid.shape, "wrap" if grid.periodic else "clip")
        shares = np.where(corner, fraction, 1 - fraction).prod(axis=1)
        values += np.bincount(cells, shares * masses, grid.size)
    return values.reshape(grid.shape)


def resample(density: Array, source: Grid, target: Grid) -> Array:
    """One density on the `target` grid, which is zero outside the box of the `source`.

    A smooth density is interpolated by quintic splines, and a rough one by the overlap of the
    cells. A binned target gets averages over its bins, and any other the values at its points.
    """
    if (source.bounds, source.shape) == (target.bounds, target.shape) and all(
        np.array_equal(a, b) for a, b in zip(source.axes, target.axes, strict=True)
    ):
        return density
    rough = is_rough(density, source)
    for axis in range(source.dimension):
        moved = _along_first_axis(np.moveaxis(density, axis, 0), source, target, axis, rough)
        density = np.moveaxis(moved, 0, axis)
    return density


def _along_first_axis(values: Array, source: Grid, target: Grid, axis: int, rough: bool) -> Array:
    """Resample along one `axis` of the grids, which is the first axis of `values`."""
    from scipy.interpolate import make_interp_spline

    x, h = source.axes[axis], source.spacing[axis]
    points, width = target.axes[axis], target.spacing[axis]
    low, high = source.bounds[axis]
    if source.periodic:
        index = np.arange(-_PADDING, len(x) + _PADDING)
        x, values = x[0] + h * index, values[index % len(x)]
    if source.periodic and target.periodic and np.isclose(high - low, target.lengths[axis], atol=0):
        points = low + (points - low) % (high - low)
        low, high = x[0], x[-1]
    elif not source.periodic:
        low, high = x[0] - h / 2, x[-1] + h / 2

    if rough:
        mass = np.cumsum(np.concatenate([np.zeros_like(values[:1]), values]), axis=0) * h
        integral = make_interp_spline(np.append(x, x[-1] + h) - h / 2, mass, k=1)
    else:
        spline = make_interp_spline(x, values, k=min(5, len(x) - 1))
        if not target.binned:
            result = spline(np.clip(points, low, high))
            result[(points < low) | (points > high)] = 0
            return result
        integral = spline.antiderivative()
    left, right = (np.clip(points + side * width / 2, low, high) for side in (-1, 1))
    return (integral(right) - integral(left)) / width


def interpolate(values: Array, source: Grid, target: Grid, width: int) -> Array:
    """Values (…, x…) on another grid of the same box, by polynomials through `width` points."""
    for axis in source.space_axes:
        values = interpolate_along(values, source, target, axis, width)
    return values


def interpolate_along(
    values: Array, source: Grid, target: Grid, axis: int, width: int, lean: int = 0
) -> Array:
    """Lagrange interpolation along one negative axis, through `width` points around each target.

    The stencils are shifted by `lean` points, which makes them one-sided.
    """
    indices, weights = _stencils(source, target, axis, width, lean)
    return np.asarray(sum(w * values.take(i, axis) for i, w in zip(indices, weights, strict=True)))


@lru_cache(maxsize=12)
def _stencils(source: Grid, target: Grid, axis: int, width: int, lean: int) -> tuple[Array, Array]:
    """The indices and the Lagrange weights (stencil point, target) of `interpolate_along`."""
    count, width = source.shape[axis], min(width, source.shape[axis])
    places = (target.axes[axis] - source.axes[axis][0]) / source.spacing[axis]
    first = np.floor(places + 1e-9).astype(int) - (width - 1) // 2 + lean
    first = first if source.periodic else np.clip(first, 0, count - width)
    steps = np.arange(width)
    gaps, others = (places - first)[:, None] - steps, steps[:, None] != steps
    weights = np.where(others, gaps[:, None, :], 1.0).prod(axis=2)
    weights /= np.where(others, steps[:, None] - steps, 1.0).prod(axis=1)
    return (first + steps[:, None]) % count, weights.T.reshape(width, -1, *[1] * (-1 - axis))
