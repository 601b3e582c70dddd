import numpy as np
import pytest

from noisyagg_cli.formulas.bisection import breakpoints, partition
from noisyagg_cli.formulas.intervals import Interval, enclose
from noisyagg_cli.formulas.operations import FUNCTIONS
from noisyagg_cli.formulas.parser import parse_formula

CALLS = [f"{name}({', '.join('xyz'[: len(f.partials)])})" for name, f in FUNCTIONS.items()]
OPERATORS = [f"x {sign} y" for sign in ("+", "-", "*", "/", "<", "<=", ">", ">=")]
OPERATORS += ["x > 0 and y > 0", "x > 0 or y > 0", "sign(x) == sign(y)", "sign(x) != sign(y)"]
POWERS = ["x^2", "x^3", "x^-2", "x^-1", "x^0.5", "x^-1.5", "2^x"]


def parsed(text):
    return parse_formula(text, ["x", "y", "z", "t"])


@pytest.mark.parametrize("text", CALLS + OPERATORS + POWERS)
def test_an_operations_bounds_hold_its_values_and_little_more(text):
    rng, formula = np.random.default_rng(0), parsed(text)
    low = rng.uniform(-4, 4, (3, 300, 1))
    high = low + 10 ** rng.uniform(-3, 0.7, low.shape)
    shares = np.clip(rng.uniform(-0.2, 1.2, (3, 1, 400)), 0, 1)
    values = formula.value(dict(zip("xyz", low + shares * (high - low), strict=True)))
    bounds = enclose(formula, dict(zip("xyz", map(Interval, low, high), strict=True)))
    slack = 1e-12 * (1 + np.abs(values))
    assert not ((values < bounds.low - slack) | (values > bounds.high + slack)).any()
    defined = np.isfinite(values).all(axis=1) & (bounds.width[:, 0] < 1e3)
    excess = bounds.width[defined, 0] - 1.02 * np.ptp(values[defined], axis=1)
    assert np.mean(excess < 1e-12) > 0.9


def test_a_factor_of_zero_hides_an_unbounded_one():
    assert enclose(parsed("(t > 1)/x"), {"t": Interval(0, 0.5), "x": Interval(-1, 1)}) == (0, 0)


@pytest.mark.parametrize(
    "bump",
    [
        "exp(-(s/W)^2)",
        "1/(1 + (s/W)^2)",
        "sech(s/W)",
        "abs(s) < W",
        "tanh((s + W)/W) - tanh((s - W)/W)",
        "max(1000, 1001 - abs(s)/W) - 1000",
        "(abs(s + W) + abs(s - W) - 2*abs(s))/W",
    ],
)
@pytest.mark.parametrize(("width", "unit"), [(1e-2, 1e9), (1e-8, 1e-9)])
def test_a_faint_narrow_bump_on_a_wave_is_found(bump, width, unit):
    bump = bump.replace("(s", "((x/U - 3.1234)").replace("W", repr(width))
    text = f"sin(x/U) + 1e-3*({bump})".replace("U", repr(unit))
    cells = partition(parsed(text), {"x": (0, 10 * unit)})
    assert cells.volumes.sum() == pytest.approx(10 * unit)
    assert np.abs(cells.centres["x"] / unit - 3.1234).min() < width
    assert len(cells.low) < 1000
    stops = breakpoints(parsed(text), "x", 10 * unit, {})
    assert stops.complete
    assert np.abs(stops.values / unit - 3.1234).min() < 1.5 * width
    assert len(stops.values) < 200


def test_a_narrow_peak_is_found_beside_a_jump_along_a_curve():
    text = "(x^2 + y^2 < 0.3) + 1e8*exp(-((x - 0.71)^2 + (y + 0.83)^2)/1e-8)"
    cells = partition(parsed(text), {"x": (-1, 1), "y": (-1, 1)})
    assert np.hypot(cells.centres["x"] - 0.71, cells.centres["y"] + 0.83).min() < 1e-4


def test_jumps_in_time_are_bracketed_wherever_in_space_they_act():
    formula = parsed("(t > 37.1)*(t < 37.3)*exp(-(x/0.001)^2)")
    stops = breakpoints(formula, "t", 100, {"x": (-4, 4)}).values
    assert stops == pytest.approx([37.1, 37.1, 37.3, 37.3, 128], rel=1e-11)
    assert stops[0] < 37.1 < stops[1] < stops[2] < 37.3 < stops[3]


def test_a_later_end_keeps_the_breakpoints_of_a_wave():
    short, long = (breakpoints(parsed("sin(x - 3*t)"), "t", end, {"x": (0, 7)}) for end in (9, 70))
    assert 0.3 < np.diff(long.values).max() < 2 * np.pi / 3
    assert np.array_equal(short.values, long.values[: len(short.values)])


def test_too_many_features_are_reported(monkeypatch):
    monkeypatch.setattr("noisyagg_cli.formulas.bisection._MOST_INTERVALS", 100)
    assert not breakpoints(parsed("sin(x - 1e9*t)"), "t", 1, {"x": (0, 1)}).complete
    assert not partition(parsed("sin(1e9*x)"), {"x": (0, 1)}).resolved.all()


@pytest.mark.parametrize("text", ["1 + 0.1*abs(t - 0.37)", "min(2*t, 0.74)"])
def test_a_mild_kink_is_bracketed(text):
    stops = breakpoints(parsed(text), "t", 1, {}).values
    after = stops.searchsorted(0.37)
    assert stops[after - 1 : after + 1] == pytest.approx(0.37, rel=1e-12)
