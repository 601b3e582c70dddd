"""The order of each stepper, and adaptive steps, also through formulas in t."""

from functools import cache

import numpy as np
import pytest
from helpers import (
    cosine,
    densities,
    every_term,
    fitted_order,
    formula,
    gridded_of,
    ring,
    system_of,
    with_pressure,
)
from pytest import approx
from scipy import integrate

from noisyagg_cli.discretisation.finite_volume import FiniteVolumeSystem
from noisyagg_cli.discretisation.spectral import SpectralSystem
from noisyagg_cli.solvers import dense_limits
from noisyagg_cli.solvers.stepping import driver
from noisyagg_cli.solvers.stepping.controllers import AdaptiveSteps, FixedSteps
from noisyagg_cli.solvers.stepping.dense_output import DenseOutput
from noisyagg_cli.solvers.stepping.etdrk4 import ETDRK4
from noisyagg_cli.solvers.stepping.euler import SemiImplicitEuler
from noisyagg_cli.solvers.stepping.rodas import RODAS
from noisyagg_cli.solvers.stepping.rosenbrock_w import RosenbrockW

ATTRACTION = {"type": "gaussian", "strength": -0.05, "length": 0.25}
BUMP = {"center": 0.05, "std": 0.18}


def by_scipy(system, end, rtol=1e-13):
    """The density at the time `end`, by SciPy's Runge-Kutta method of order eight."""
    start = system.density(system.start())
    solution = integrate.solve_ivp(
        lambda t, y: system.rhs(y.reshape(start.shape), t).ravel(),
        (0, end),
        start.ravel(),
        "DOP853",
        rtol=rtol,
        atol=1e-14,
    )
    return solution.y[:, -1].reshape(start.shape)


@cache
def attraction(kind, dimension):
    """A system of one species that attracts itself, and its density at t = 0.3."""
    points = {1: 52, 2: 20}[dimension]
    system = kind(gridded_of(ATTRACTION, points=points, dimension=dimension, initial=BUMP))
    return system, by_scipy(system, 0.3)


def with_equal_steps(stepper, system, count):
    run = driver.Integrator(system, stepper=stepper, controller=FixedSteps(0.3 / count))
    return next(driver.integrate(run, [0.3])).density


@pytest.mark.parametrize(
    ("stepper", "kind", "dimension", "finest"),
    [
        (ETDRK4, SpectralSystem, 1, 1e-7),
        (ETDRK4, FiniteVolumeSystem, 1, 1e-7),
        (RODAS, SpectralSystem, 1, 1e-7),
        (RODAS, FiniteVolumeSystem, 1, 1e-7),
        (RODAS, SpectralSystem, 2, 1e-7),
        (RosenbrockW, FiniteVolumeSystem, 1, 1e-5),
        (SemiImplicitEuler, SpectralSystem, 1, 1e-2),
    ],
)
def test_order_in_time(monkeypatch, stepper, kind, dimension, finest):
    monkeypatch.setattr(dense_limits, "IMPLICIT_STEP", 100)  # so that 2D is matrix-free
    system, exact = attraction(kind, dimension)
    counts = np.array([3, 6, 12])
    errors = [
        np.abs(with_equal_steps(stepper, system, n) - exact).max() / exact.max() for n in counts
    ]
    assert fitted_order(1 / counts, errors) == approx(stepper.order, abs=0.2)
    assert errors[-1] < finest


def test_the_krylov_correction_keeps_a_long_w_step_from_lagging():
    """A Gaussian that its own attraction holds together, and that a slow drift carries along."""
    more = {"initial": {"std": 0.2}, "drift": "1e-7", "boundary": "free"}
    system = FiniteVolumeSystem(gridded_of({"type": "quadratic"}, 0.2828, (-2, 2), 128, **more))
    start, speeds = system.encode(densities(system, [30])[0]), []
    for stepper in (RosenbrockW(system), RosenbrockW(system, krylov=True)):
        change = system.decode(stepper.step(start, 0.0, 200.0, 200.0)[0] - start)
        speeds.append(system.grid.integrate(change * system.grid.axes[0]) / 200)
        assert stepper.slowdown == approx(1e-7 / speeds[-1], rel=0.1)
    assert speeds == approx([0, 1e-7], abs=5e-9)


def test_order_in_time_with_every_kind_of_term():
    system, end = system_of(every_term(points=12)), 0.125
    exact, counts = by_scipy(system, end, rtol=1e-12), np.array([4, 8, 16])
    for stepper in (ETDRK4(system), RODAS(system, 1e-13)):
        errors = []
        for count in counts:
            state, dt = system.start(), end / count
            for n in range(count):
                state = stepper.step(state, n * dt, dt, (n + 1) * dt)[0]
            errors.append(np.abs(system.decode(state) - exact).max())
        assert fitted_order(1 / counts, errors) == approx(4, abs=0.25), stepper
        assert errors[-1] < 1e-7, stepper


