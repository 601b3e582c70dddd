"""Values and Scharfetter–Gummel fluxes on the faces between finite volumes.

Face i across an axis lies between the cells i and i + 1. A torus has as many faces as cells, and
any other box has one less, since nothing crosses its sides. An `axis` here is negative: it counts
from the end of an array. `finite_volume.py` describes the scheme.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.dual import Dual, Operand, apply_linear, chain, value_of
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.variables import GridValues
from noisyagg_cli.formulas.tree import Values
from noisyagg_cli.model.variables import TIME, LazyValues, split_slope


@cache
def _split_at(first: int, last: int, axis: int) -> tuple[Any, Any]:
    """The indices of the entries before `last` along an axis, and of those from `first` on."""
    after = [slice(None)] * (-1 - axis)
    return (..., slice(last), *after), (..., slice(first, None), *after)


def rolled(values: Array, shift: int, axis: int) -> Array:
    """The result of `np.roll` for a `shift` of ±1, in a third of its time on small arrays."""
    head, tail = _split_at(-shift, -shift, axis)
    return np.concatenate((values[tail], values[head]), axis)


def sides(values: Operand, grid: Grid, axis: int) -> tuple[Any, Any]:
    """The values in the cells to the left and to the right of each face across an axis."""
    if isinstance(values, Dual):
        pair = apply_linear(partial(sides, grid=grid, axis=axis), values)
        return pair[0], pair[1]
    if grid.periodic:
        return values, rolled(values, -1, axis)
    left, right = _split_at(1, -1, axis)
    return values[left], values[right]


def rise(values: Operand, grid: Grid, axis: int) -> Operand:
    """The value to the right of each face across an axis, less the value to its left."""
    if isinstance(values, Dual):
        return apply_linear(partial(rise, grid=grid, axis=axis), values)
    left, right = sides(values, grid, axis)
    return right - left


def around_cells(on_faces: Array, grid: Grid, axis: int) -> tuple[Array, Array]:
    """The values on the faces before and after each cell, with 0 on a wall."""
    if grid.periodic:
        return rolled(on_faces, 1, axis), on_faces
    shape = list(on_faces.shape)
    shape[axis] += 2
    before, after = sides(np.zeros(shape, on_faces.dtype), grid, axis)
    sides(before, grid, axis)[1][...] = on_faces
    return before, after


def add_to_sides(total: Array, to_left: Array, to_right: Array, grid: Grid, axis: int) -> None:
    """Add values on the faces across an axis to `total`, in the cells to their left and right."""
    if grid.periodic:
        total += rolled(to_right, 1, axis) + to_left
    else:
        left, right = sides(total, grid, axis)
        left += to_left
        right += to_right


def centres(grid: Grid, axis: int) -> list[Array]:
    """The coordinates of the centres of the faces across an axis."""
    x = list(grid.coordinates)
    x[axis] = sides(x[axis], grid, axis)[0] + grid.spacing[axis] / 2
    return x


def variables(values: GridValues, grid: Grid, axis: int) -> GridValues:
    """The variables of formulas on the faces across an axis."""
    return values.mapped(
        lambda in_cells: LazyValues(partial(interpolated, in_cells, grid=grid, axis=axis))
    )


def interpolated(in_cells: Values, name: str, grid: Grid, axis: int) -> Array | float:
    """One variable on the faces across an axis, by central means and differences."""
    if name == TIME:
        return in_cells[name]
    base, slope_axis = split_slope(name)
    samples = np.asarray(in_cells[base])
    if slope_axis is not None:
        other, h = slope_axis - grid.dimension, grid.spacing[slope_axis]
        if other == axis:
            return rise(samples, grid, axis) / h
        if grid.periodic:
            samples = (rolled(samples, -1, other) - rolled(samples, 1, other)) / (2 * h)
        else:
            samples = np.gradient(samples, h, axis=other, edge_order=2)
    left, right = sides(samples, grid, axis)
    return (left + right) / 2


class Faces(NamedTuple):
    """On the faces across one axis: the potential's rise δ, the diffusion D, and two rates.

    h times the flux is a ρ_left − b ρ_right, with a = δ/(e^(δ/D) − 1) and b = a + δ.
    """

    rise: Array
    diffusion: Array
    a: Array
    b: Array

    @classmethod
    def of(cls, delta: Array, diffusion: Array) -> "Faces":
        """The rates for any δ and D ≥ 0. Both follow from the smaller, so that nothing cancels."""
        size = np.abs(delta) + 1e-150  # gives the limit a = b = D where δ = 0
        with np.errstate(over="ignore", divide="ignore"):
            uphill = size / np.expm1(size / diffusion)
        return cls(delta, diffusion, uphill + np.maximum(-delta, 0), uphill + np.maximum(delta, 0))

    def slopes_of_a(self) -> tuple[Array, Array]:
        """The derivatives ∂a/∂δ and ∂a/∂D.

        For a small z = δ/D the closed form of the first cancels, and its Taylor series is used. For
        a z at which eᶻ overflows, it is that of the upwind rate max(−δ, 0).
        """
        with np.errstate(all="ignore"):
            z = self.rise / self.diffusion
            closed = self.a / self.rise * (1 - (self.a + self.rise) / self.diffusion)
            by_rise = np.where(np.abs(z) < 1e-3, z / 6 - 0.5, closed)
            by_rise = np.where(np.abs(z) < 700, by_rise, -1.0 * (self.rise < 0))
            # a is homogeneous in δ and D, so Euler's identity gives the other derivative.
            by_diffusion = (self.a - self.rise * by_rise) / self.diffusion
        return by_rise, np.where(self.diffusion > 0, by_diffusion, 0.0)


def scharfetter_gummel(rise: Operand, diffusion: Operand, left: Operand, right: Operand) -> Operand:
    """h times the flux from cells with the density `left` to those with the density `right`.

    The potential has that `rise` between them. If the densities are Duals, so is the flux.
    """
    faces = Faces.of(value_of(rise), value_of(diffusion))
    before, after = value_of(left), value_of(right)
    flux = faces.a * before - faces.b * after
    if not isinstance(left, Dual):
        return flux
    a_by_rise, a_by_diffusion = faces.slopes_of_a()
    by_rise = a_by_rise * before - (a_by_rise + 1) * after
    by_diffusion = a_by_diffusion * (before - after)
    by_densities = (faces.a, left), (-faces.b, right)
    return chain(flux, *by_densities, (by_rise, rise), (by_diffusion, diffusion))
