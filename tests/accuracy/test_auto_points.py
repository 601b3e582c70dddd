"""`solve-pde` with `points: auto`, which refines the grid until the accuracy is met."""

from functools import partial

import numpy as np
import pytest
from helpers import (
    assert_same_bits,
    field,
    formula,
    moment,
    run_for,
    settings,
    spring_solution,
    true_error,
    write_config,
)
from pytest import approx

from noisyagg_cli import ComputationError
from noisyagg_cli.running import resources

SHARPENING = {"sigma": 0.02, "points": "auto", "time": {"end": 4, "save_every": 0.5}}


def falling(time, x):
    """Between walls at 0 and 1, with D = 1/8 and F = x: the Gibbs state and its slowest mode."""
    mode = np.exp(-4 * x) * (np.pi * np.cos(np.pi * x) - 4 * np.sin(np.pi * x))
    gibbs = 8 * np.exp(-8 * x) / (1 - np.exp(-8))
    return gibbs + 0.04 * np.exp(-(np.pi**2 + 16) / 8 * time) * mode / np.pi


def falling_config(**more):
    start = formula("8*exp(-8*x)/(1 - exp(-8)) + 0.04*exp(-4*x)*(pi*cos(pi*x) - 4*sin(pi*x))/pi")
    return settings(
        None, 0.5, (0, 1), "auto", "no-flux", external=formula("x"), initial=start, **more
    )


@pytest.mark.parametrize(("dimension", "accuracy"), [(1, 1e-3), (1, 1e-8), (2, 1e-4)])
@pytest.mark.slow
def test_auto_follows_a_cluster_that_sharpens(solve, dimension, accuracy):
    """The quick tests make this check on `Refinement` itself, in test_error_control.py."""
    sigma = {1: 0.04, 2: 0.08}[dimension]
    config = settings({"type": "quadratic", "strength": 2}, sigma, (-1.2, 1.2), None, "free")
    config |= {"dimension": dimension, "accuracy": accuracy, "time": {"end": 2, "save_every": 0.2}}
    result = solve("solve-pde", config)
    assert result.summary["grid_points"] > {1: 128, 2: 48}[dimension]
    assert true_error(result, partial(spring_solution, sigma)) < accuracy
    assert result.summary["error_estimate"] < accuracy
    assert result["mass"] == approx(1, abs=1e-12)


def test_each_axis_gets_the_points_that_it_needs(solve):
    config = settings(None, 0.1, points="auto", dimension=2, external=formula("-0.3*cos(pi*x)"))
    wide, narrow = solve("solve-pde", config | {"initial": {"std": 0.3}}).grid.shape
    assert wide > 1.4 * narrow


@pytest.mark.parametrize("accuracy", [1e-4, 1e-6])
def test_between_walls_auto_is_accurate_positive_and_keeps_the_mass(solve, accuracy):
    result = solve("solve-pde", falling_config(accuracy=accuracy))
    assert result.summary["method"] == "spectral"
    assert true_error(result, falling) < accuracy
    assert result["density"].min() >= 0
    assert result["density"].mean(axis=1) == approx(1, abs=1e-13)
    assert (np.diff(result["energy"]) < 0).all()


@pytest.mark.parametrize("limit", ["grid.max_points", "memory"])
def test_at_a_limit_auto_gives_its_best_and_says_so(solve, monkeypatch, limit):
    config = settings(sigma=0.1, points="auto", external=formula("0.05*abs(x)"), accuracy=1e-7)
    config |= {"time": {"end": 0.2, "save_every": 0.05}}
    if limit == "memory":
        monkeypatch.setattr(resources, "are_available", lambda needs, folder: needs.disk < 8e4)
    result = solve("solve-pde", config, {limit: 300} if limit != "memory" else {}, warns=True)
    assert 128 < result.summary["grid_points"] <= 300
    assert 1e-7 < result.summary["error_estimate"] < 1e-2
    assert [limit in text for text in result.warnings] == [True]


def test_where_no_allowed_grid_holds_a_series_finite_volumes_take_over(solve):
    config = settings(**SHARPENING | {"sigma": 0.003, "time": {"end": 8}})
    result = solve("solve-pde", config, {"grid.max_points": 64}, warns=True)
    assert (result.status, result.summary["method"]) == ("complete", "finite-volume")
    assert "grid.max_points" in result.warnings[0]


def test_a_true_collapse_still_fails(solve):
    config = settings({"type": "log", "strength": 1}, 0.3, (-2, 2), "auto", "free")
    with pytest.raises(ComputationError, match="critical strength"):
        solve("solve-pde", config, {"grid.max_points": 400})