def test_the_tolerance_bounds_the_error():
    system = SpectralSystem(gridded_of(initial=BUMP))
    exact = by_scipy(system, 10)
    for tolerance in (1e-4, 1e-7, 1e-10):
        (density,) = densities(system, [10], tolerance)
        assert np.abs(density - exact).max() < tolerance * density.max()


@pytest.mark.parametrize(
    ("drift", "shift"),
    [
        ("0.01*cos(10*t)", 0.01 * np.sin(300) / 10),
        ("(t > 20)*(t < 20.5)", 0.5),
        ("exp(-((t - 17)/0.1)^2)", 0.1 * np.pi**0.5),
    ],
)
def test_no_wiggle_jump_or_pulse_in_time_is_stepped_over(run_pde, drift, shift):
    """Between the pulses nothing but diffusion acts, and steps would be as long as the run."""
    run = run_pde(ring(0.1, 8, drift=drift, time={"end": 30}), [30], tolerance=1e-6)
    exact = (1 + 0.5 * np.exp(-0.005 * 30) * np.cos(run.x - shift)) / (2 * np.pi)
    assert run.final == approx(exact, abs=1e-6)


def test_a_force_can_switch_on_from_the_uniform_state(solve):
    config = ring(initial={"type": "uniform"}, external=formula("(t > 50)*cos(x)"))
    late = solve("solve-pde", config | {"time": {"end": 51, "save_at": []}})
    at_once = solve("solve-pde", config, {"potential.external.formula": "cos(x)"})
    assert late.density() == approx(at_once.density(), abs=1e-6)


def test_noise_that_depends_on_the_time_alone(solve):
    result = solve("solve-pde", ring(noise={"shape": "sqrt(2*t)"}))
    exact = (1 + 0.5 * np.exp(-0.32) * np.cos(result["x"])) / (2 * np.pi)
    assert (result.summary["method"], result.density()) == ("spectral", approx(exact, abs=1e-7))


def test_a_tilt_that_grows_in_time_is_a_drift(solve):
    changes = {"solver.pde.method": "finite-volume"}
    tilted = solve("solve-pde", ring(external=formula("t*x")), changes, warns=True)
    drifting = solve("solve-pde", ring(drift="-t"), changes)
    assert tilted.density() == approx(drifting.density(), abs=1e-9)


def test_the_dense_output_of_rodas_has_a_local_error_of_fourth_order():
    system, steps, errors = attraction(SpectralSystem, 1)[0], np.array([0.1, 0.05, 0.025]), []
    for dt in steps:
        output, _ = RODAS(system).dense_step(system.start(), 0.0, dt, dt)
        errors.append(np.abs(system.decode(output.at(0.3 * dt)) - by_scipy(system, 0.3 * dt)).max())
    assert fitted_order(steps, errors) == approx(4, abs=0.25)
    assert errors[-1] < 1e-7


def test_a_step_that_is_right_only_at_its_end_has_a_large_error_if_it_is_tested():
    """In the heat equation on a ring, the wave cos x dies within a tiny part of this step."""
    system = system_of(ring())
    for tested, (least, most) in ((False, (0, 1e-4)), (True, (0.02, 1))):
        _, error = RODAS(system).dense_step(system.start(), 0.0, 1e5, 1e5, tested)
        assert least <= system.norm(error) / system.uniform_norm < most


def test_implicit_steps_pass_saved_times_and_keep_their_tolerance():
    system = system_of(with_pressure(ring(0.3, 32, interaction=cosine(2)), "rho^2"))
    times = np.linspace(0, 20, 201)[1:].tolist()
    run = driver.Integrator(system, controller=AdaptiveSteps(1e-5))
    frames = list(driver.integrate(run, times, dense_output=True))
    assert [frame.time for frame in frames] == times
    assert run.progress.steps < len(times) / 2
    exact = integrate.solve_ivp(
        lambda t, y: system.rhs(y[None])[0],
        (0, 20),
        system.gridded.initial_density()[0],
        "LSODA",
        times,
        rtol=1e-9,
        atol=1e-11,
    ).y.T
    densities = np.array([frame.density[0] for frame in frames])
    assert np.abs(densities - exact).max() < 1e-5 * exact.max()
    assert densities.mean(axis=1) * 2 * np.pi == approx(1, abs=1e-14)


def test_a_failed_test_of_the_dense_output_fails_the_step(monkeypatch):
    monkeypatch.setattr(DenseOutput, "rate_at", lambda self, time: np.nan)
    system = system_of(ring())
    assert np.isnan(RODAS(system).dense_step(system.start(), 0.0, 0.1, 0.1)[1]).any()
