"""The parts of the high-resolution finite volumes: fluxes, banded solves, bounds and momentum."""

from functools import partial

import numpy as np
import pytest
from helpers import (
    densities,
    evolve,
    fitted_order,
    formula,
    gridded_of,
    ring,
    settings,
    slow_except,
    system_of,
    with_pressure,
)
from pytest import approx

from noisyagg_cli.discretisation.bounds import bounds_of
from noisyagg_cli.discretisation.diagnostics.norms import GridDistance
from noisyagg_cli.discretisation.dual import derivative
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.high_resolution import HighResolutionSystem
from noisyagg_cli.discretisation.limited_fluxes import LimitedFluxes
from noisyagg_cli.discretisation.momentum import MomentumConservingSystem
from noisyagg_cli.discretisation.reconstruction import remapped
from noisyagg_cli.model.box import Box

FLAT = {"type": "uniform"}
ATTRACTION = {"type": "gaussian", "strength": -1, "length": 0.5, "images": "nearest"}


def cells(config):
    return system_of(config, "finite-volume")


@pytest.mark.parametrize(
    "velocity",
    [
        {"drift": "1 - rho"},
        {"drift": "rho - 1"},
        {"drift": "rho^2"},
        {"drift": "0.3 - rho"},
        {"drift": "1", "mobility": "(1 - rho)^2"},
        {"drift": "-1", "mobility": "rho*(1 - rho)"},
        {"drift": "(1 - rho)*(rho - 0.2)"},
        {"drift": "1", "mobility": "max(0.8 - rho, 0)*exp(-3*rho)"},
    ],
    ids=str,
)
def test_the_flux_rises_with_the_left_density_and_falls_with_the_right(velocity):
    system = cells(ring(0, 4, mass=0.1, **velocity))
    levels = np.linspace(0, 1, 21)
    left, right = np.meshgrid(levels, levels, indexing="ij")
    steps = np.stack([left, left, right, right], axis=-1)[..., None, :]
    flux = system.fluxes(steps, 0.0)[0][..., 0, 1]
    assert np.diff(flux, axis=0).min() > -1e-15
    assert np.diff(flux, axis=1).max() < 1e-15
    assert np.ptp(flux) > 0.05


@pytest.mark.parametrize("sigma", [0, 0.03, 0.3])
@pytest.mark.parametrize("mobility", ["1 - rho", "exp(2*rho)*(2 + sin(x))"])
def test_the_rate_is_of_second_order_however_little_noise_there_is(sigma, mobility):
    more = {"mobility": mobility, "drift": "1 + rho*cos(x)", "external": formula("0.3*sin(x)")}
    counts, errors = np.array([50, 100, 200]), []
    for points in counts.tolist():
        config = with_pressure(ring(sigma, points, **more), "rho^3")
        system, series = cells(config), system_of(config | {"noise": {"sigma": sigma or 1e-9}})
        density = system.gridded.initial_density()
        errors.append(system.grid.integrate(np.abs(system.rhs(density) - series.rhs(density))))
    assert 1.9 < fitted_order(1 / counts, errors) < 2.4


@pytest.mark.parametrize(
    ("boundary", "points"),
    [("periodic", [7]), ("periodic", [8]), ("no-flux", [6]), ("periodic", [5, 4])],
)
@pytest.mark.parametrize("species", [{"a": {}}, {"a": {}, "b": {"drift": 0}}])
def test_banded_solves_invert_the_local_jacobian_axis_by_axis(boundary, points, species):
    more = {"species": species, "dimension": len(points), "drift": ["1"] * len(points)}
    config = settings(None, 0, points=points, boundary=boundary, mobility="9 - rho", **more)
    system, rng = (
        cells(with_pressure(config | {"initial": FLAT}, "rho^2")),
        np.random.default_rng(0),
    )

    density = rng.uniform(0.5, 1, system.shape)

    units, values = np.eye(density.size).reshape(-1, *system.shape), rng.normal(size=density.size)
    solution = system.quick_solver(density, 0.0, 0.1)(values)
    whole = rest = system.preconditioner(density, 0.0, 0.1)(values)
    for n, axis in reversed(list(enumerate(system.grid.space_axes))):
        change = np.zeros(units.shape)
        flux = derivative(partial(LimitedFluxes(system.gridded, local=True), time=0.0), density)(
            units
        )[n]
        system.add_inflow(change, flux, axis)
        rest = rest - 0.1 * whole @ change.reshape(density.size, -1)
        solution = solution - 0.1 * solution @ change.reshape(density.size, -1)
    assert solution == approx(values, abs=1e-6)
    assert rest == approx(values, abs=1e-6)


