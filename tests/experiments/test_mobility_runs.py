"""Densities and particles that evolve under a mobility."""

import numpy as np
import pytest
from helpers import (
    config_of,
    cosine,
    densities,
    formula,
    gridded_of,
    ring,
    settings,
    system_of,
    with_pressure,
    write_config,
)
from pytest import approx

from noisyagg_cli import open_result
from noisyagg_cli.discretisation.diagnostics.edge import closed_faces
from noisyagg_cli.discretisation.diagnostics.validity import backward_diffusion, negative_mobility

NEAR = {"near": {"type": "gaussian", "strength": 1, "length": 0.5}}


def test_the_spectral_flux_has_the_mobility_on_the_whole_velocity_and_not_on_the_noise():
    config = ring(1, interaction=cosine(2), drift="sin(2*x)", mobility="2 - rho + t*cos(x)")
    system = system_of(with_pressure(config, "rho^2"))
    x = system.grid.axes[0]
    rho, slope = 1 + np.cos(x) / 2, -np.sin(x) / 2
    flux = rho * (2 - rho + 0.5 * np.cos(x)) * (np.pi * np.sin(x) + 2 * slope - np.sin(2 * x))
    k = np.fft.rfftfreq(len(x), 1 / len(x))
    expected = np.fft.irfft(1j * k * np.fft.rfft(flux + slope / 2))
    assert system.rhs(rho[None], 0.5)[0] == approx(expected, abs=1e-11)
    change = 1e-5 * np.sin(3 * x)[None]
    difference = (system.rhs(rho + change, 0.5) - system.rhs(rho - change, 0.5)) / 2
    assert system.jacobian(rho[None], 0.5)(change) == approx(difference, abs=1e-11)


@pytest.mark.parametrize("method", ["spectral", "finite-volume"])
def test_the_energy_falls_at_the_rate_of_the_dissipation(method):
    species = {"a": {"mobility": 3}, "b": {"mobility": 0.2, "initial": formula("2 + sin(x)")}}
    system = system_of(ring(interaction=cosine(1), species=species), method)
    rho = system.gridded.initial_density()
    after, before = (system.gridded.energy(rho + h * system.rhs(rho)).total for h in (1e-5, -1e-5))
    assert system.dissipation(rho) == approx((before - after) / 2e-5, rel=1e-7)


def test_a_constant_mobility_is_a_change_of_the_unit_of_time():
    def run(mobility):
        config = ring(0.2 * mobility**0.5, interaction=cosine(1), mobility=mobility)
        system = system_of(with_pressure(config, "2*rho^2"))
        bound = system.splitting(system.start(), 0.0).linear / mobility
        return densities(system, [0.5 / mobility]), bound

    (plain, plain_bound), (fast, fast_bound) = run(1), run(64)
    assert fast == approx(plain, abs=1e-7)
    assert fast_bound == approx(plain_bound)


def test_a_concave_pressure_is_harmless_under_a_small_mobility():
    def warning(mobility):
        gridded = system_of(with_pressure(ring(1, mobility=mobility), "-4*rho^2")).gridded
        return backward_diffusion(gridded, gridded.initial_density())

    assert warning(1)
    assert not warning(0.2)


def test_a_face_is_closed_where_the_noise_and_the_mobility_vanish():
    def closed(**more):
        start = {"type": "uniform", "bounds": [1, 2]}
        more |= {"drift": "-1", "noise": {"shape": "x"}, "initial": start}
        gridded = gridded_of(None, 0.5, (0, 8), 64, "free", **more)
        return closed_faces(gridded, gridded.initial_density())

    assert closed(mobility="x") == {(0, 0)}
    assert not closed()


