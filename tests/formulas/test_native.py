import numpy as np
import pytest

from noisyagg_cli.formulas.derivatives import partial
from noisyagg_cli.formulas.native.loops import elementwise_loop
from noisyagg_cli.formulas.native.program import Program
from noisyagg_cli.formulas.operations import FUNCTIONS
from noisyagg_cli.formulas.parser import parse_formula
from noisyagg_cli.formulas.powers import with_powers_collected
from noisyagg_cli.formulas.symbols import Symbol
from noisyagg_cli.formulas.tree import Formula, combine, variable

OPERATORS = ["+", "-", "*", "/", "^", "<", "<=", ">", ">=", "==", "!=", "and", "or"]
SPECIAL = [0.0, 1.0, -1.0, 0.5, 2.0, np.inf, -np.inf, np.nan]


def random_text(rng, names, depth):
    if not depth or rng.random() < 0.1:
        return str(rng.choice([*names, *names, "2", "3", "0.5", "(-1)", "(-2)", "1.7", "0"]))
    if rng.random() < 0.55:
        a, b = (random_text(rng, names, depth - 1) for _ in range(2))
        return f"({a} {rng.choice(OPERATORS + OPERATORS[:5] * 3)} {b})"
    name = rng.choice(list(FUNCTIONS))
    return (
        f"{name}({', '.join(random_text(rng, names, depth - 1) for _ in FUNCTIONS[name].partials)})"
    )


def random_formulas(seed, names, count):
    rng = np.random.default_rng(seed)
    while count:
        try:
            yield (text := random_text(rng, names, 3)), parse_formula(text, names)
            count -= 1
        except ValueError:  # such as 1/0
            continue


def compiled(formula, columns):
    names, table = list(columns), np.stack(list(columns.values()), axis=1)
    program, found = Program(), np.empty(len(table))
    rows = {name: program.argument(0, k, len(names)) for k, name in enumerate(names)}
    program.elementwise(slice(0, len(table)), [(program.argument(1, 0, 1), formula.value(rows))])
    program.run(table[None, None], found[None, None])
    return found


def assert_agrees(found, formula, columns, text):
    """To round-off, wherever round-off in the variables would not change the value."""
    wanted = formula.value(columns)
    settled = np.ones(len(wanted), dtype=bool)
    for factor in (1 - 1e-14, 1 + 1e-14):
        near = formula.value({name: own * factor for name, own in columns.items()})
        settled &= np.isclose(near, wanted, rtol=1e-10, atol=1e-12, equal_nan=True)
    np.testing.assert_allclose(found[settled], wanted[settled], 1e-9, 1e-11, err_msg=text)
    return settled.mean()


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))]
)
def test_compiled_formulas_and_their_slopes_agree_with_the_tree(seed):
    rng = np.random.default_rng(seed)
    columns = {name: rng.normal(size=203) * 10 ** rng.uniform(-2, 1, 203) for name in "xy"}
    compared = [
        assert_agrees(compiled(own, columns), own, columns, text)
        for text, formula in random_formulas(seed, ["x", "y"], 30)
        for own in (formula, partial(formula, "x"))
    ]
    assert np.mean(compared) > 0.9


def test_every_operation_agrees_at_zero_infinity_and_nan():
    columns = dict(zip("xy", map(np.ravel, np.meshgrid(SPECIAL, SPECIAL)), strict=True))
    calls = [f"{name}({', '.join('xyx'[: len(f.partials)])})" for name, f in FUNCTIONS.items()]
    for text in calls + [f"x {sign} y" for sign in OPERATORS] + ["x^2", "x^-3", "x^0.5", "x^1.5"]:
        formula = parse_formula(text, ["x", "y"])
        both = compiled(formula, columns), formula.value(columns)
        if text in ("x^0.5", "x^1.5"):  # a root of −∞ is NaN, where the power is ∞
            both = (own[columns["x"] > -np.inf] for own in both)
        np.testing.assert_allclose(*both, rtol=1e-13, err_msg=text)


def test_collecting_powers_of_r_keeps_the_value():
    r, columns = variable("r"), {"r": np.geomspace(0.05, 5, 50)}
    for text, formula in random_formulas(7, ["r"], 300):
        collected = Formula(with_powers_collected(formula.tree, r, combine("*", r, r)))
        defined = np.isfinite(formula.value(columns))
        own = {"r": columns["r"][defined]}
        if defined.any():
            assert_agrees(collected.value(own), formula, own, text)


def test_other_numbers_need_no_other_code():
    x = {"x": np.linspace(0, 1, 9)}
    compiled(parse_formula("0.3*max(0, 1 - x/0.7)^2 + exp(-1.1*x)", ["x"]), x)
    before = elementwise_loop.cache_info().misses
    formula = parse_formula("0.8*max(0, 1 - x/0.4)^2 + exp(-2.5*x)", ["x"])
    assert compiled(formula, x) == pytest.approx(formula.value(x))
    assert elementwise_loop.cache_info().misses == before


def test_an_error_in_python_stops_the_steps_and_reaches_the_caller():
    program, calls = Program(), []
    program.next_phase()
    program.call_python(lambda: calls.append(1 / (3 - len(calls))))
    with pytest.raises(ZeroDivisionError):
        program.run(np.zeros((10, 1, 1)))
    assert len(calls) == 3


def test_code_that_cannot_be_traced_says_why():
    x = Symbol(variable("x"))
    with pytest.raises(TypeError, match=r"np\.where"):
        max(x, 0.0)
    with pytest.raises(TypeError, match="cumsum"):
        np.cumsum(x)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_compiled_waves_are_exact_to_round_off_near_their_zeros_and_far_out(name):
    rng = np.random.default_rng(0)
    quarter_turns = np.pi / 2 * np.concatenate([np.arange(-9, 9), rng.integers(10**6, size=500)])
    x = np.concatenate([quarter_turns, rng.normal(size=5001) * 10 ** rng.uniform(-9, 18, 5001)])
    found = compiled(parse_formula(f"{name}(x)", ["x"]), {"x": x})
    np.testing.assert_allclose(found, getattr(np, name)(x), rtol=6e-16)