def test_a_pressure_does_not_force_steps_of_the_order_of_the_squared_cell():
    config = settings(ATTRACTION, 0, (-2, 2), boundary="free", initial=formula("max(1 - x^2, 0)"))
    steps = [
        evolve(
            system_of(with_pressure(config, "rho^2"), "auto", {"grid.points": n}), [0.2], 1e-4
        ).steps
        for n in (50, 400)
    ]
    assert steps[1] < 4 * steps[0] < 200  # explicit steps would be 64 times as many


SPECIES = {"a": {"mass": 0.5, "initial": {"center": -0.3, "std": 0.6}}, "b": {"mass": 0.3}}
CROWDS = {
    "one": ({"mobility": "1 - rho"}, lambda rho, x: rho[:, 0]),
    "drift": (
        {
            "mean_fields": {"V": ATTRACTION},
            "drift": "(rho^2 - 1)*V_x - (1 - rho^2)*x",
            "potential": {},
        },
        lambda rho, x: rho[:, 0],
    ),
    "weighted": (
        {"mobility": "1 - a - 2*b", "species": SPECIES},
        lambda rho, x: rho[:, 0] + 2 * rho[:, 1],
    ),
    "noisy": (
        {"mobility": "1 - rho", "species": SPECIES, "noise": {"sigma": 0.1}},
        lambda rho, x: rho.sum(1),
    ),
    "varying": (
        {"mobility": "1 + 0.2*cos(pi*x) - rho"},
        lambda rho, x: rho[:, 0] - 0.2 * np.cos(np.pi * x),
    ),
    "frozen": (
        {"mobility": "1 - rho", "species": {"a": {}, "w": {"frozen": True, "mass": 0.4}}},
        lambda rho, x: rho[:, 0] + 0.2,
    ),
}


@pytest.mark.parametrize(
    ("crowd", "boundary"),
    slow_except(
        [(crowd, "no-flux") for crowd in CROWDS],
        [(crowd, boundary) for crowd in CROWDS for boundary in ("no-flux", "periodic")],
    ),
)
def test_long_steps_keep_a_crowd_within_its_bounds(crowd, boundary):
    more, load = CROWDS[crowd]
    well = formula("-cos(pi*x)")
    config = settings(ATTRACTION, 0, points=41, boundary=boundary, external=well, initial=FLAT)
    system = cells(config | more)
    frames = densities(system, np.linspace(0, 12 if crowd == "drift" else 3, 7), tolerance=1e-2)
    assert frames.min() >= 0
    assert 0.999 < load(frames, system.grid.axes[0]).max() < 1 + 1e-13
    assert np.abs(system.grid.totals(frames) / system.gridded.mass - 1).max() < 1e-13
    if system.gridded.model.has_energy:
        assert np.diff(system.gridded.energy(frames).total).max() < 1e-13


def test_an_overshoot_goes_back_to_its_neighbours_and_not_to_another_cluster():
    gridded = gridded_of(None, 0, (0, 8), 8, "no-flux", mass=3.5, mobility="1 - rho", initial=FLAT)
    restored = bounds_of(gridded).restored
    step = np.array([[-0.1, 0.5, 1.2, 0.9, 0, 0, 1, 0]])
    assert restored(step, 1e-9) == approx(np.array([[0, 4 / 7, 1, 13 / 14, 0, 0, 1, 0]]))
    stranded = np.array([[0, -0.1, 0, 0.9, 0.9, 0.9, 0.9, 0]])
    assert restored(stranded, 1e-3) is None
    assert restored(stranded, 0.1) == approx(np.array([[0, 0, 0, *[0.875] * 4, 0]]))


