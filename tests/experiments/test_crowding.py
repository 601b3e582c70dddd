"""Whole runs of models with fronts, against closed forms and a Lagrangian solution."""

from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_bits, formula, moment, run_for, settings, with_pressure
from pytest import approx
from scipy import optimize, special

from noisyagg_cli import ComputationError, InputError
from noisyagg_cli.config.yaml_io import dump_yaml

FLAT, QUADRATIC = {"type": "uniform"}, {"type": "quadratic"}
ROOM = settings(None, 0, (-4, 4), "auto", "no-flux", mass=4.8, initial=FLAT, time={"end": 5})
SATURATION = {
    "mobility": with_pressure(ROOM | {"potential": {"interaction": QUADRATIC}}, "rho^2")
    | {"mobility": "1 - rho"},
    "drift": with_pressure(ROOM, "rho^2 - rho^3/3")
    | {"mean_fields": {"W": QUADRATIC}, "drift": "-(1 - rho)*W_x"},
}
BUMPS = {"type": "mixture", "components": [{"center": x, "std": 1, "weight": 1} for x in (-3, 3)]}
GAUSSIAN = {"type": "gaussian", "strength": "-1/sqrt(2*pi)", "length": 1}
METASTABLE = with_pressure(
    settings(GAUSSIAN, 0, (-10, 10), "auto", "free", initial=BUMPS), "1.48*rho^3/3"
) | {"time": {"end": 8000, "save_every": 100}}


def l1_error(result, exact, time=None):
    """The distance from the means of a function over the cells, relative to the mass."""
    (h,), density = result.grid.spacing, result.density(time)
    means = exact(result["x"][:, None] + h * np.linspace(-0.495, 0.495, 100)).mean(axis=1)
    return np.abs(density - means).sum() / density.sum()


@pytest.mark.parametrize("form", SATURATION)
def test_saturation_ends_in_a_parabola_that_is_cut_at_one(solve, form):
    result = solve("solve-pde", SATURATION[form], {"time.save_every": 0.5})
    assert 0 <= result["density"].min() <= result["density"].max() <= 1 + 1e-13
    assert result["mass"] == approx(4.8, rel=1e-13)
    error = l1_error(result, lambda x: np.clip((14.830031 - 2.4 * x**2) / 2, 0, 1))
    assert error < min(result.summary["error_estimate"], 2e-3)
    assert moment(result, 2) == approx(9.22806, rel=5e-4)
    if form == "mobility":
        assert np.diff(result["energy"]).max() < 1e-12


def test_a_full_block_keeps_its_back_and_opens_into_a_fan(solve):
    block = {"type": "uniform", "bounds": [-1, 0]}
    config = settings(None, 0, (-2, 2), "auto", drift="1 - rho", initial=block, time={"end": 0.5})
    result = solve("solve-pde", config, {"accuracy": 4e-3, "time.save_every": 0.25})
    error = l1_error(result, lambda x: (x > -1) * np.clip((1 - 2 * x) / 2, 0, 1))
    assert result["density"].max() <= 1 + 1e-13
    assert result.summary["error_norm"] == "l1"
    assert error < 4e-3
    assert result.summary["error_estimate"] == approx(error, rel=0.3)


def test_a_mobility_that_vanishes_at_both_ends_still_opens_a_block(solve):
    """The flux ρ²(1 − ρ) turns the front of a full block into a fan, and then a jump from ½."""
    block = {"type": "uniform", "bounds": [-1.5, 0]}
    more = {"drift": "1", "mobility": "rho*(1 - rho)", "mass": 1.5, "initial": block}
    result = solve("solve-pde", settings(None, 0, (-2, 2), 400, **more), {"accuracy": 0.02})
    x, density = result["x"], result.density()
    fan = (x > -0.9) & (x < 0.2)
    assert density[fan] == approx((1 + np.sqrt(1 - 3 * x[fan])) / 3, abs=0.01)
    assert density[x > 0.3].max() < 1e-3


@pytest.mark.parametrize(
    ("sigma", "method", "norm"), [(1, "spectral", "max"), (0.2, "finite-volume", "l1")]
)
def test_a_noisy_crowd_ends_in_the_fermi_dirac_law_and_never_passes_one(solve, sigma, method, norm):
    well = formula("-cos(pi*x)")
    config = settings(None, sigma, points="auto", external=well, mobility="1 - rho", initial=FLAT)
    result = solve("solve-pde", config, {"mass": 0.8, "time": {"end": 4, "save_every": 1}})

    def law(x, level):
        return special.expit((level + np.cos(np.pi * x)) * 2 / sigma**2)

    level = optimize.brentq(lambda c: 2 * law(np.arange(4000) / 2000, c).mean() - 0.8, -5, 5)
    assert (result.summary["method"], result.summary["error_norm"]) == (method, norm)
    assert result["density"].max() <= 1 + 1e-12
    assert l1_error(result, lambda x: law(x, level)) < (1e-4 if norm == "max" else 2e-3)


