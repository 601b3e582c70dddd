"""Species, drifts, mean fields and pressure, against closed forms and a separate solver."""

import numpy as np
import pytest
from helpers import (
    adhesion,
    chase,
    cosine,
    field,
    fitted_order,
    formula,
    moment,
    ring,
    settings,
    with_pressure,
)
from pytest import approx
from scipy import integrate, linalg, stats

from noisyagg_cli import compare

RIPPLE = formula("1 + 1e-5*cos(x)")
FLAT = {"type": "uniform"}
TWO = {"a": {"initial": RIPPLE}, "b": {"initial": FLAT}}


def first_mode(result):
    """∫ρ e^(−ix), as an array (time, species)."""
    modes = result["density"] @ np.exp(-1j * result["x"]) * result.grid.cell_volume
    return modes.reshape(len(modes), -1)


def growth_rates(solve, config):
    """The eigenvalues of mode 1 on the uniform state, from how a ripple evolves."""
    result = solve("solve-pde", config, {"time": {"end": 2, "save_every": 1}})
    assert result.summary["method"] == "spectral"
    modes = first_mode(result).T
    count = len(modes)
    rates = np.log(np.linalg.eigvals(modes[:, 1 : count + 1] @ np.linalg.inv(modes[:, :count])))
    return sorted(rates, key=lambda rate: round(rate.imag, 4) + rate.real)


def wave(solve, config, end):
    """The order parameter of each species and the speed, once a wave has formed."""
    time = {"end": end + 1, "save_at": [end]}
    before, after = first_mode(solve("solve-pde", config, {"time": time}))[1:]
    return np.abs(after), -np.angle(after / before)


SAKAGUCHI = field("-2*cos(x + 0.5)")


def test_sakaguchi_kuramoto(solve):
    (rate,) = growth_rates(solve, ring(interaction=SAKAGUCHI, initial=RIPPLE))
    assert rate == approx(-0.32 + np.exp(0.5j), abs=1e-6)
    order, speed = wave(solve, ring(interaction=SAKAGUCHI, points=64), 25)
    assert [*order, *speed] == approx([0.87807434, -0.75376882], abs=1e-6)


@pytest.mark.parametrize("sigma", [0.8, 1])
def test_the_chase_sets_in_at_a_hopf_point(solve, sigma):
    growth = 0.5 - sigma**2 / 2
    assert growth_rates(solve, chase(sigma, species=TWO)) == approx(
        [growth - 0.3j, growth + 0.3j], abs=1e-6
    )


def test_the_chase_travels(solve):
    order, speed = wave(solve, chase(), 120)
    assert order == approx([0.69807823] * 2, abs=1e-6)
    assert np.abs(speed) == approx([0.37645901] * 2, abs=1e-6)


@pytest.mark.parametrize(("strength", "omega"), [(2, 0.3), (1.5, 0.7)])
def test_two_frequencies(solve, strength, omega):
    species = {"a": TWO["a"] | {"drift": "w"}, "b": TWO["b"] | {"drift": "-w"}}
    config = ring(interaction=cosine(strength), species=species, mass=0.5, parameters={"w": omega})
    root = np.sqrt(complex(strength**2 - 16 * omega**2)) / 4
    expected = -0.32 + strength / 4 + np.array([-root, root])
    assert growth_rates(solve, config) == approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "config",
    [
        settings(),
        settings(boundary="no-flux", points=128, external={"type": "double-well"}),
        settings(bounds=(-1.1, 1.2), points=[56, 52], boundary="free", dimension=2),
        with_pressure(ring(interaction=cosine(2), noise={"shape": "1 + rho"}), "rho^3"),
        ring(mean_fields={"c": field("1 + cos(x)")}, drift="c_x/c + sin(t)"),
    ],
)
def test_split_in_two(solve, config):
    config = config | {"solver": {"pde": {"tolerance": 1e-9}}, "accuracy": "off"}
    whole = solve("solve-pde", config)
    split = solve("solve-pde", config | {"species": {"a": {"mass": 0.3}, "b": {"mass": 0.7}}})
    assert compare(whole, split)["max"] < 1e-8
    assert split["mass"][-1] == approx([0.3, 0.7], abs=1e-13)
    mixing = config["noise"]["sigma"] ** 2 / 2 * (0.3 * np.log(0.3) + 0.7 * np.log(0.7))
    assert split["energy"] == approx(whole["energy"] + mixing, abs=1e-8, nan_ok=True)


@pytest.mark.parametrize("box", [6, 15])
def test_the_averaging_rule(solve, box):
    """In the wider box most of the quotient is 0/0."""
    crowd = {"crowd": {"type": "gaussian", "strength": 1, "length": 1}}
    config = settings(None, 0.6, (-box, box), 16 * box, "free", initial={"std": 0.7})
    config |= {
        "mean_fields": crowd,
        "drift": "crowd_x / crowd",
        "time": {"end": 14, "save_at": [1]},
    }
    result = solve("solve-pde", config)
    law = integrate.solve_ivp(
        lambda t, v: 0.36 - 2 * v / (1 + v), (0, 1), [0.49], rtol=1e-11, atol=0
    )
    for time, variance in ((1, law.y[0, -1]), (14, 0.21951220)):
        assert result.density(time) == approx(
            stats.norm.pdf(result["x"], 0, variance**0.5), abs=1e-6
        )
    assert (result.summary["method"], result.summary["steps"] < 1500) == ("spectral", True)


