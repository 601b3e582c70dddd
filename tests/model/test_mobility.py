import numpy as np
import pytest
from helpers import model_of

from noisyagg_cli import InputError


def test_a_species_replaces_the_mobility_of_the_top_level():
    species = {"a": {}, "b": {"frozen": True}, "c": {"mobility": 1}, "d": {"mobility": "2 + t"}}
    model = model_of(species=species, mobility="1 - rho")
    shared, none, own = (terms.mobility for terms in model.local_terms)
    x = [np.zeros(1)]
    assert shared.value(x, {"rho": 0.25}) == 0.75
    assert none is None
    assert own.value(x, {"t": 1.0}) == 3
    assert model.variables == {"rho", "t"}
    assert model.local_densities == {"mobility": "rho"}
    assert [key for key, _ in model.timed] == ["species.d.mobility"]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"species": {"a": {}, "b": {"frozen": True, "mobility": 2}}}, "species.b is frozen"),
        ({"mobility": "1 - 3"}, "mobility must not be negative, but is -2"),
    ],
)
def test_a_senseless_mobility_is_refused(more, message):
    with pytest.raises(InputError, match=message):
        model_of(**more)


def test_only_a_varying_mobility_of_a_noisy_species_spoils_the_energy():
    assert model_of(sigma=0, mobility="1 - rho").has_energy
    assert list(model_of(mobility="1 - rho").energy_obstacles) == ["mobility"]
    assert not model_of(mobility=0).has_energy
    species = {"a": {"mobility": "1 - rho", "noise": {"sigma": 0}}, "b": {"mobility": "exp(0) + 3"}}
    model = model_of(sigma=2, species=species)
    assert model.has_energy
    assert model.temperatures == (0, 0.5)
