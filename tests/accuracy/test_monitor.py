"""What the monitor finds does not depend on its batches, and names the first frame at fault."""

import numpy as np
import pytest
from helpers import HK, settings, system_of, with_pressure

from noisyagg_cli.accuracy.monitor import Diagnostics, Monitor
from noisyagg_cli.solvers.stepping.driver import integrate

SPRING = {"type": "quadratic", "strength": 40}
STRANDED = {"mean_fields": {"near": HK}, "drift": "0.01*sqrt((0.25 - t)*near*rho)"}
CASES = {
    "edge": (settings(sigma=0.6, points=32, boundary="free"), "spectral"),
    "resolution": (settings(SPRING, sigma=0, points=48, boundary="no-flux"), "finite-volume"),
    "undefined": (settings(points=24, boundary="no-flux") | STRANDED, "spectral"),
    "ill-posed": (
        with_pressure(settings(SPRING, sigma=0.5, points=16), "-0.02*rho^2"),
        "finite-volume",
    ),
}


@pytest.mark.parametrize("kind", CASES)
def test_a_batch_changes_no_finding(kind):
    system = system_of(*CASES[kind])
    batched, singly = (Monitor(system, Diagnostics(1.0)) for _ in range(2))
    first = None
    for frame in integrate(system, np.linspace(0, 0.4, 9).tolist()):
        batched.inspect(frame, saved=True)
        singly.inspect(frame, saved=True)
        if first is None and kind in singly.diagnostics.warnings:
            first = frame.time
    assert batched.diagnostics == singly.diagnostics
    assert first > 0
    assert f"at t = {first:.6g}" in batched.diagnostics.warnings[kind]