@pytest.mark.parametrize(("calculus", "share"), [("ito", 1), ("stratonovich", 0.5)])
@pytest.mark.parametrize("a", [0.4, 1.5])
def test_crowd_dependent_noise(solve, a, calculus, share):
    noise = {"shape": f"exp(-{a}*c)", "calculus": calculus}
    config = ring(initial=RIPPLE, noise=noise, mean_fields={"c": field("1 + cos(x)")})
    (rate,) = growth_rates(solve, config)
    assert rate == approx(-0.32 * np.exp(-2 * a) * (1 - share * a), rel=1e-6)


@pytest.mark.parametrize("kernel", [None, {"type": "morse", "G": 0.4, "L": 4}])
def test_a_moving_trap(solve, kernel):
    config = settings(kernel, 0.5, (-5, 5), 128, "free", external=formula("(x - sin(t))^2/2"))
    result = solve("solve-pde", config | {"initial": {"std": 0.4}, "time": {"end": 6}})
    t = result["time"]
    means = [moment(result, 1, time=time) for time in t]
    assert means == approx((np.sin(t) - np.cos(t) + np.exp(-t)) / 2, abs=1e-6)
    assert np.isnan(result["energy"]).all()


def test_a_linear_drift(solve):
    config = settings(None, 0.6, (-4, 4), 56, "free", dimension=2, initial={"std": [0.4, 0.55]})
    result = solve("solve-pde", config | {"drift": ["-0.8*x + y", "-0.5*x - y"]})
    matrix = np.array([[-0.8, 1], [-0.5, -1]])
    steady, decay = linalg.solve_continuous_lyapunov(matrix, -0.36 * np.eye(2)), linalg.expm(matrix)
    covariance = steady + decay @ (np.diag([0.16, 0.3025]) - steady) @ decay.T
    points = np.stack(np.broadcast_arrays(*result.grid.coordinates), axis=-1)
    assert result.density() == approx(
        stats.multivariate_normal.pdf(points, cov=covariance), abs=1e-6
    )


@pytest.mark.parametrize(
    ("dimension", "profile", "counts", "finest"),
    [
        (1, "T^(-1/3) * max(0, 0.36056239 - x^2*T^(-2/3)/12)", [64, 128, 256], 0.01),
        (2, "T^(-1/2) * max(0, 0.28209479 - r^2/(16*sqrt(T)))", [24, 48, 96], 0.05),
    ],
)
def test_barenblatt(solve, dimension, profile, counts, finest):
    errors = []
    for points in counts:
        config = settings(None, 0, (-3.4, 3.4), points, "free", dimension=dimension, mass=dimension)
        config = with_pressure(config, "rho^2") | {
            "solver": {"pde": {"tolerance": 1e-4}},
            "accuracy": 0.1,
        }
        result = solve("solve-pde", config | {"initial": formula(profile, T=1)}, warns=True)
        at_two = solve(
            "solve-pde", config | {"initial": formula(profile, T=2), "time": {"end": 1e-9}}
        )
        errors.append(result.grid.integrate(np.abs(result.density() - at_two.density(0))))
        assert result.summary["error_norm"] == "l1"
        assert 1 / 3 < result.summary["error_estimate"] / (errors[-1] / dimension) < 10
        assert result["density"].min() >= 0
        assert result["mass"] == approx(dimension, abs=1e-13)
        assert (np.diff(result["energy"]) < 0).all()
    assert fitted_order(1 / np.array(counts), errors) == approx(0.9, abs=0.15)  # rising towards 1
    assert errors[-1] < finest


def test_a_compact_swarm(solve):
    counts, errors = np.array([50, 100, 200]), []
    for points in counts.tolist():
        config = settings({"type": "laplace", "strength": -0.5}, 0, (-4, 4), points, "free")
        config |= {
            "initial": {"type": "uniform", "bounds": [-2, 2]},
            "time": {"end": 400, "save_at": []},
        }
        result = solve(
            "solve-pde",
            with_pressure(config, "rho^2/4"),
            {"solver.pde.tolerance": 1e-4, "accuracy": "off"},
        )
        x = result["x"]
        exact = 0.210687 * (np.cos(x) + 0.5**0.5) * (np.abs(x) <= 0.75 * np.pi)
        errors.append(result.grid.integrate(np.abs(result.density() - exact)))
    assert fitted_order(1 / counts, errors) == approx(2, abs=0.3)
    assert errors[-1] < 1e-3


def test_adhesion_with_crowding(solve):
    config = adhesion()
    config |= {"time": {"end": 0.004, "save_at": []}, "solver": {"pde": {"tolerance": 1e-9}}}
    columns = []
    for disturbed in "ab":
        species = {
            s: own | {"initial": FLAT | {"perturbation": 1e-7 * (s == disturbed)}}
            for s, own in config["species"].items()
        }
        start, end = np.fft.fft2(solve("solve-pde", config | {"species": species})["density"])
        waves = np.r_[0:7, -6:0]
        columns.append((end / start["ab".index(disturbed)])[:, waves[:, None], waves])
    rates = np.log(np.linalg.eigvals(np.transpose(columns, (2, 3, 1, 0)))) / 0.004
    rates[0, 0] = -1
    growing = {(abs(waves[i]), abs(waves[j])) for i, j, _ in np.argwhere(rates.real > 0)}
    assert growing == {(3, 2), (2, 3)}
    expected = [25.421425 - 60.693011j, 25.421425 + 60.693011j]
    assert sorted(rates[3, 2], key=np.imag) == approx(expected, rel=1e-6)
