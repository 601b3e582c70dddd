"""The upper bounds that a model keeps are found from its formulas, and no others."""

import numpy as np
import pytest
from helpers import formula

from noisyagg_cli import config_from_dict
from noisyagg_cli.model.capacity import capacities

WELL = {"type": "quadratic", "gamma": 1}
X = [np.array([-0.9, 0.0, 0.4])]


def found(sigma=0, **more):
    settings = {
        "mean_fields": {"V": {"type": "gaussian", "strength": -1, "length": 0.3}},
        "noise": {"sigma": sigma},
        "grid": {"bounds": [-1, 1], "boundary": "no-flux"},
        "initial": {"type": "uniform"},
        "time": {"end": 1},
    }
    return capacities(config_from_dict(settings | more).model)


def bounds(**more):
    return [(*bound.weights, bound.level.value(X)[0]) for bound in found(**more)]


def pair(a=None, b=None, **more):
    return bounds(species={"a": a or {}, "b": b or {}}, **more)


@pytest.mark.parametrize(
    ("text", "level"),
    [
        ("1 - rho", 1),
        ("1 - rho/3e-17", 3e-17),
        ("7e23 - rho", 7e23),
        ("(1 - rho)^2", 1),
        ("1 - 2*rho + rho^2", 1),
        ("max(1 - rho, 0)", 1),
        ("sqrt(1 - rho/3)", 3),
        ("2 - rho^2", 2**0.5),
        ("rho*(1 - rho)", 1),
        ("rho - rho^2", 1),
        ("(1 - rho)*exp(-V)", 1),
        ("(3 - rho)*(2 - rho)*(1 + x^2)", 2),
        ("where(rho <= 2, 1 + t, 0)", 2),
    ],
)
def test_the_level_is_the_lowest_root_of_the_mobility(text, level):
    (bound,) = found(mobility=text, potential={"external": WELL}, sigma=0.3)
    assert bound.weights == (1,) and not bound.level.uses_position
    assert bound.level.value(X) == pytest.approx(level, rel=5e-16, abs=0)


@pytest.mark.parametrize(
    "text",
    ["1 - rho", "(rho - 1)*V_x", "rho*V_x - V_x", "rho*x - x", "where(rho < 1, -V_x, 0)"],
)
def test_a_drift_that_vanishes_keeps_a_bound_under_noise_and_pressure(text):
    assert bounds(drift=text, sigma=0.2, potential={"internal": {"formula": "rho^2"}}) == [(1, 1)]


@pytest.mark.parametrize(
    "text",
    [
        "rho/2",
        "exp(-rho)",
        "1/(1 - rho)",
        "(1 - rho)^-0.5",
        "(1 - rho)*V_x + 1e-9*V",
        "1 - rho + (abs(t - 0.5) < 1e-6)",
        "exp(-100*rho)*(2 - max(1 - rho, 0))",
        "V - rho",
    ],
)
def test_a_drift_without_a_fixed_root_has_no_capacity(text):
    assert not found(drift=text)


@pytest.mark.parametrize("potential", [{"external": WELL}, {"interaction": {"type": "quadratic"}}])
def test_a_force_outside_the_vanishing_drift_breaks_the_bound(potential):
    assert not found(drift="1 - rho", potential=potential)


@pytest.mark.parametrize("text", ["1 + 0.3*cos(x) - rho", "1 - (rho/(1 + 0.3*cos(x)))^2"])
def test_a_level_may_vary_if_nothing_diffuses(text):
    (bound,) = found(mobility=text, potential={"internal": {"formula": "rho^2"}})
    assert bound.level.value(X) == pytest.approx(1 + 0.3 * np.cos(X[0]), rel=1e-15)
    assert bound.level.gradient(X)[0] == pytest.approx(-0.3 * np.sin(X[0]))
    assert not found(mobility=text, sigma=0.1)
    assert not found(drift=text, potential={"internal": {"formula": "rho^2"}})


def test_species_share_a_capacity_or_have_their_own():
    assert pair(mobility="1 - a - 2*b") == [(1, 2, 1)]
    assert pair({"mobility": "1 - a"}, {"mobility": "2 - b"}) == [(1, 0, 1), (0, 1, 2)]
    assert pair(mobility="(1 - a)*(1 - rho)") == [(1, 1, 1)]
    assert not pair(mobility="1 - a^2 - b^2", potential={"external": WELL})


def test_every_species_in_the_sum_must_stop():
    assert not pair({"mobility": "1 - rho"}, potential={"external": WELL})
    assert pair({"mobility": "1 - rho"}, {"drift": "(1 - rho)*V_x"}) == [(1, 1, 1)]


def test_what_diffuses_must_act_on_the_sum():
    assert pair(mobility="1 - rho", sigma=0.2) == [(1, 1, 1)]
    assert not pair({"noise": {"sigma": 0.1}}, mobility="1 - rho", sigma=0.2)
    assert not found(mobility="1 - rho", noise={"sigma": 0.2, "shape": "2 + x"})
    assert pair(drift="1 - rho", potential={"internal": {"formula": "rho^3"}}) == [(1, 1, 1)]
    assert not pair(drift="1 - rho", potential={"internal": {"formula": "a^2 + b^2"}})


def test_frozen_agents_take_up_room():
    assert pair(b={"frozen": True}, mobility="1 - rho") == [(1, 1, 1)]
    assert not pair(b={"frozen": True}, mobility="1 - rho", sigma=0.1)


def test_every_component_of_a_drift_must_vanish():
    plane = {"dimension": 2, "sigma": 0.3}
    assert len(found(drift=["(1 - rho)*V_x", "(1 - rho)*V_y"], **plane)) == 1
    assert len(found(drift=["1 - rho", "0"], **plane)) == 1
    assert not found(drift=["(1 - rho)*V_x", "V_y"], **plane)


def test_a_model_without_crowding_has_none():
    assert not found(potential={"external": formula("x^2"), "internal": {"formula": "rho^2"}})
