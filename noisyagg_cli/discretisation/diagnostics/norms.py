"""The norms in which the error of a density is stated, and that of one density against another."""

from collections.abc import Iterator

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.diagnostics.distances import transported_mass
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.methods import contracting_noise, kinked_formula, vanishing_noise
from noisyagg_cli.discretisation.reconstruction import remapped
from noisyagg_cli.discretisation.resampling import interpolate, interpolate_along
from noisyagg_cli.model import traits

# What an error in each norm is a share of.
UNITS = {"max": "of the peak", "l1": "of the mass", "wasserstein": "of the box"}


def error_norm(gridded: GriddedModel, at_fronts: bool = False) -> str:
    """The name of the strongest norm in which a model's solutions converge.

    Fronts spoil the maximum norm, and point masses spoil L¹ too. `at_fronts` says that a run has
    met fronts although the model has noise.
    """
    model = gridded.model
    if traits.may_form_point_masses(model) or contracting_noise(gridded):
        return "wasserstein"
    return "l1" if at_fronts or gridded.noiseless or vanishing_noise(model) else "max"


def _checkerboard(density: Array, grid: Grid) -> Array:
    """∫|ρ − ρ̄| of each species, where ρ̄ lacks the zigzags that span four cells or more.

    Means over two cells cannot show those. A jump or a single peak is no zigzag.
    """
    total = np.zeros(len(density))
    for axis in grid.space_axes:
        rises = np.moveaxis(np.diff(density, axis=axis), axis, -1)
        three = np.array([rises[..., :-2], -rises[..., 1:-1], rises[..., 2:]])
        heights = np.maximum(three.min(axis=0), 0) + np.maximum(-three.max(axis=0), 0)
        total += heights.reshape(len(density), -1).sum(axis=1) * (grid.cell_volume / 2)
    return total


def relative_max_norm(difference: Array, density: Array) -> float:
    """The maximum norm of a difference relative to the density's peak, for the worst species."""
    rows = len(density), -1
    return float((np.abs(difference).reshape(rows).max(1) / density.reshape(rows).max(1)).max())


class GridDistance:
    """Measures a density on a coarse grid against one on a fine grid, in the named norm."""

    def __init__(self, fine: GriddedModel, coarse: Grid, norm: str) -> None:
        self.fine, self.coarse = fine.grid, coarse
        self._norm, self._kinked = norm, bool(kinked_formula(fine.model))

    def __call__(self, fine: Array, coarse: Array) -> float:
        if self._norm == "wasserstein":
            axes = range(self.fine.dimension)
            pairs = zip(fine, coarse, strict=True)
            return max(self._marginal_wasserstein(a, b, axis) for a, b in pairs for axis in axes)
        if self._norm == "l1":
            gap = self.coarse.totals(np.abs(remapped(fine, self.fine, self.coarse) - coarse))
            distance = gap.ravel() + _checkerboard(fine, self.fine)
            return float((distance / self.coarse.totals(coarse).ravel()).max())
        if not self._kinked:
            return relative_max_norm(interpolate(fine, self.fine, self.coarse, 6) - coarse, fine)
        # A polynomial across a kink would add an error of its own, so take the side that agrees.
        interpolants = np.array(list(self._one_sided_interpolants(fine, -self.fine.dimension)))
        return relative_max_norm(np.abs(interpolants - coarse).min(axis=0), fine)

    def _one_sided_interpolants(self, values: Array, axis: int) -> Iterator[Array]:
        """The values on the coarse grid, for each lean of the stencils from `axis` on."""
        for lean in (-2, 0, 2):
            moved = interpolate_along(values, self.fine, self.coarse, axis, 4, lean)
            yield from self._one_sided_interpolants(moved, axis + 1) if axis < -1 else [moved]

    def _marginal_wasserstein(self, fine: Array, coarse: Array, axis: int) -> float:
        """The Wasserstein-1 distance of the marginals along an axis, as a share of that side."""
        cumulative = []
        for grid, density in ((self.fine, fine), (self.coarse, coarse)):
            masses = np.moveaxis(density, axis, 0).reshape(grid.shape[axis], -1).sum(axis=1)
            x, h = grid.axes[axis], grid.spacing[axis]
            edges, below = np.append(x, x[-1] + h) - h / 2, np.append(0, np.cumsum(masses))
            cumulative.append(np.interp(self.fine.axes[axis], edges, below / below[-1]))
        return float(transported_mass(cumulative[0] - cumulative[1], self.fine.periodic).mean())
