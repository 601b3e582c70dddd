"""Species, drifts, mean fields and pressure, against closed forms and a separate solver."""

import numpy as np
import pytest
from helpers import (
    adhesion,
    chase,
    cosine,
    densities,
    evolve,
    field,
    fitted_order,
    formula,
    ring,
    settings,
    slow_except,
    system_of,
    with_pressure,
)
from pytest import approx
from scipy import integrate, linalg, stats

from noisyagg_cli import compare

RIPPLE = formula("1 + 1e-5*cos(x)")
UNIFORM = {"type": "uniform"}
RIPPLE_IN_A = {"a": {"initial": RIPPLE}, "b": {"initial": UNIFORM}}


def first_mode(run):
    """∫ρ e^(−ix), as an array (time, species)."""
    return run.densities @ np.exp(-1j * run.x) * run.grid.cell_volume


def growth_rates(run_pde, config):
    """The eigenvalues of mode 1 on the uniform state, from how a ripple evolves."""
    run = run_pde(config, [0, 1, 2])
    assert run.method == "spectral"
    modes = first_mode(run).T
    count = len(modes)
    rates = np.log(np.linalg.eigvals(modes[:, 1 : count + 1] @ np.linalg.inv(modes[:, :count])))
    return sorted(rates, key=lambda rate: round(rate.imag, 4) + rate.real)


def travelling_wave(run_pde, config, time):
    """The order parameter and the speed of each species, at a time when a wave has formed."""
    before, after = first_mode(run_pde(config, [time, time + 1]))
    return np.abs(after), -np.angle(after / before)


SAKAGUCHI = field("-2*cos(x + 0.5)")


def test_a_phase_lag_makes_the_kuramoto_cluster_travel(run_pde):
    (rate,) = growth_rates(run_pde, ring(interaction=SAKAGUCHI, initial=RIPPLE))
    assert rate == approx(-0.32 + np.exp(0.5j), abs=1e-6)
    order, speed = travelling_wave(run_pde, ring(interaction=SAKAGUCHI, points=32), 25)
    assert [*order, *speed] == approx([0.87807434, -0.75376882], abs=1e-6)


@pytest.mark.parametrize("sigma", [0.8, 1])
def test_the_chase_sets_in_at_a_hopf_point(run_pde, sigma):
    growth = 0.5 - sigma**2 / 2
    rates = growth_rates(run_pde, chase(sigma, species=RIPPLE_IN_A))
    assert rates == approx([growth - 0.3j, growth + 0.3j], abs=1e-6)


def test_the_chase_becomes_a_travelling_wave(run_pde):
    order, speed = travelling_wave(run_pde, chase(points=24), 120)
    assert order == approx([0.69807823] * 2, abs=1e-6)
    assert np.abs(speed) == approx([0.37645901] * 2, abs=1e-6)


@pytest.mark.parametrize(("strength", "omega"), [(2, 0.3), (1.5, 0.7)])
def test_growth_rates_of_oscillators_with_two_frequencies(run_pde, strength, omega):
    species = {"a": RIPPLE_IN_A["a"] | {"drift": "w"}, "b": RIPPLE_IN_A["b"] | {"drift": "-w"}}
    config = ring(interaction=cosine(strength), species=species, mass=0.5, parameters={"w": omega})
    root = np.sqrt(complex(strength**2 - 16 * omega**2)) / 4
    expected = -0.32 + strength / 4 + np.array([-root, root])
    assert growth_rates(run_pde, config) == approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "config",
    [
        settings(),
        settings(boundary="no-flux", points=128, external={"type": "double-well"}),
        settings(bounds=(-1.1, 1.2), points=[56, 52], boundary="free", dimension=2),
        with_pressure(ring(interaction=cosine(2), noise={"shape": "1 + rho"}), "rho^3"),
        ring(mean_fields={"c": field("1 + cos(x)")}, drift="c_x/c + sin(t)"),
    ],
    ids=["periodic", "walls", "free in 2D", "pressure and shaped noise", "mean field"],
)
def test_a_species_split_in_two_evolves_as_the_whole(solve, config):
    """The energies differ by the entropy of mixing."""
    time = {"end": 0.1, "save_every": 0.1}
    config = config | {"solver": {"pde": {"tolerance": 1e-9}}, "accuracy": "off", "time": time}
    whole = solve("solve-pde", config)
    split = solve("solve-pde", config | {"species": {"a": {"mass": 0.3}, "b": {"mass": 0.7}}})
    assert compare(whole, split)["max"] < 1e-8
    assert split["mass"][-1] == approx([0.3, 0.7], abs=1e-13)
    mixing = config["noise"]["sigma"] ** 2 / 2 * (0.3 * np.log(0.3) + 0.7 * np.log(0.7))
    assert split["energy"] == approx(whole["energy"] + mixing, abs=1e-8, nan_ok=True)


