"""A sample of the pairs of `make validate`, and proof that a pair can fail.

A pair is two runs that state or solve one model in different ways, and so must agree.
"""

from dataclasses import replace
from functools import cache

import pytest
import yaml
from helpers import slow_except

from noisyagg_cli import config_from_dict
from validation.pairs import comparisons, crowded, kinds, models, report, rewriting
from validation.pairs.coordinates import Coordinates
from validation.pairs.runs import run
from validation.pairs.sides import Sides

# The quick sample has each command but `bifurcation`. With the slow one it has every kind of pair.
QUICK = [
    (56, "solve-pde", ["units", "steady"]),  # a long time, in a unit of 3e8
    (27, "simulate-sde", ["particles"]),  # a pulse
    (27, "minimize", ["units", "verdicts"]),
    (27, "stability", ["origin", "drift"]),
]
SLOW = [
    (41, "solve-pde", ["origin", "formulas", "drift", "times", "stages"]),  # a narrow start
    (51, "solve-pde", ["order", "extended"]),  # two species
    (26, "simulate-sde", ["stages"]),
    (35, "bifurcation", ["units", "range", "branch"]),
]


@pytest.mark.parametrize(("seed", "command", "pair_kinds"), slow_except(QUICK, QUICK + SLOW))
def test_a_sample_of_the_pairs_agree(seed, command, pair_kinds):
    pairs = list(kinds.pairs_of(models.draw(seed), pair_kinds, [command]))
    assert {pair.kind for pair in pairs} == set(pair_kinds)
    assert [report.headline(pair) for pair in pairs if pair.outcome != "agreed"] == []


@pytest.mark.parametrize("seed", slow_except([10000], [10000, 10003, 10010, 10012]))
def test_a_sample_of_the_crowded_pairs_agree(seed):
    pairs = list(kinds.pairs_of(crowded.draw(seed), ["units", "mobility"]))
    assert pairs
    assert [report.headline(pair) for pair in pairs if pair.outcome != "agreed"] == []


@pytest.mark.slow
def test_densities_with_fronts_are_compared_in_l1():
    def density_gap(pressure):
        other = settings | {"parameters": {"P": pressure}}
        second = run("solve-pde", other, Coordinates(length=1e3, mirrored=True))
        return list(comparisons.evolutions(first, second))[-1]

    settings = crowded.draw(10005).evolution
    first, pressure = run("solve-pde", settings), settings["parameters"]["P"]
    assert not density_gap(pressure).is_too_large
    assert density_gap(1.5 * pressure).is_too_large
    assert density_gap(1.5 * pressure).quantity == "the density in L¹"


RING = {
    "dimension": 1,
    "potential": {"interaction": [{"type": "cosine", "coefficients": [1]}], "external": []},
    "noise": {"sigma": 0.8},
    "grid": {"bounds": [-1, 1], "boundary": "periodic", "points": 32},
    "initial": {"type": "gaussian", "center": [0.2], "std": [0.3]},
    "time": {"end": 0.2, "save_every": 0.2},
    "observables": {"wave": "cos(pi*x)"},
    "solver": {
        "sde": {"particles": models.PARTICLES, "realizations": 32, "seed": 1, "dt": 0.002},
        "stability": {"eigenvalues": 2},
        "bifurcation": {"parameter": "noise.sigma", "range": [0.9, 1.1], "search": False},
    },
}
RING["solver"]["bifurcation"]["step"] = 0.3


@cache
def run_on_ring(command):
    return run(command, RING)


@pytest.mark.parametrize(
    ("command", "coupling"),
    [
        ("solve-pde", 1.001),
        ("simulate-sde", 2),
        ("minimize", 1.001),
        ("stability", 1.001),
        pytest.param("bifurcation", 1.001, marks=pytest.mark.slow),
    ],
)
def test_a_pair_of_different_models_fails(command, coupling):
    kernel = {"type": "cosine", "coefficients": [coupling]}
    other = RING | {"potential": {"interaction": [kernel], "external": []}}
    second = run(command, other, Coordinates(length=1e3, time=1e-3))
    outcome, reason = kinds.judge(
        Sides(run_on_ring(command), second, comparisons.BY_COMMAND[command])
    )
    assert outcome == "failed"
    assert "apart" in reason


def test_densities_on_different_grids_are_compared_point_by_point():
    def density_gap(sigma):
        finer = RING | {"noise": {"sigma": sigma}, "grid": RING["grid"] | {"points": 50}}
        second = run("solve-pde", rewriting.with_box_moved(finer, 0.37))
        return list(comparisons.evolutions(run_on_ring("solve-pde"), second))[-1]

    assert not density_gap(0.8).is_too_large
    assert density_gap(0.801).is_too_large
    assert density_gap(0.801).quantity == "the density"


def test_a_refusal_excuses_a_pair_unless_its_sides_are_the_same_problem():
    first = run_on_ring("solve-pde")
    both = Sides(first, replace(first, result=None, refusal="No."), comparisons.evolutions)
    assert kinds.judge(both) == ("excused", "No.")
    assert kinds.judge(both, symmetric=True) == ("failed", "Only the second says: No.")
    assert kinds.judge(both._replace(second=replace(first, crash="Oops"))) == ("failed", "Oops")


@pytest.mark.parametrize(
    ("outcomes", "holds"),
    [
        (["agreed"] * 3 + ["excused"], True),
        (["agreed", "excused"], False),
        (["agreed"] * 99 + ["failed"], False),
    ],
)
def test_most_pairs_must_be_compared_and_none_may_fail(outcomes, holds):
    rows = report.rows([report.Record("units", frozenset({"minimize"}), o) for o in outcomes])
    assert [row.holds for row in rows] == [holds, holds]


def test_the_printed_configs_are_those_that_ran():
    first = run_on_ring("solve-pde")
    start = {"type": "array", "density": first.result.density()}
    second = replace(first, settings=rewriting.with_start(RING, start))
    text = report.both_configs(kinds.Pair(0, "stages", (first, second), "failed"))
    for printed, side in zip(yaml.safe_load_all(text), (first, second), strict=True):
        assert config_from_dict(printed).settings == config_from_dict(side.settings).settings
