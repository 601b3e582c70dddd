"""The parts of `make validate` that judge crowded models, and proof that their checks can fail."""

import numpy as np
import pytest
from helpers import slow_except
from pytest import approx
from scipy.special import expit

from noisyagg_cli import run_experiment
from validation import crowding, independent, trials, truth
from validation.bounds import broken_bounds
from validation.cells import CellMeans, l1_distance, remapped


def wave_means(cells, low=0.0):
    """The exact means of 2 + cos 2πx on the cells of [low, low + 1]."""
    edges = np.linspace(low, low + 1, cells + 1)
    means = 2 + np.diff(np.sin(2 * np.pi * edges)) * cells / (2 * np.pi)
    return CellMeans(means, [edges[1:] - 0.5 / cells])


@pytest.mark.parametrize(("low", "periodic"), [(0, False), (-0.63, True)])
def test_remapping_keeps_the_mass_and_the_means_of_unrelated_cells(low, periodic):
    coarse = wave_means(37, low)
    means = remapped(wave_means(200), coarse.centres, periodic)
    assert means == approx(coarse.values, abs=2e-5)
    assert means.mean() == approx(2, abs=1e-13)


def test_the_distance_counts_a_checkerboard_in_full():
    coarse, fine = (
        CellMeans(np.outer(line.values, line.values), line.centres * 2)
        for line in (wave_means(16), wave_means(48))
    )
    checkerboard = 0.4 * (-1) ** np.indices((16, 16)).sum(axis=0)
    assert l1_distance(coarse, fine, True) < 1e-13
    assert l1_distance(coarse._replace(values=coarse.values + checkerboard), fine, True) == approx(
        0.1
    )


FERMI_DIRAC = {
    "dimension": 1,
    "parameters": {"K": 1},
    "mobility": "1 - rho/K",
    "potential": {"interaction": [], "external": [{"type": "quadratic", "gamma": 1}]},
    "noise": {"sigma": 0.5},
    "grid": {"bounds": [-1.5, 1.5], "boundary": "no-flux", "points": 32},
    "initial": {"type": "uniform", "bounds": [[-1, 1]]},
    "time": {"end": 0.2, "save_every": 0.1},
}


def test_the_independent_solver_finds_the_fermi_dirac_law():
    (((density,),), (x,)) = independent.solve_crowded(FERMI_DIRAC, np.array([20.0]), 200)
    middle = np.log(1 / density[100] - 1) - 8 * x[100] ** 2
    assert density == approx(expit(-8 * x**2 - middle), abs=2e-3)


class Spoilt(dict):
    """A result with some arrays replaced."""

    def __init__(self, result, **arrays):
        super().__init__(arrays)
        self.result = result

    def __missing__(self, name):
        return self.result[name]

    def __getattr__(self, name):
        return getattr(self.result, name)


def test_each_bound_can_break():
    config = FERMI_DIRAC | {"mobility": "1", "accuracy": "off"}
    result = run_experiment("solve-pde", config, output=False)
    dented = result["density"].copy()
    dented[-1, 0], dented[-1, 1] = -1e-15, dented[-1, :2].sum()
    assert broken_bounds(result, [1], 1) == ()
    for text, found in {
        "the mass is off": broken_bounds(result, [1 + 1e-9], 1),
        "the capacity is passed": broken_bounds(result, [1], result["density"].max() - 1e-9),
        "the density is negative": broken_bounds(Spoilt(result, density=dented), [1], 1),
        "the energy rises": broken_bounds(Spoilt(result, energy=result["energy"][::-1]), [1], 1),
    }.items():
        assert [sentence.partition(" by ")[0] for sentence in found] == [text]


def test_the_independent_solver_knows_every_formula_that_is_drawn():
    mobilities = {crowding.CONSTANT, crowding.IN_POSITION, crowding.IN_MEAN_FIELD}
    assert independent._MOBILITIES.keys() == {None, *mobilities, *crowding.SATURATIONS}
    assert independent._PRESSURES.keys() == {None, crowding.CROSS_DIFFUSION, *crowding.PRESSURES}


@pytest.mark.parametrize("seed", slow_except([10000], [10000, 10001, 10008, 10013, 10022, 10028]))
def test_a_sample_of_the_crowded_trials(seed):
    exact = truth.Truth(crowding.draw(seed))
    given, auto = trials.trials(exact)
    assert given.error < 3 * given.estimate
    assert auto.error < auto.accuracy
    assert given.broken == auto.broken == ()
    gap, allowed = trials.disagreement(exact)
    assert gap < allowed