@pytest.mark.parametrize("half_width", slow_except([15], [6, 15]))
def test_a_drift_towards_the_local_mean_keeps_a_gaussian(run_pde, half_width):
    """In the wider box most of the quotient is 0/0."""
    bounds, points = (-half_width, half_width), 16 * half_width
    config = settings(None, 0.6, bounds, points, "free", initial={"std": 0.7})
    crowd = {"type": "gaussian", "strength": 1, "length": 1}
    run = run_pde(config | {"mean_fields": {"crowd": crowd}, "drift": "crowd_x / crowd"}, [1, 14])
    variance_law = integrate.solve_ivp(
        lambda t, v: 0.36 - 2 * v / (1 + v), (0, 1), [0.49], rtol=1e-11, atol=0
    )
    variances = [variance_law.y[0, -1], 0.21951220]
    for (density,), variance in zip(run.densities, variances, strict=True):
        assert density == approx(stats.norm.pdf(run.x, 0, variance**0.5), abs=1e-6)
    assert run.method == "spectral"
    assert run.steps < 1500


@pytest.mark.parametrize(("calculus", "share"), [("ito", 1), ("stratonovich", 0.5)])
@pytest.mark.parametrize("a", [0.4, 1.5])
def test_the_growth_rate_under_noise_that_depends_on_a_mean_field(run_pde, a, calculus, share):
    noise = {"shape": f"exp(-{a}*c)", "calculus": calculus}
    config = ring(initial=RIPPLE, noise=noise, mean_fields={"c": field("1 + cos(x)")})
    (rate,) = growth_rates(run_pde, config)
    assert rate == approx(-0.32 * np.exp(-2 * a) * (1 - share * a), rel=1e-6)


@pytest.mark.parametrize("kernel", [None, {"type": "morse", "G": 0.4, "L": 4}])
def test_the_mean_follows_a_moving_trap_whatever_the_interaction(solve, kernel):
    config = settings(kernel, 0.5, (-3.5, 4), 64, "free", external=formula("(x - sin(t))^2/2"))
    config |= {"initial": {"center": 0, "std": 0.4}, "time": {"end": 1, "save_every": 0.25}}
    result = solve("solve-pde", config)
    t, means = result["time"], result["density"] @ result["x"] * result.grid.cell_volume
    assert means == approx((np.sin(t) - np.cos(t) + np.exp(-t)) / 2, abs=1e-6)
    assert np.isnan(result["energy"]).all()


def test_a_linear_drift_gives_the_covariance_of_the_lyapunov_equation(run_pde):
    config = settings(None, 0.6, (-4, 4), 56, "free", dimension=2, initial={"std": [0.4, 0.55]})
    run = run_pde(config | {"drift": ["-0.8*x + y", "-0.5*x - y"]}, [1])
    matrix = np.array([[-0.8, 1], [-0.5, -1]])
    steady, decay = linalg.solve_continuous_lyapunov(matrix, -0.36 * np.eye(2)), linalg.expm(matrix)
    covariance = steady + decay @ (np.diag([0.16, 0.3025]) - steady) @ decay.T
    points = np.stack(np.broadcast_arrays(*run.grid.coordinates), axis=-1)
    assert run.final == approx(stats.multivariate_normal.pdf(points, cov=covariance), abs=1e-6)


# Barenblatt's solution of ∂ₜρ = Δρ² at the time T, by dimension. Its mass equals the dimension.
BARENBLATT = {
    1: "T^(-1/3) * max(0, 0.36056239 - x^2*T^(-2/3)/12)",
    2: "T^(-1/2) * max(0, 0.28209479 - r^2/(16*sqrt(T)))",
}


