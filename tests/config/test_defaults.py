"""Values that look like omissions: zeros and blanks."""

import pytest

from noisyagg_cli import InputError, config_from_dict

PLANE = {"dimension": 2, "noise": {"sigma": 0.1}, "grid": {"bounds": [-1, 1], "points": 16}}


@pytest.mark.parametrize("std", [0, [0, 0.25]])
def test_a_gaussian_may_have_no_width(std):
    point = {"type": "gaussian", "std": std}
    assert config_from_dict(PLANE | {"initial": point}).value("initial.std") == std
    mixture = {"type": "mixture", "components": [point | {"weight": 1}]}
    assert config_from_dict(PLANE | {"initial": mixture}).value("initial.components.0.std") == std


def test_a_negative_width_is_refused():
    with pytest.raises(InputError, match=r"initial\.std must not be negative"):
        config_from_dict(PLANE | {"initial": {"std": [0, -0.1]}})


def test_a_blank_type_is_the_default():
    blank = {"type": None, "std": 0.25}
    config = config_from_dict(
        PLANE
        | {
            "initial": blank,
            "species": {
                "a": {"initial": {"type": "mixture", "components": [blank | {"weight": 1}]}}
            },
            "potential": {"internal": {"type": None, "formula": "rho^2"}},
        }
    )
    assert config.value("initial") == {"type": "gaussian", "std": 0.25}
    assert config.value("species.a.initial.components.0.type") == "gaussian"
