import math
from pathlib import Path

import numpy as np
import pytest
from helpers import formula, model_of, write_config

from noisyagg_cli.formulas.derivatives import partial
from noisyagg_cli.formulas.operations import FUNCTIONS
from noisyagg_cli.formulas.parser import parse_formula


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2 + 2**3", 7.75),
        ("2^x^2", 2**0.25),
        ("x² × π − 1", math.pi / 4 - 1),
        ("where(0 < x <= 0.5, 1, 2) + (x > 1)", 1),
        ("max(x, 0.1, lambda) * Ln(e)", 3),
        ("1 if x < 1 and not x < 0 else 2", 1),
    ],
)
def test_what_people_type(text, value):
    assert parse_formula(text, "x", {"lambda": 3}).value({"x": 0.5}) == pytest.approx(value)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_three_derivatives_match_differences(name):
    arguments = ["0.9*x^2", "x/2 + 0.013", "sin(x)"][: len(FUNCTIONS[name].partials)]
    tree = parse_formula(f"x * {name}({', '.join(arguments)}) / (1 + x)", "x")
    x, h = np.linspace(0.1, 0.9, 9), 1e-6
    for _ in range(3):
        differences = (tree.value({"x": x + h}) - tree.value({"x": x - h})) / (2 * h)
        tree = partial(tree, "x")
        assert tree.value({"x": x}) == pytest.approx(differences, abs=1e-7, rel=1e-8)


def test_the_deepest_formula_has_a_third_derivative_of_bounded_size():
    tree = parse_formula("sin(x*" * 45 + "x" + ")" * 45, "x")
    for _ in range(3):
        tree = partial(tree, "x")
    assert len(tree.tree.walk()) < 20_000
    assert np.isfinite(tree.value({"x": 1.2}))


def test_a_branch_that_is_not_taken_cannot_spoil_the_slope():
    tree = parse_formula("sqrt(max(0, 1 - x^2)) + where(x < 1, log(1 - x), 0)", "x")
    assert partial(tree, "x").value({"x": np.array([2.0])}) == [0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('pathlib').Path('touched').touch()", "may hold only"),
        ("open('touched', 'w')", "may hold only"),
        ("x.real", "may hold only"),
        ("[x for x in (1,)]", "may hold only"),
        ("9^9^9^9^9", "tower"),
        ("9^9^9", "infinite"),
        ("x" + "+x" * 2000, "limit"),
        ("-" * 1500 + "x", "too deeply"),
        ("(0<" * 40 + "x" + "<1)" * 40, "too deeply"),
        ("2x", "2\\*x"),
        ("0,5*x", "comma"),
        ("epx(x)", "Did you mean exp"),
        ("min(x)", "takes 2"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_formula(text, "x")
    assert not Path("touched").exists()


def test_kinks_and_reach_are_found():
    model = model_of(formula("abs(r - 0.1)*max(0, 0.16 - r^2)"))
    (kernel,) = model.kernels(0, 0)
    assert kernel.kinks == pytest.approx((0.1, 0.4), abs=1e-14)
    assert kernel.reach == pytest.approx(0.4)
    assert not kernel.jump(model.box)
    assert not model_of(formula("abs(r - 0.5)")).kernels(0, 0)[0].jump(model.box)


def test_a_formula_is_as_accurate_as_hk(solve):
    written = solve(
        "minimize", "hk1d", {"potential.interaction": formula("0.5*min(r, c)^2", c=0.2)}
    )
    assert np.abs(written.density() - solve("minimize", "hk1d").density()).max() < 1e-10


@pytest.mark.parametrize(
    "change",
    [
        {"interaction": formula("0.5*r^2*(r < 0.2)")},
        {"external": formula("where(abs(x) < 0.3, 0, 0.01)")},
        {"external": formula("0.1*x")},
    ],
)
def test_a_potential_that_jumps_is_reported(cli, change):
    assert "jumps" in cli("check", write_config(**change)).err


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"interaction": formula("1/r")}, "too singular"),
        ({"interaction": formula("sqrt(0.5 - r)")}, "undefined at r = 0.5"),
        ({"external": formula("log(x)")}, "undefined at x = -1"),
        ({"external": formula("y")}, "unknown name 'y'"),
        ({"noise": {"shape": "sqrt(x)"}}, "noise.shape is undefined"),
        ({"noise": {"shape": "2 + x"}}, "noise.shape jumps"),
        ({"noise": {"shape": "1 + (abs(x) < 0.5)"}}, "noise.shape jumps"),
        ({"initial": formula("x")}, "negative"),
    ],
)
def test_formulas_are_checked_on_the_box(cli, change, cause):
    assert cause in cli("check", write_config(**change), expect=2).err
