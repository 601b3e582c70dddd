"""Steady states, spectra and branches of models with a mobility."""

import numpy as np
import pytest
from diagrams import along
from helpers import cosine, events, formula, ring, settings, slow_except, system_of
from pytest import approx
from scipy import optimize, special

from noisyagg_cli import ComputationError
from noisyagg_cli.solvers.equilibria.relative_equilibrium import RelativeEquilibrium
from noisyagg_cli.solvers.equilibria.settling import settle

UNIFORM = {"type": "uniform"}


def eigenvalues(result):
    return result["eigenvalues_real"] + 1j * result["eigenvalues_imag"]


def two_speeds(**more):
    """Species with different constant mobilities. Θ̂ at k = 1 is −π times `COUPLING`."""
    terms = [cosine(0.5), cosine(1, between=["a", "a"])]
    species = {"a": {"mobility": 3}, "b": {"mobility": 0.25, "mass": 2}}
    return ring(**{"sigma": 1, "interaction": terms, "species": species} | more)


COUPLING, MOBILITIES, MASSES = np.array([[1.5, 0.5], [0.5, 0.5]]), np.array([3, 0.25]), [1, 2]


@pytest.mark.parametrize(
    ("boundary", "potential", "bound", "error"),
    slow_except(
        [("periodic", "-2*cos(x)", np.pi, 1e-6)],
        [
            ("periodic", "-2*cos(x)", np.pi, 1e-6),
            ("free", "x^2", 5, 1e-6),
            ("no-flux", "x", 2, 2e-4),
        ],
    ),
)
def test_volume_filling_settles_in_the_fermi_dirac_state(solve, boundary, potential, bound, error):
    config = settings(None, 1, (-bound, bound), 96, boundary, external=formula(potential))
    start = {"type": "gaussian", "std": 1} if boundary == "free" else UNIFORM
    result = solve("stability", config | {"mobility": "1 - rho", "mass": 2, "initial": start})
    x = result.grid.axes[0]
    external = {"periodic": -2 * np.cos(x), "free": x**2, "no-flux": x}[boundary]

    def state(level):
        return special.expit((level - external) / 0.5)

    level = optimize.brentq(lambda level: result.grid.integrate(state(level)) - 2, -9, 9)
    assert result.density() == approx(state(level), abs=error)
    assert result.summary["verdict"] == "stable"


@pytest.mark.parametrize(("mobility", "value"), [("1 - rho", 1 - 1 / np.pi), ("2.5", 2.5)])
def test_the_uniform_state_grows_at_the_rates_of_the_closed_form(solve, mobility, value):
    config = ring(1, interaction=cosine(3), mobility=mobility, mass=2, initial=UNIFORM)
    config["potential"]["internal"] = {"formula": "rho^2"}
    result = solve("stability", config, {"solver.stability.state": "initial"})
    k = result["wavenumber"][:5]
    response = 2 - 3 * np.pi * (k == 1)
    assert result["growth_rate"][:5] == approx(-(k**2) * (0.5 + value * response / np.pi))


def test_constant_mobilities_weigh_the_rows_of_the_dispersion_matrix(solve):
    result = solve("stability", two_speeds(initial=UNIFORM), {"solver.stability.state": "initial"})
    rates, shares = np.linalg.eig((MOBILITIES * MASSES)[:, None] * COUPLING / 2)
    assert result.summary["leading_eigenvalue"] == approx(rates.max() - 0.5)
    assert result.summary["critical_sigma"] == approx((2 * rates.max()) ** 0.5)
    (a, b), crest = shares[:, rates.argmax()], np.abs(result["modes"][0, 0]).argmax()
    assert result["modes"][0, 1, crest] / result["modes"][0, 0, crest] == approx(b / a)


@pytest.mark.parametrize("boundary", slow_except(["periodic"], ["periodic", "no-flux"]))
def test_constant_mobilities_give_the_same_spectrum_with_and_without_the_energy(solve, boundary):
    config = two_speeds(sigma=1.6, boundary=boundary, initial=formula("exp(cos(x))"))
    if boundary == "no-flux":
        config["potential"]["interaction"] = formula("-cos(x)")
    gibbs = solve("stability", config, warns=True)
    general = solve("stability", config, {"species.a.mobility": "3 + 1e-300*rho"}, warns=True)
    assert gibbs.summary["energy"] is not None
    assert general.summary["energy"] is None
    error = 1e-6 if boundary == "periodic" else 2e-2
    assert gibbs.density() == approx(general.density(), abs=error)
    assert eigenvalues(gibbs)[:4] == approx(eigenvalues(general)[:4], abs=error)
    assert gibbs.summary["symmetry_modes"] == (boundary == "periodic")