@pytest.mark.slow
def test_a_front_that_is_too_thin_for_a_series_goes_to_finite_volumes(solve):
    laplace = {"type": "laplace", "strength": -0.5}
    config = settings(laplace, 1e-3, (-5, 5), "auto", "free", initial={"std": 0.7})
    result = solve(
        "solve-pde", with_pressure(config, "rho^2/4"), {"time": {"end": 200, "save_every": 100}}
    )
    assert result.summary["method"] == "finite-volume"
    assert result["density"].min() >= 0
    swarm = lambda x: 0.210687 * (np.cos(x) + 0.5**0.5) * (np.abs(x) < 0.75 * np.pi)  # noqa: E731
    assert l1_error(result, swarm) < 1e-3


def test_a_mobility_that_turns_negative_stops_the_run(solve):
    config = settings(None, 0, points=32, mobility="1 - rho*(1 + t)", drift="1", initial=FLAT)
    with pytest.raises(ComputationError, match=r"mobility must not be negative.* t = 1\.25"):
        solve("solve-pde", config, {"time.end": 2})


def test_the_dissipation_follows_a_mobility_in_time(solve):
    config = with_pressure(settings(None, 0, points=64, mobility="1/(1 + 20*t)"), "rho^2")
    result = solve(
        "solve-pde", config, {"time": {"end": 0.2, "save_at": [0.19, 0.195]}, "accuracy": "off"}
    )
    assert result["dissipation"][2] == approx(
        (result["energy"][1] - result["energy"][3]) / 0.01, rel=1e-2
    )


@pytest.mark.slow
@pytest.mark.parametrize("points", [256, "auto"])
def test_metastable_bumps_merge_in_time(solve, points):
    result = solve("solve-pde", METASTABLE, {"grid.points": points}, warns=True)
    widths = result["density"] @ result["x"] ** 2 * result.grid.cell_volume
    assert np.interp(-5, -widths, result["time"]) == approx(6600, rel=0.03)
    assert widths[-1] == approx(0.955, abs=1e-3)
    assert result.density().max() == approx(0.3332, abs=1e-4)
    assert np.diff(result["energy"]).max() < (1e-12 if points == "auto" else 2e-6)
    # An error of 1% in that time is one of order 1 in the frames around it.
    assert result.summary["error_estimate"] > 0.1


@pytest.mark.slow
def test_a_very_slow_cluster_is_not_left_behind_by_long_steps(solve):
    start = formula("max(0.3675 - x^2/3, 0)^0.5")
    config = settings(QUADRATIC, 0, (-2, 2), 40, "free", initial=start, drift="1e-5")
    changes = {"time": {"end": 1e4, "save_every": 5e3}, "accuracy": 0.1}
    result = solve("solve-pde", with_pressure(config, "rho^3/2"), changes)
    assert moment(result, 1) == approx(0.1, rel=0.05)


def test_minimize_says_to_write_linear_diffusion_as_noise(solve):
    config = with_pressure(
        settings(None, 0, external={"type": "quadratic", "gamma": 1}), "rho*log(rho)"
    )
    with pytest.raises(InputError, match="as noise"):
        solve("minimize", config)


def test_a_pinned_cluster_is_noticed_and_set_free_also_in_a_run_that_is_stopped():
    config = METASTABLE | {"initial": {"std": 0.7}, "drift": "3e-4", "accuracy": 0.3}
    config["grid"] = {"bounds": [-4, 4], "points": 24}
    config["time"] = {"end": 2000, "save_every": 500}
    config["potential"] = config["potential"] | {"interaction": GAUSSIAN | {"images": "nearest"}}
    Path("c.yaml").write_text(dump_yaml(config), encoding="utf-8")
    result = run_for(0, "solve-pde", "c.yaml", "whole.h5", 600)
    assert moment(result, 1) == approx(0.6, rel=0.05)
    assert "hold a slow cluster" in " ".join(result.notes)
    steps = 20
    while run_for(steps, "solve-pde", "c.yaml", "pieces.h5", 600).status != "complete":
        steps *= 2
    assert steps > 40
    assert_same_bits("pieces.h5", "whole.h5")
