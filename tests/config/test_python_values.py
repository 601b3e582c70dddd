"""Configs made of the values that Python programs have at hand."""

import collections
import enum
import itertools
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import settings
from omegaconf import OmegaConf

from noisyagg_cli import InputError, config_from_dict

Boundary = enum.Enum("Boundary", {"WALLS": "no-flux"})


def test_the_containers_of_hydra():
    given = settings(species=["a", "b"], sweep={"over": {"mass": [1, 2]}})
    hydra = OmegaConf.create(given | {"noise": {"sigma": "${_scale}"}, "_scale": 0.1})
    assert config_from_dict(hydra).settings == config_from_dict(given).settings


@pytest.mark.parametrize(
    ("key", "make", "right"),
    [
        ("noise.sigma", lambda: xr.DataArray(0.25), 0.25),
        ("noise.sigma", lambda: Fraction(1, 4), 0.25),
        ("noise.sigma", lambda: Decimal("0.25"), 0.25),
        ("noise.sigma", lambda: np.longdouble(0.25), 0.25),
        ("grid.boundary", lambda: Boundary.WALLS, "no-flux"),
        ("grid.bounds", lambda: xr.DataArray([0, 2]), [0, 2]),
        ("grid.bounds", lambda: collections.deque([xr.DataArray(0), 2]), [0, 2]),
        ("time", lambda: {"end": 1, "save_at": map(float, "01")}, {"end": 1, "save_at": [0, 1]}),
        ("species", lambda: {"a": 1}.keys(), {"a": {"frozen": False}}),
        ("parameters", lambda: pd.Series({"b": 2, "a": 1}), {"a": 1, "b": 2}),
        ("sweep.over.mass", lambda: (m / 2 for m in (1, 2)), [0.5, 1]),
        ("sweep.over.mass", lambda: {8, 1, 2.5}, [1, 2.5, 8]),
    ],
)
def test_values_that_stand_for_numbers_and_lists(key, make, right):
    assert config_from_dict(settings()).with_values({key: make()}).value(key) == right


def test_a_generator_that_never_ends_is_refused():
    with pytest.raises(InputError, match=r"sweep\.over\.mass has more than the limit"):
        config_from_dict(settings(sweep={"over": {"mass": itertools.count()}}))