@pytest.mark.parametrize("part", ["external", "initial"])
def test_a_feature_between_the_points_is_not_missed(solve, part):
    bump = "exp(-((x - 0.1016)/0.002)^2)"
    more = {"external": formula(f"-0.01*{bump}"), "initial": formula(f"1 + 5*{bump}")}
    config = settings(
        None, 0.3, points="auto", time={"end": 1e-3, "save_at": []}, **{part: more[part]}
    )
    assert solve("solve-pde", config).summary["grid_points"] > 1000
    if part == "external":
        warnings = solve("solve-pde", config, {"grid.points": 128}, warns=True).attrs["warnings"]
        assert "narrower than a cell" in warnings


@pytest.mark.parametrize(
    "more",
    [
        SHARPENING | {"species": {"a": {}, "b": {"frozen": True, "mass": 0.1}}},
        SHARPENING | {"boundary": "no-flux", "sigma": 0.03},
        {"points": "auto", "external": formula("0.05*abs(x)"), "accuracy": 3e-4},
        {
            "points": "auto",
            "potential": {
                "interaction": {"type": "gaussian", "strength": -1, "length": 0.2},
                "internal": {"formula": "0.1*rho^2"},
            },
            "sigma": 0.1,
            "initial": {"std": 0.2},
            "time": {"end": 1, "save_every": 0.025},
        },
    ],
    ids=["refined", "polynomials", "started again", "dense output and repeats"],
)
@pytest.mark.slow
def test_auto_resumes_with_the_same_bits(monkeypatch, more):
    from noisyagg_cli.accuracy import error_control

    config = write_config(**more)
    whole = run_for(None, "solve-pde", config, "whole.h5", checkpoint_every=1e9)
    monkeypatch.setattr(error_control, "_SECONDS_BETWEEN_POLLS", -1)  # also stop the estimator
    sizes = set()
    while (
        part := run_for(17, "solve-pde", config, "run.h5", checkpoint_every=1e9)
    ).status != "complete":
        sizes.add((part.grid.shape, *part.restart["plan"]["shape"]))
        assert np.isfinite(part["density"]).all()
    assert len(sizes) > 1
    assert_same_bits("run.h5", whole.path)
    assert not list(part.path.parent.glob("*.frames-*"))


def test_extending_auto_refines_the_earlier_frames(cli):
    config = write_config(**SHARPENING)
    whole = cli("solve-pde", config, "-o", "whole.h5", "--json").json
    short = cli("solve-pde", config, "--set", "time.end=1", "--json").json
    assert short["grid_points"] < whole["grid_points"]
    assert cli("solve-pde", config, "--json").json["action"] == "extended"
    assert_same_bits(short["output"], "whole.h5")
    assert cli("solve-pde", config, "--json").json["action"] == "up to date"


def test_auto_needs_an_accuracy(cli):
    config = write_config(points="auto", accuracy="off")
    assert "accuracy cannot be off" in cli("solve-pde", config, expect=2).err
    cli("simulate-sde", config)


def test_a_start_that_jumps_at_the_seam_is_rough(solve):
    result = solve("solve-pde", settings(None, 0.1, (0, 1), "auto", initial=formula("x")))

    def exact(time, x):
        k = 2 * np.pi * np.arange(1, 200)[:, None]
        return 1 - 4 * (np.exp(-0.005 * k**2 * time) * np.sin(k * x) / k).sum(axis=0)

    assert result.summary["grid_points"] < 300
    assert true_error(result, exact) < 1e-4


def consensus(weight, **more):
    """Agents that move towards their weighted mean."""
    fields = {"top": field("1", weight=f"x*{weight}"), "bottom": field("1", weight=weight)}
    config = settings(None, 0.3, (-3, 5), "auto", mean_fields=fields, drift="top/bottom - x")
    config["grid"]["boundary"] = "no-flux" if more else "free"
    return config | {"initial": {"center": 0, "std": 0.25}} | more


def test_a_weight_that_lives_on_round_off_stops_auto_at_once_and_warns_on_given_points(solve):
    config = consensus("exp(-20*(x - 3)^2)") | {"time": {"end": 0.02, "save_at": []}}
    with pytest.raises(ComputationError, match=r"mean_fields\.bottom\.weight.*round-off"):
        solve("solve-pde", config)
    given = {"grid.points": 128, "solver.pde.tolerance": 1e-2, "accuracy": "off"}
    assert "round-off decides" in solve("solve-pde", config, given, warns=True).warnings[0]
    assert not solve("solve-pde", consensus("exp(-(x - 1)^2)")).warnings


def test_noise_that_vanishes_at_the_mean_is_judged_in_a_norm_that_converges(solve):
    """With an even weight the mean stays, and each agent makes a geometric Brownian motion."""
    noise = {"sigma": 0.7, "shape": "abs(x - top/bottom)"}
    result = solve("solve-pde", consensus("1", noise=noise, accuracy=1e-3))
    assert (result.summary["method"], result.summary["error_norm"]) == (
        "finite-volume",
        "wasserstein",
    )
    assert result.summary["grid_points"] < 600
    assert moment(result, 2) == approx(0.25**2 * np.exp(0.7**2 - 2), abs=2e-3)