def test_a_full_start_stays_within_its_capacity_and_a_fuller_one_is_left_alone():
    disc = {"dimension": 2, "points": 20, "initial": formula("r < 0.6"), "drift": ["1 - rho", "0"]}
    full, fuller = (cells(settings(None, 0, mass=k * np.pi * 0.36, **disc)) for k in (1.002, 1.5))
    assert full.gridded.initial_density().max() > 1.001
    assert full.start().max() == approx(1, abs=1e-14)
    assert full.grid.integrate(full.start()) == approx(1.002 * np.pi * 0.36, rel=1e-13)
    assert densities(fuller, [0.01], 1e-3).max() > 1.4


@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
def test_remapping_keeps_the_mass_and_is_of_third_order(boundary):
    def means(grid):
        (x,), (h,) = grid.axes, grid.spacing
        return 2 + (np.sin(x + h / 2) - np.sin(x - h / 2)) / h

    counts, errors, box = np.array([41, 81, 161]), [], Box(((0, 2 * np.pi),), boundary)
    for points in counts.tolist():
        source, target = Grid.on(box, (points,)), Grid.on(box, (points // 2,))
        found = remapped(means(source), source, target)
        assert target.integrate(found) == approx(4 * np.pi, rel=1e-13)
        errors.append(target.integrate(np.abs(found - means(target))))
    assert fitted_order(1 / counts, errors) > 2.7


@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
def test_the_l1_distance_shows_a_checkerboard_and_forgives_a_jump(boundary):
    fine = gridded_of(None, 0, points=200, boundary=boundary, initial=FLAT)
    distance = GridDistance(fine, coarse := fine.grid.with_shape((100,)), "l1")
    board = 1 + 0.3 * (-1.0) ** np.arange(200)
    assert distance(board[None], np.ones((1, 100))) == approx(0.3, rel=0.02)
    block = 1.0 * (np.abs(fine.grid.axes[0]) < 0.5)[None]
    assert distance(block, remapped(block, fine.grid, coarse)) == 0


@pytest.mark.parametrize("sigma", [0, 0.003])
@pytest.mark.parametrize("pressure", ["0.1*rho^2", "0.1*rho^3"])
def test_a_weak_force_moves_a_cluster_only_if_momentum_is_conserved(sigma, pressure):
    start = formula("max(0.3 - (x - 0.0137)^2, 0)")
    config = settings(ATTRACTION, sigma, (-2, 2), 48, "free", initial=start, drift="1e-7")
    gridded = cells(with_pressure(config, pressure)).gridded
    speeds = []
    for system in (HighResolutionSystem(gridded), MomentumConservingSystem(gridded)):
        before, after = densities(system, [2000, 3000], 1e-4)
        speeds.append(gridded.grid.integrate((after - before) * gridded.grid.axes[0]) / 1000)
    assert speeds == approx([0, 1e-7], abs=1e-8)


def test_species_with_pressures_of_their_own_keep_their_own_momentum():
    species = {"a": {"drift": "1e-7"}, "b": {"drift": "-1e-7"}}
    kernels = [ATTRACTION | {"between": [name, name]} for name in species]
    start = formula("max(0.3 - (x - 0.0137)^2, 0)")
    config = settings(kernels, 0, (-2, 2), 48, "free", initial=start, species=species)
    system = MomentumConservingSystem(cells(with_pressure(config, "0.1*(a^3 + b^3)")).gridded)
    before, after = densities(system, [2000, 3000], 1e-4)
    speeds = system.grid.totals((after - before) * system.grid.axes[0]).ravel() / 1000
    assert speeds == approx([1e-7, -1e-7], rel=0.1)


def test_a_capacity_that_varies_leaves_another_species_alone():
    species = {"a": {"mobility": "1.5 + sin(x) - a"}, "b": {"mobility": "1 - b"}}
    both, alone = (
        cells(ring(0, drift="1", **more))
        for more in ({"species": species}, {"mobility": "1 - rho"})
    )
    assert both.rhs(both.start())[1] == approx(alone.rhs(alone.start())[0], abs=1e-15)