def test_a_minimizer_has_the_temperature_of_its_mobility_and_the_centre_that_the_pde_keeps(solve):
    species = {
        name: {"mobility": m, "initial": {"type": "gaussian", "center": at, "std": 0.5}}
        for name, m, at in [("a", 4, -1), ("b", 1, 1)]
    }
    config = settings(formula("r^2/2"), 1, (-5, 5), 128, "free", species=species)
    result = solve("minimize", config)
    x, variances = result.grid.axes[0], np.array([[0.5 / 4], [0.5]]) / 2
    exact = np.exp(-((x - 0.6) ** 2) / (2 * variances)) / np.sqrt(2 * np.pi * variances)
    assert result.density() == approx(exact, abs=1e-6)


@pytest.mark.parametrize(
    ("mobility", "ends", "threshold"),
    slow_except(
        [("m", (0.25, 1.5), 0.5)],
        [
            ("m", (0.25, 1.5), 0.5),
            ("m", (0, 1), 0.5),
            ("1 - m*rho", (2, 4), np.pi),
        ],
    ),
)
def test_a_branch_is_followed_along_a_parameter_in_the_mobility(solve, mobility, ends, threshold):
    config = ring(1, 32, interaction=cosine(2), mobility=mobility, parameters={"m": 1})
    result = solve("bifurcation", config, along(*ends, parameter="parameters.m"))
    assert events(result, "branch-point") == approx([threshold], rel=1e-6)
    assert result.summary["transition"] == "continuous"


@pytest.mark.slow
def test_the_threshold_of_two_species_with_constant_mobilities(solve):
    result = solve("bifurcation", two_speeds(), along(1.8, 2.6))
    rate = np.linalg.eigvals((MOBILITIES * MASSES)[:, None] * COUPLING / 2).max()
    assert events(result, "branch-point") == approx([(2 * rate) ** 0.5], rel=1e-7)


@pytest.mark.slow
def test_a_crowded_cluster_branches_off_as_the_fermi_dirac_state_of_its_own_potential(solve):
    config = ring(1, 64, interaction=cosine(1), mobility="1 - rho", mass=2)
    result = solve("bifurcation", config, along(0.8, 1.4))
    assert events(result, "branch-point") == approx([(2 - 2 / np.pi) ** 0.5], rel=1e-7)
    last = np.argmax(result["amplitude"])
    density, wave = result["density"][last], np.exp(1j * result.grid.axes[0])
    potential = -(wave.conj() * (density * wave).sum()).real * result.grid.cell_volume
    assert density.max() > 0.8
    assert np.ptp(potential + result["parameter"][last] ** 2 / 2 * special.logit(density)) < 1e-6


@pytest.mark.slow
def test_ringing_at_a_full_place_is_not_taken_for_an_oscillation():
    system = system_of(ring(0.15, 128, interaction=cosine(1), mobility="1 - rho", mass=2))
    with pytest.raises(ComputationError, match="front that is too steep for the grid"):
        settle(RelativeEquilibrium(system, system.gridded.initial_density()), 1e-10)


def test_a_branch_ends_where_its_mobility_turns_negative(solve):
    config = ring(1, 16, interaction=cosine(0.1), mass=2, mobility="1 - rho", initial=UNIFORM)
    result = solve("bifurcation", config, along(1, 9, parameter="mass"), warns=True)
    assert 2 * np.pi - 0.02 < result["parameter"].max() <= 2 * np.pi + 1e-5
    assert result["parameter"].min() == 1
    assert any("Branch 0 ended at 6.2" in w and "must not be neg" in w for w in result.warnings)


def test_a_steady_state_with_a_negative_mobility_is_refused(solve):
    """Agents gather where their noise is weak, whatever their mobility."""
    config = ring(1, mobility="0.3 - rho", noise={"shape": "1.5 - sin(x)"}, initial=UNIFORM)
    with pytest.raises(ComputationError, match="steady state that was found, mobility must not"):
        solve("stability", config)
