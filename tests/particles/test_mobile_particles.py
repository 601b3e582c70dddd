"""Particles, and the Dean–Kawasaki equation, under a mobility."""

import numpy as np
import pytest
from helpers import cosine, formula, ring, settings
from particle_runs import ensemble_of, slow
from pytest import approx

from noisyagg_cli import ComputationError, InputError
from noisyagg_cli.discretisation.diagnostics.distances import distances
from noisyagg_cli.particles.dynamics import initial_status
from noisyagg_cli.particles.estimators import histograms

MEAN = {"mean": formula("1") | {"weight": "x"}}


def stepped(config, x, dt, count=1, method="euler-maruyama"):
    """Where particles on a line are after some steps in which the noise happens to be 0."""
    dynamics = ensemble_of(config, len(x), method=method).dynamics
    state = np.array(x, float).reshape(1, -1, 1)
    steps = np.stack([dt * np.arange(count), np.full(count, dt)], axis=1)
    dynamics.advance(state, steps, np.zeros((count, *state.shape)), initial_status(1))
    return state.ravel()


def test_a_step_multiplies_the_velocity_and_not_the_correction_of_stratonovich_noise():
    noise = {"shape": "1 + x^2", "calculus": "stratonovich"}
    more = {"noise": noise, "drift": "3", "mobility": "2 + x*mean", "mean_fields": MEAN}
    config = settings(formula("r^2/2"), 2, (-9, 9), 64, "free", external=formula("x^3"), **more)
    x = np.array([-0.5, 0.25, 1])
    velocity = (2 + x * x.mean()) * (x.mean() - x - 3 * x**2 + 3) + 2 * (1 + x**2) * 2 * x
    assert stepped(config, x, 0.01) == approx(x + 0.01 * velocity, abs=1e-13)


def test_heuns_method_follows_a_mobility_in_space_and_time_to_second_order():
    config = settings(None, 0, (0, 9), 64, "free", drift="1", mobility="2*t*x*(1 - x)")
    config["initial"] = {"type": "uniform", "bounds": [0.1, 0.9]}
    exact = 1 / (1 + 4 * np.exp(-1))
    coarse, fine = (stepped(config, [0.2], 1 / n, n, "srk")[0] - exact for n in (20, 40))
    assert abs(fine) < 1e-4
    assert coarse / fine == approx(4, rel=0.1)


@pytest.mark.slow
def test_a_close_pair_takes_its_exact_step_under_constant_mobilities():
    species = {"a": {"mobility": 50}, "b": {"mobility": 10}}
    config = settings(formula("-log(r)"), 0, (-1, 1), 64, "free", species=species)
    a, b = stepped(config, [0, 1e-3], 1e-3)
    assert b - a == approx(np.sqrt(1e-6 + 2 * 60 * 1e-3), rel=1e-9)
    assert a / (b - 1e-3) == approx(-5)


@pytest.mark.parametrize("method", ["dean-kawasaki", slow("euler-maruyama"), slow("srk")])
def test_a_population_follows_the_pde(solve, method):
    more = {"mean_fields": {"near": cosine(1)}, "mobility": "2 + near + sin(x)"}
    config = ring(1, interaction=cosine(1.5), time={"end": 1}, **more)
    ensemble = ensemble_of(config, 100_000, method=method, bins=48)
    ensemble.advance(0.01, 1)
    bins = ensemble.dynamics.measurements.bins
    density = ensemble.state if method == "dean-kawasaki" else histograms(ensemble.state, bins)

    def distance(changes):
        result = solve("solve-pde", config, changes)
        return distances(density.ravel(), bins, result.density(), result.grid)["l1"]

    assert distance({}) < 0.03
    assert distance({"mobility": 2}) > 0.1


def test_a_local_density_in_the_mobility_is_refused(solve):
    with pytest.raises(InputError, match="mobility uses the local density rho"):
        solve("simulate-sde", ring(mobility="1 - rho"))


@pytest.mark.parametrize("method", ["euler-maruyama", slow("srk"), slow("dean-kawasaki")])
def test_a_run_stops_at_the_step_in_which_a_mobility_turns_negative(solve, method):
    """The mobility is negative in only two steps, between two saved times."""
    mobility = "total*(abs(t - 0.405) - 0.01)"
    config = ring(mobility=mobility, mean_fields={"total": formula("1")}, drift="1")
    section = {"particles": 5000, "realizations": 3, "seed": 1, "bins": 16, "method": method}
    with pytest.raises(ComputationError, match=r"must not be negative.* t = 0.(39|4).* total = 1"):
        solve("simulate-sde", config, {"solver.sde": section})
