"""The schemes' strong orders, the coupled path, the cell list and the statistics of passages."""

import numpy as np
import pytest
from helpers import fitted_order, formula, model_of, ring, settings
from particle_runs import ensemble_of
from pytest import approx

from noisyagg_cli import ComputationError
from noisyagg_cli.model.box import Box
from noisyagg_cli.particles.coupled_path import CoupledPath
from noisyagg_cli.particles.dynamics import Measurements, initial_status
from noisyagg_cli.particles.forces import Forces
from noisyagg_cli.particles.particle_system import ParticleSystem
from noisyagg_cli.particles.passage import PassageTimes
from noisyagg_cli.particles.population import Population
from noisyagg_cli.particles.sums.cell_list import neighbour_tiles


@pytest.mark.parametrize(
    ("method", "noise", "order"),
    [("euler-maruyama", {"shape": "2 + sin(x)"}, 0.5), ("euler-maruyama", {}, 1), ("srk", {}, 1)],
)
def test_strong_order(method, noise, order):
    """Against steps that are at least 16 times shorter, on the same Brownian paths."""
    model = model_of(None, 0.5, (-9, 9), boundary="free", external=formula("cos(x)"), noise=noise)
    system = ParticleSystem(Forces(model, 300, "exact"), method, Measurements())
    normals = np.random.default_rng(0).standard_normal((4096, 1, 300, 1))

    def end_points(count):
        x, steps = np.ones((1, 300, 1)), np.stack([np.arange(count), np.ones(count)], 1) / count
        summed = normals.reshape(count, -1, 1, 300, 1).sum(axis=1) * (count / len(normals)) ** 0.5
        system.advance(x, steps, summed, initial_status(1))
        return x

    counts, exact = np.array([32, 64, 128, 256]), end_points(4096)
    errors = [np.abs(end_points(count) - exact).mean() for count in counts]
    assert fitted_order(1 / counts, errors) == approx(order, abs=0.1)


def coupled(config, particles=2000):
    ensemble = ensemble_of(config, particles)
    ensemble.coupled = CoupledPath(ensemble.dynamics, 1, np.array([8.0]))
    return ensemble


def test_the_coupled_path_follows_the_same_brownian_motion():
    """Without forces a step of any length is exact, even where odd or unequal steps are paired."""
    ensemble = coupled(ring())
    for time in (0.03, 0.045, 0.1, 0.107):
        ensemble.advance(0.01, time)
        assert ensemble.coupled.bias(ensemble.state, time).size < 1e-14


def test_the_coupled_path_measures_the_error_of_eulers_method():
    """x′ = t from 0: steps of dt fall short by t·dt/2, which shifts e^(8ix) by 8 times that."""
    ensemble = coupled(ring(0, drift="t", initial={"std": 1e-9}))
    ensemble.advance(0.01, 0.5)
    assert ensemble.coupled.bias(ensemble.state, 0.5) == approx([8 * 0.5 * 0.01 / 2] * 2, rel=1e-3)


def test_a_realization_that_blows_up_leaves_all_as_they_were():
    ensemble = ensemble_of(settings(None, boundary="free", drift="exp(900*x)"), 20_000, 3)
    ensemble.state[:2] = -5
    before = ensemble.state.copy()
    with pytest.raises(ComputationError, match="infinity or NaN"):
        ensemble.advance(0.01, 0.05)
    assert np.array_equal(ensemble.state, before) and ensemble.time == 0


@pytest.mark.parametrize("boundary", ["periodic", "free"])
@pytest.mark.parametrize("reach", [0.11, 0.45])
def test_a_cell_list_covers_each_close_pair_once(boundary, reach):
    box, population = Box(((0, 1), (0, 1.3)), boundary), Population((150, 250), (1, 1), (1, 1))
    x = np.random.default_rng(0).random((2, 400)) * box.lengths[:, None]
    order, (tiles,) = neighbour_tiles(x, box, population, [(0, 1)], reach)
    visits = np.zeros((400, 400))
    for top, bottom, left, right in tiles:
        visits[np.ix_(order[top:bottom], order[left:right])] += 1
    gaps = x.T[:150, None] - x.T[150:]
    gaps -= box.periodic * box.lengths * np.rint(gaps / box.lengths)
    assert (visits[:150, 150:][np.linalg.norm(gaps, axis=-1) < reach] == 1).all()
    assert visits.max() == 1 and visits.sum() == visits[:150, 150:].sum()
    assert visits.sum() < 150 * 250 / 4 or reach > 0.2


def test_censored_passage_times_count_with_the_last_check():
    summary = PassageTimes(np.array([1, 2, 3, np.nan]), end=6, interval=1e-3).summary()
    assert (summary["passed"], summary["mean_passage_time_is_bound"]) == (3, True)
    assert (summary["mean_passage_time"], summary["median_passage_time"]) == (3, 2.5)
    assert summary["passage_time_error"] == approx((14 / 3 / 4) ** 0.5)
