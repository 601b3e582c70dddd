"""Formulas mean what they would on paper, where Python would read them otherwise."""

import warnings

import numpy as np
import pytest

from noisyagg_cli.formulas.parser import parse_formula

X = np.linspace(-0.95, 0.95, 20)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("x > 0 & x < 0.5", (X > 0) & (X < 0.5)),
        ("x < -0.5 | x > 0.5", np.abs(X) > 0.5),
        ("x < -0.5 || x > 0 && x < 0.5", (X < -0.5) | ((X > 0) & (X < 0.5))),
        ("not x > 0 & x > -0.5", (X <= 0) & (X > -0.5)),
        (
            "where(x>0&x<.5, 2, 3) * ((x > 0) | (x < -0.5))",
            3 * (np.abs(X) > 0.5) + 2 * (abs(X - 0.25) < 0.25),
        ),
    ],
)
def test_conditions_are_joined_after_they_are_compared(text, right):
    assert np.array_equal(parse_formula(text, "x").value({"x": X}), right)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("10²³", 1e23),
        ("2⁻¹⁰", 1 / 1024),
        ("-x⁺⁵", -32),
        ("x⁰²·x⁶", 256),
        ("3^x²", 81),
        ("x⁻¹x", None),
    ],
)
def test_a_run_of_superscripts_is_one_exponent(text, right):
    if right is None:
        with pytest.raises(ValueError, match=r"products with \*"):
            parse_formula(text, "x")
    else:
        assert parse_formula(text, "x").value({"x": 2.0}) == pytest.approx(right, rel=1e-15)


def test_a_raised_letter_is_not_part_of_a_name():
    with pytest.raises(ValueError, match="but has 'aˣ'"):
        parse_formula("aˣ", "x", {"a": 2, "ax": 3})


def test_parsing_leaves_the_warning_filters_alone(monkeypatch):
    with (
        warnings.catch_warnings(record=True, action="always") as said,
        monkeypatch.context() as patch,
    ):
        patch.delattr(warnings, "catch_warnings")
        # Python warns of a number that touches a keyword, and of an unknown escape.
        assert parse_formula("1if x>0else 2", "x").value({"x": -1.0}) == 2
        with pytest.raises(ValueError, match="may hold only"):
            parse_formula(r"'\d'")
    assert not said
