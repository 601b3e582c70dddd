"""A frame's observation is the same in any batch, as a resumed run needs."""

import numpy as np
import pytest
from helpers import chase, cosine, field, ring, settings, system_of, with_pressure

from noisyagg_cli import config_from_dict
from noisyagg_cli.experiments.solve_pde.observer import Observer
from noisyagg_cli.running.start import gridded_model_of
from noisyagg_cli.solvers.stepping.driver import integrate

FROZEN = {"a": {"mass": 2}, "w": {"frozen": True}}
CONFIGS = {
    "plain": (settings(points=50, external=field("0.01*cos(pi*x)")), "spectral"),
    "cells": (settings(points=[13, 10], dimension=2, boundary="no-flux"), "finite-volume"),
    "free": (settings(points=[24, 20], dimension=2, boundary="free"), "spectral"),
    "polynomials": (settings(points=30, boundary="no-flux"), "spectral"),
    "pressure on polynomials": (
        with_pressure(settings(points=70, boundary="no-flux"), "0.01*rho^2"),
        "spectral",
    ),
    "frozen": (ring(interaction=cosine(0.7), species=FROZEN), "spectral"),
    "pressure": (with_pressure(ring(points=20), "0.2*rho^2"), "spectral"),
    "polynomials in 2D": (settings(points=[14, 11], dimension=2, boundary="no-flux"), "spectral"),
    "ringing pressure": (with_pressure(settings(points=20), "0.01*rho*log(rho)"), "spectral"),
    "pressure on cells": (with_pressure(ring(points=20), "0.2*rho^2"), "finite-volume"),
    "timed": (chase(points=20, external=field("sin(x - t)")), "spectral"),
}


@pytest.mark.parametrize(("config", "method"), CONFIGS.values(), ids=CONFIGS)
def test_a_batch_changes_no_bit(config, method):
    config = config | {"observables": {"left": "x < 0.1", "wave": "cos(x - t)"}}
    system, checked = system_of(config, method), config_from_dict(config)
    observer = Observer(system, gridded_model_of(checked), checked.settings.build_observables())
    frames = list(integrate(system, np.linspace(0, 0.05, 6).tolist()))
    scalars, arrays = observer.observe(frames)
    for batch in (*(slice(i, i + 1) for i in range(6)), slice(1, 4)):
        scalars_apart, arrays_apart = observer.observe(frames[batch])
        for name, values in (scalars_apart | arrays_apart).items():
            assert np.array_equal(values, (scalars | arrays)[name][batch], equal_nan=True), name
