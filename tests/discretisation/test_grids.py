"""Densities on different grids: resampling, depositing, and the distances between them."""

import numpy as np
import pytest
from helpers import fitted_order, gridded_of
from pytest import approx

from noisyagg_cli.discretisation.diagnostics.distances import distances
from noisyagg_cli.discretisation.diagnostics.norms import GridDistance
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.resampling import cloud_in_cell, resample


def ring(points, boundary="periodic"):
    return Grid(((-1, 1),), boundary, (points,))


@pytest.mark.parametrize(("boundary", "distance"), [("periodic", 0.4), ("no-flux", 1.6)])
def test_the_wasserstein_distance_takes_the_short_way_round_a_ring(boundary, distance):
    grid = ring(200, boundary)
    a, b = (cloud_in_cell(np.array([[x]]), np.ones(1), grid) / 0.01 for x in (-0.8, 0.8))
    assert distances(a, grid, b, grid)["wasserstein"] == approx(distance)
    without_noise = gridded_of(sigma=0, points=200, boundary=boundary)
    assert GridDistance(without_noise, grid, "wasserstein")(a[None], b[None]) == approx(
        distance / 2
    )


def test_cloud_in_cell_keeps_the_mass_and_the_mean():
    grid, rng = Grid(((0, 1), (2, 4)), "no-flux", (9, 14)), np.random.default_rng(0)
    positions, masses = rng.uniform([0.1, 2.1], [0.9, 3.9], (50, 2)), rng.random(50)
    values = cloud_in_cell(positions, masses, grid)
    assert values.sum() == approx(masses.sum())
    assert [(values * x).sum() for x in grid.coordinates] == approx(masses @ positions)


def test_a_smooth_density_is_resampled_at_sixth_order():
    def density(grid):
        return 2 + np.sin(np.pi * grid.axes[0])

    target, sources = ring(101), [ring(n) for n in (12, 24, 48)]
    errors = [np.abs(resample(density(s), s, target) - density(target)).max() for s in sources]
    assert fitted_order([s.spacing[0] for s in sources], errors) == approx(6, abs=0.2)
