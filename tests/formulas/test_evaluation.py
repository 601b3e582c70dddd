"""The evaluator rewrites a formula and overwrites its own arrays, and neither may show."""

import numpy as np
import pytest

from noisyagg_cli.formulas.parser import parse_formula

CASES = {
    "-(1 - x)*(-2000*y + -1000*x)": lambda x, y: (1 - x) * (2000 * y + 1000 * x),
    "3*(x*0.1)*y - -x + -(x*y)": lambda x, y: 0.3 * x * y + x - x * y,
    "(x + y)^2 - (x + y)^3/(1 + y^4)": lambda x, y: (x + y) ** 2 - (x + y) ** 3 / (1 + y**4),
    "exp(x)*exp(x) + exp(x)*sin(y)^0.5": lambda x, y: np.exp(2 * x) + np.exp(x) * np.sin(y) ** 0.5,
    "where(x > y, 2*x, -y)*min(x + 1, 3*y)": lambda x, y: (
        np.where(x > y, 2 * x, -y) * np.minimum(x + 1, 3 * y)
    ),
    "1e-200*(1e-200*(1e200*x))*1e200 + y": lambda x, y: x + y,
}


@pytest.mark.parametrize("text", CASES)
@pytest.mark.parametrize("shapes", [((5,), (5,)), ((3000,), (3000,)), ((3000,), (2, 3000))])
def test_values_are_numpys_and_the_arguments_stay(text, shapes):
    rng = np.random.default_rng(0)
    x, y = (rng.uniform(0.1, 2, shape) for shape in shapes)
    x.flags.writeable = y.flags.writeable = False
    formula = parse_formula(text, "xy")
    first = formula.value({"x": x, "y": y})
    swapped = formula.value({"x": y, "y": x})
    assert np.allclose(first, CASES[text](x, y), rtol=1e-13, atol=1e-11)
    assert np.allclose(swapped, CASES[text](y, x), rtol=1e-13, atol=1e-11)
