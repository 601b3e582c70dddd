"""Closed forms, and reference values beyond the paper."""

import numpy as np
import pytest
from helpers import CONFIGS, fitted_order, formula, moment, settings
from pytest import approx
from scipy import stats

from noisyagg_cli import open_result


@pytest.mark.parametrize("mode", [2, 9])
def test_a_wave_on_the_uniform_state_grows_at_its_rate(solve, mode):
    c, sigma, length = 0.27, 0.06, 2.6
    k = 2 * np.pi * mode / length
    transform = 2 * (k * c * np.cos(k * c) - np.sin(k * c)) / k**3
    start = formula("1 + 1e-6*cos(k*x)", k=k)
    config = settings(
        {"type": "hk", "c": c}, sigma, (-0.7, 1.9), 75, initial=start, time={"end": 5}
    )
    heights = np.abs(np.fft.rfft(solve("solve-pde", config)["density"])[[0, -1], mode])
    rate = -(k**2) * (sigma**2 / 2 + transform / length)
    assert np.log(heights[1] / heights[0]) / 5 == approx(rate, rel=1e-5)


def quadratic(points, **more):
    d = len(points)
    return settings(
        {"type": "quadratic", "strength": 0.7},
        0.8,
        [[-3.5, 4], [-3.3, 3.1], [-3, 3.2]][:d],
        points,
        "free",
        external={"type": "quadratic", "gamma": 0.4},
        initial={"center": [0.5, -0.2, 0.1][:d], "std": [0.45, 0.4, 0.42][:d]},
        time={"end": 0.4, "save_every": 0.2},
        dimension=d,
        **more,
    )


@pytest.mark.parametrize("points", [[101], [48, 45], [33, 30, 28]])
def test_a_gaussian_stays_gaussian(solve, points):
    config = quadratic(points)
    result = solve("solve-pde", config)
    exact = 1
    for x, mean, std in zip(result.grid.coordinates, *config["initial"].values(), strict=True):
        variance = 0.32 / 1.5 + (std**2 - 0.32 / 1.5) * np.exp(-2 * 1.5 * 0.4)
        exact = exact * stats.norm.pdf(x, mean * np.exp(-0.8 * 0.4), np.sqrt(variance))
    assert np.abs(result.density() - exact).max() < 1e-6 * exact.max()


@pytest.mark.parametrize(
    ("points", "rates"),
    [
        ([128], [0.8, 3, 4.5, 6, 7.5]),
        ([2500], [0.8, 3, 4.5, 6, 7.5]),  # matrix-free
        ([48, 45], [0.8, 0.8, 3, 3, 3]),
        ([31, 30, 30], [0.8, 0.8, 0.8, 3, 3]),
    ],
)
def test_eigenvalues_of_the_quadratic_model(solve, points, rates):
    result = solve("stability", quadratic(points), {"solver.stability.eigenvalues": 5})
    assert -result["eigenvalues_real"] == approx(rates, rel=1e-4)
    assert not result["symmetry_mode"].any()


@pytest.mark.parametrize("command", ["minimize", "solve-pde"])
def test_kuramoto(solve, command):
    result = solve(command, "kuramoto", {"time.end": 100})
    assert result.summary["order_parameter"] == approx(0.74489297, abs=1e-7)


def test_kuramoto_is_marginal_at_its_branch_point(solve):
    changes = {"noise.sigma": 1, "initial": {"type": "uniform"}}
    assert solve("minimize", "kuramoto", changes, warns=True).attrs["verdict"] == "marginal"
    assert solve("stability", "kuramoto", changes).attrs["verdict"] == "marginal"


def test_keller_segel_second_moment(solve):
    result = solve("solve-pde", "keller-segel", {"time.end": 0.25})
    assert result.summary["second_moment"] == approx(2 * 0.36 + 0.25 * (2 - 1.6), rel=1e-7)