def test_a_negative_mobility_is_placed_and_forgiven_only_within_the_slack():
    gridded = gridded_of(None, points=8, mobility="1 - rho", boundary="no-flux")
    batch = np.ones((2, 1, 8)) + 1e-15
    assert negative_mobility(gridded, batch, np.array([[1.0], [2.0]])) is None
    batch[1, 0, 2] = 1.01
    message = negative_mobility(gridded, batch, np.array([[1.0], [2.0]]), 0.005)
    assert "mobility must not be negative, but is -0.01 at x = -0.375, t = 2, where rho" in message
    assert negative_mobility(gridded, batch, np.array([[1.0], [2.0]]), 0.02) is None


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"mobility": "0.5 + x"}, "but is -0.5 at x = -1, t = 0."),
        ({"mobility": "0.9 - t"}, "but is -0.1 at x = -1, t = 1."),
        ({"mobility": "1 - 2*exp(-1e8*(t - 0.35)^2)"}, "t = 0.3"),
        ({"mobility": "1 - 2*exp(-1e8*(x - 0.3)^2)"}, "at x = 0."),
        ({"mobility": "1 - rho"}, "but is -1.66 at x = 0, t = 0, where rho = 2.6596"),
        ({"species": {"a": {"mobility": "0.5 - near"}}, "mean_fields": NEAR}, "species.a.mobility"),
    ],
)
def test_check_refuses_a_mobility_that_is_known_to_be_negative(cli, more, message):
    error = cli("check", write_config(solver={}, **more), expect=2).err
    assert "mobility must not be negative" in error
    assert message in error


@pytest.mark.parametrize(
    "more",
    [
        {"mobility": "1 - rho", "mass": 0.77, "initial": {"type": "uniform", "bounds": [0, 0.77]}},
        {"mobility": "1 - rho", "mass": 0.77, "initial": formula("(x > 0.1)*(x < 0.87)")},
        {"mobility": "1 - rho", "initial": formula("1 + cos(pi*x)")},
        {"mobility": "0.25 - x^2", "sigma": 0, "initial": formula("abs(x) < 0.4")},
    ],
)
def test_check_takes_a_full_start_and_a_negative_mobility_where_no_one_is(cli, more):
    assert "ρ m ∇" in cli("check", write_config(solver={}, **more)).out


def test_check_prints_the_mobility_and_what_it_does_to_the_energy(cli):
    printed = cli("check", write_config(drift="x", mobility="2 + cos(pi*x)")).out
    assert "dXᵢ = m(Xᵢ) (−(1/N) Σⱼ ∇Θ(Xᵢ − Xⱼ) − ∇F(Xᵢ) + b(Xᵢ)) dt + σ dWᵢ" in printed
    assert "∂ₜρ = ∇·(ρ m ∇(Θ∗ρ + F) − ρ m b) + D Δρ" in printed
    assert "m = 2 + cos(pi*x)" in printed
    assert "mobility varies, and does not multiply the noise" in printed
    assert "(D/m)∫ρ ln ρ" in cli("check", write_config(), "--set", "mobility=2").out


@pytest.mark.parametrize(
    "more",
    [
        {"parameters": {"mobility": 2}, "drift": "mobility"},
        {"species": {"mobility": {"drift": "mobility"}}},
        {"mean_fields": {"mobility": NEAR["near"]}, "drift": "mobility_x"},
    ],
)
def test_mobility_is_still_free_as_a_name(more):
    config = config_of(settings(**more))
    assert not config.model.mobilities
    assert config.model.local_terms[0].drift[0]
    assert config.settings.least_format == 1


def test_a_result_with_a_mobility_is_its_own_and_has_format_3(cli):
    def run(*more):
        printed = cli("minimize", config, "-o", "m.h5", *more)
        result = open_result("m.h5")
        return result.attrs["format_version"], result.summary["peak"], printed.err + printed.out

    config = write_config(**ring(external=formula("cos(x)")))
    plain, unit, doubled, again = run(), *(run("--set", f"mobility={m}") for m in (1, 2, 2))
    assert (plain[0], unit[0], doubled[0]) == (1, 1, 3)
    assert doubled[1] > unit[1] == plain[1]
    assert "up to date" in again[2]