def porous_medium(dimension, points, time):
    """The settings that start from Barenblatt's solution at that time."""
    start = formula(BARENBLATT[dimension], T=time)
    config = settings(None, 0, (-3.4, 3.4), points, "free", initial=start)
    return with_pressure(config, "rho^2") | {"dimension": dimension, "mass": dimension}


def barenblatt_at_two(dimension, points):
    """The exact density, one unit of time after the start of `porous_medium` at T = 1."""
    return densities(system_of(porous_medium(dimension, points, 2), "auto"), [0])[0, 0]


@pytest.mark.parametrize(
    ("dimension", "counts", "finest_error"),
    [(1, [64, 128, 256, 512], 5e-6), (2, [18, 36, 72], 1e-3)],
)
def test_a_porous_medium_converges_to_barenblatts_solution(dimension, counts, finest_error):
    errors = []
    for points in counts:
        system = system_of(porous_medium(dimension, points, 1), "auto")
        run = evolve(system, np.linspace(0, 1, 5), tolerance=points**-2)
        exact = barenblatt_at_two(dimension, points)
        errors.append(run.grid.integrate(np.abs(run.final - exact)))
        assert run.densities.min() >= 0
        assert list(map(run.grid.integrate, run.densities)) == approx([dimension] * 5, abs=1e-13)
        assert (np.diff(system.gridded.energy(run.densities).total) < 0).all()
    assert fitted_order(1 / np.array(counts), errors) == approx(2, abs=0.2)
    assert errors[-1] < finest_error


@pytest.mark.parametrize(
    ("dimension", "points"),
    slow_except([(1, 64), (2, 24)], [(1, 64), (1, 128), (1, 256), (2, 24), (2, 48)]),
)
def test_the_error_of_a_moving_front_is_estimated_in_the_l1_norm(solve, dimension, points):
    changes = {"solver.pde.tolerance": 1e-4, "accuracy": 0.1}
    result = solve("solve-pde", porous_medium(dimension, points, 1), changes, warns=True)
    exact = barenblatt_at_two(dimension, points)
    error = result.grid.integrate(np.abs(result.density() - exact)) / dimension
    assert result.summary["error_norm"] == "l1"
    assert 1 / 3 < result.summary["error_estimate"] / error < 10


def test_attraction_against_pressure_ends_in_a_compact_swarm():
    counts, errors = np.array([50, 100, 200]), []
    for points in counts.tolist():
        start = {"type": "uniform", "bounds": [-2, 2]}
        kernel = {"type": "laplace", "strength": -0.5}
        config = settings(kernel, 0, (-4, 4), points, "free", initial=start)
        run = evolve(system_of(with_pressure(config, "rho^2/4"), "auto"), [400], tolerance=1e-3)
        exact = 0.210687 * (np.cos(run.x) + 0.5**0.5) * (np.abs(run.x) <= 0.75 * np.pi)
        errors.append(run.grid.integrate(np.abs(run.final - exact)))
    assert fitted_order(1 / counts, errors) == approx(2, abs=0.3)
    assert errors[-1] < 1e-3


def test_adhesion_with_crowding_makes_only_the_predicted_modes_grow(run_pde):
    """Perturbing each species in turn gives the columns of every mode's 2 × 2 propagator."""
    config, end, waves = adhesion(), 0.004, np.r_[0:7, -6:0]
    columns = []
    for row, perturbed in enumerate("ab"):
        changes = {f"species.{name}.initial": UNIFORM for name in "ab"}
        changes[f"species.{perturbed}.initial"] = UNIFORM | {"perturbation": 1e-7}
        first, last = np.fft.fft2(run_pde(config, [0, end], changes, tolerance=1e-9).densities)
        columns.append((last / first[row])[:, waves[:, None], waves])
    rates = np.log(np.linalg.eigvals(np.transpose(columns, (2, 3, 1, 0)))) / end
    rates[0, 0] = -1  # the masses neither grow nor decay
    growing = {(abs(waves[i]), abs(waves[j])) for i, j, _ in np.argwhere(rates.real > 0)}
    assert growing == {(3, 2), (2, 3)}
    expected = [25.421425 - 60.693011j, 25.421425 + 60.693011j]
    assert sorted(rates[3, 2], key=np.imag) == approx(expected, rel=1e-6)
