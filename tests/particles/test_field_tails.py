"""Which mean fields may not come from a Fourier series, whatever the units."""

import pytest
from helpers import model_of

from noisyagg_cli.particles.sums.tails import fields_needed_in_their_tails


@pytest.mark.parametrize("mass", [1e-9, 1, 1e14])
@pytest.mark.parametrize(
    ("drift", "is_needed"),
    [
        ("c_x/M", False),
        ("c_x/(M + c)", False),
        ("c_x/(1e-9*M + c)", True),
        ("c_x/c", True),
        ("log(c/M)", True),
    ],
)
def test_a_formula_is_judged_against_the_height_of_its_field(mass, drift, is_needed):
    species = {"a": {"mass": mass}, "b": {"drift": drift}}
    fields = {"c": {"type": "gaussian", "strength": 1, "length": 0.1, "source": "a"}}
    model = model_of(None, species=species, mean_fields=fields, parameters={"M": mass})
    assert fields_needed_in_their_tails(model) == ({"c"} if is_needed else set())