@pytest.mark.parametrize("method", ["auto", "finite-volume"])
def test_keller_segel_blow_up_is_reported(cli, method):
    changes = ["potential.interaction.strength=4", "grid.points=96", f"solver.pde.method={method}"]
    arguments = [part for change in changes for part in ("--set", change)]
    assert (
        "concentrates" in cli("solve-pde", CONFIGS / "keller-segel.yaml", *arguments, expect=1).err
    )
    result = open_result("results/keller-segel/pde.h5")
    assert result.status == "failed"
    assert np.isfinite(result["density"]).all()
    assert 0 < result["time"][-1] < 0.6  # the second moment would vanish at t = 0.36


def noiseless_laplace(x):
    edge = (1 + 3 / 0.4) ** (1 / 3) - 1
    return np.where(np.abs(x) <= edge, 0.1 * ((1 + edge) ** 2 + 1 - x**2), 0)


def noiseless_morse(x):
    return np.where(np.abs(x) <= 1.665394, 0.296520 * np.cos(0.75 * x) + 0.075014, 0)


@pytest.mark.parametrize(
    ("name", "exact"), [("laplace-a", noiseless_laplace), ("morse-steady", noiseless_morse)]
)
def test_noiseless_equilibria(solve, name, exact):
    changes = {"noise.sigma": 0, "grid.bounds": [-2.5, 2.5], "grid.points": 250}
    result = solve("solve-pde", name, changes | {"time": {"end": 300, "save_every": 100}})
    x, h = result["x"], 0.02
    error = np.abs(result.density() - exact(x))
    # The jump at the edge of the support costs one cell's mass; inside, the order is two.
    assert result.grid.integrate(error) < 0.5 * h
    assert error[np.abs(x) < 0.9].max() < h**2
    assert result["density"].min() >= 0
    assert result.summary["method"] == "finite-volume"


@pytest.mark.parametrize(("calculus", "shift"), [("ito", 1), ("stratonovich", 0.5)])
def test_noise_that_vanishes_at_the_walls_gives_a_beta_law(solve, calculus, shift):
    errors = []
    for points in (64, 128, 256):
        changes = {
            "grid.points": points,
            "noise.calculus": calculus,
            "time": {"end": 12, "save_at": []},
        }
        centred = (
            {"initial.center": 0, "initial.std": 0.2}
            if calculus == "stratonovich"
            else {"initial.std": 0.2}
        )
        result = solve("solve-pde", "state-noise", changes | centred, warns=True)
        x, mean = result["x"], moment(result, 1)
        exact = (1 + x) ** (4 * (1 + mean) - shift) * (1 - x) ** (4 * (1 - mean) - shift)
        errors.append(
            result.grid.integrate(np.abs(result.density() - exact / result.grid.integrate(exact)))
        )
    assert mean == approx(moment(result, 1, time=0), abs=1e-3)
    assert fitted_order([4, 2, 1], errors) == approx(2, abs=0.15)
    assert errors[-1] < 2e-4


def test_hk_between_walls(solve):
    counts = (64, 128, 256)
    results = [solve("minimize", "walls", {"grid.points": n}) for n in counts]
    errors = [abs(result.summary["second_moment"] - 0.05670816) for result in results]
    assert fitted_order(1 / np.array(counts), errors) == approx(2, abs=0.15)
    assert errors[-1] < 2e-6
    assert results[-1].summary["energy"] == approx(0.007429354, abs=2e-8)


def test_hk_in_3d(solve):
    summary = solve("minimize", "hk3d").summary
    assert summary["energy"] == approx(0.00908761, abs=1e-8)
    assert summary["second_moment"] == approx(0.00375057, rel=1e-5)


def test_heat_between_walls(solve):
    config = settings(None, 0.5, (0, 2), 128, "no-flux", initial={"type": "uniform"})
    rates = 0.125 * (np.pi * np.arange(1, 5) / 2) ** 2
    assert -solve("stability", config)["eigenvalues_real"][:4] == approx(rates, rel=1e-3)
