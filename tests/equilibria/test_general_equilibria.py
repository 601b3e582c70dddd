"""`minimize`, `stability` and `bifurcation` with several species and with pressure."""

import numpy as np
import pytest
from helpers import chase, cosine, field, formula, ring, settings, with_pressure
from pytest import approx
from scipy import optimize, special

from noisyagg_cli import InputError, compare, config_from_dict
from noisyagg_cli.discretisation.methods import system_for
from noisyagg_cli.running.start import gridded_model_of
from noisyagg_cli.solvers import dense_limits

MASSES, SIGMAS, COUPLING = (
    np.array([0.5, 2]),
    np.array([0.7, 1.1]),
    np.array([[1, 0.4], [0.4, 0.6]]),
)


def two_rotors(phase=0.0, strength="K", **more):
    """Their equilibria are von Mises densities, with R = I₁(h)/I₀(h) and h = K M R/D.

    What the kernels' `strength` lacks of K divides the diffusion instead.
    """
    terms = [
        cosine(strength, between=["a", "a"]),
        cosine(f"0.6*{strength}", between=["b", "b"]),
        field(f"-0.4*{strength}*cos(x - {phase})", target="a", source="b"),
        field(f"-0.4*{strength}*cos(x + {phase})", target="b", source="a"),
    ]
    species = {
        name: {"mass": mass, "noise": {"sigma": f"{sigma}*sqrt({strength}/K)"}}
        for name, mass, sigma in zip("ab", MASSES, SIGMAS, strict=True)
    }
    return ring(interaction=terms, species=species, parameters={"K": 1}, **more)


def orders(strength):
    def excess(order):
        h = strength * COUPLING @ (MASSES * order) / (SIGMAS**2 / 2)
        return special.i1(h) / special.i0(h) - order

    return optimize.fsolve(lambda order: excess(order) / order, [1, 1], xtol=1e-12)


@pytest.mark.parametrize("phase", [0, 1])
@pytest.mark.parametrize("start", [formula("2 + cos(x)"), {"type": "uniform"}])
def test_the_minimizer_of_two_rotors(solve, phase, start):
    result = solve("minimize", two_rotors(phase, initial=start))
    moments = result.density() @ np.exp(1j * result["x"]) * result.grid.cell_volume
    assert np.abs(moments) == approx(MASSES * orders(1), abs=1e-9)
    assert np.angle(moments[0] / moments[1]) == approx(phase, abs=1e-8)
    assert result.summary["order_parameter_b"] == approx(orders(1)[1], abs=1e-9)
    assert result.summary["verdict"] == "minimizer"


@pytest.mark.parametrize(
    ("phase", "strength", "section"),
    [
        (1, 1, {"range": [0.62, 0.72], "step": 0.5, "search": False}),
        pytest.param(0, "K", {"range": [0.4, 1.2]}, marks=pytest.mark.slow),
        pytest.param(1, "K", {"range": [0.4, 1.2]}, marks=pytest.mark.slow),
    ],
)
def test_their_branch_along_a_parameter(solve, phase, strength, section):
    section = section | {"parameter": "parameters.K"}
    result = solve("bifurcation", two_rotors(phase, strength), {"solver.bifurcation": section})
    onset = 1 / np.linalg.eigvals(COUPLING * MASSES / SIGMAS[:, None] ** 2).max()
    assert result["event_parameter"] == approx([onset], abs=1e-7)
    assert (result.summary["branches"], result.summary["transition"]) == (2, "continuous")
    ordered = np.flatnonzero((result["branch"] == 1) & (result["is_event"] == 0))
    assert len(ordered) > 4
    for point in ordered[2:]:
        assert result["order_parameter"][point] == approx(
            orders(result["parameter"][point]), abs=1e-7
        )


def test_the_dispersion_relation_of_two_species_with_pressure(solve):
    config = with_pressure(two_rotors(initial={"type": "uniform"}), "0.3*a*b + 0.2*rho^2")
    result = solve("stability", config, {"solver.stability.state": "initial"})
    pressure = np.array([[0.4, 0.7], [0.7, 0.4]])
    matrix = np.diag(SIGMAS**2 / 2) + MASSES[:, None] * (pressure / (2 * np.pi) - COUPLING / 2)
    rates = np.sort(np.linalg.eigvals(-matrix))[::-1]
    assert result["eigenvalues_real"][:4] == approx(np.repeat(rates, 2), abs=1e-9)
    assert result["growth_rate"][0] == approx(rates[0], abs=1e-12)
    assert result.summary["critical_sigma"] is None


@pytest.mark.parametrize(
    ("key", "ends", "onset"), [("noise.sigma", [0.5999, 0.7], 0.6), ("mass", [1.5, 1.778], 16 / 9)]
)
def test_pressure_delays_synchronisation(solve, key, ends, onset):
    """Mode 1 grows once M (K/2 − U″/2π) > D."""
    config = with_pressure(ring(interaction=cosine(1), mass=1, points=16), "0.32*pi*rho^2")
    section = {"parameter": key, "range": ends, "step": 0.4, "search": False}
    result = solve("bifurcation", config, {"solver.bifurcation": section, "accuracy": "off"})
    assert result["event_parameter"] == approx([onset], abs=1e-7)


@pytest.mark.parametrize(("sigma", "box", "points"), [(0.5, 3, 144), (0.03, 1.625, 256)])
def test_pressure_in_a_well_gives_lambert_s_function(solve, sigma, box, points):
    config = settings(None, sigma, (-box, box), points, "free", external=formula("x^2"), mass=2)
    result = solve("minimize", with_pressure(config, "rho^2"), warns=sigma < 0.1)
    d = sigma**2 / 2
    exact = (
        d
        / 2
        * special.wrightomega((result.summary["multiplier"] - result["x"] ** 2) / d + np.log(2 / d))
    )
    assert result.density() == approx(exact, abs=1e-9)
    assert result.grid.integrate(exact) == approx(2, abs=1e-8)
    stored = {"solver.stability": {"file": result.path, "eigenvalues": 1}, "accuracy": "off"}
    stable = solve("stability", with_pressure(config, "rho^2"), stored, warns=sigma < 0.1)
    assert stable["eigenvalues_real"][0] == approx(-2, rel=1e-6 if sigma > 0.1 else 1e-2)


def sorted_cells(boundary, dimension=1, points=64):
    terms = (
        [cosine(1.5, between=["a", "a"]), cosine(0.6)]
        if boundary == "periodic"
        else {"type": "quadratic"}
    )
    species = {"a": {"mass": 0.7, "noise": {"sigma": 0.9}}, "b": {"noise": {"sigma": 1.1}}}
    config = ring(
        points=points, interaction=terms, species=species, dimension=dimension, initial={"std": 0.8}
    )
    config["grid"]["boundary"] = boundary
    if boundary == "free":
        config["grid"]["bounds"] = [-6, 6]
    return with_pressure(config, "0.1*rho^3 + 0.2*a*b")


@pytest.mark.parametrize("boundary", ["periodic", "free", "no-flux"])
def test_the_minimizer_is_where_the_pde_ends_and_has_its_spectrum(solve, boundary):
    config = sorted_cells(boundary, points={"periodic": 48, "free": 128, "no-flux": 48}[boundary])
    # The steps only have to find the way to the steady state.
    rough = {"time": {"end": 40, "save_at": []}, "accuracy": "off", "solver.pde.tolerance": 1e-3}
    late = solve("solve-pde", config, rough)
    result = solve("stability", config)
    assert compare(late, result)["max"] < 1e-6
    assert late.summary["energy"] == approx(result.summary["energy"], abs=1e-9)
    assert result["symmetry_mode"].sum() == (boundary != "no-flux")
    system = system_for(
        gridded_model_of(config_from_dict(config)), late.summary["method"], "fitted"
    )
    images = system.jacobian(result.density())(result["modes"][:4])
    assert images == approx(
        result["eigenvalues_real"][:4, None, None] * result["modes"][:4], abs=1e-4
    )
    assert np.abs(result["modes"].sum(axis=-1)).max() < 1e-8


def test_matrix_free_and_dense_spectra_agree(solve, monkeypatch):
    config = sorted_cells("periodic", 2, 12) | {"accuracy": "off"}
    dense = solve("stability", config, warns=True)
    monkeypatch.setitem(dense_limits.SPECTRUM, 2, 0)
    monkeypatch.setattr(dense_limits, "EIGENVALUE_FALLBACK", 0)
    free = solve("stability", config, warns=True)
    assert free["eigenvalues_real"] == approx(dense["eigenvalues_real"], rel=1e-4, abs=1e-5)
    assert free["symmetry_mode"].sum() == dense["symmetry_mode"].sum() == 2


def test_frozen_agents_are_a_landscape(solve):
    frozen = {"frozen": True, "mass": 0.4, "initial": formula("1 + cos(x - 1)")}
    terms = [cosine(1, between=["a", "a"]), cosine(1, target="a", source="still")]
    config = ring(interaction=terms, species={"still": frozen, "a": {}})
    landscape = ring(interaction=cosine(1), external=formula("-0.2*cos(x - 1)"))
    found, expected = solve("stability", config), solve("stability", landscape)
    assert found.density(species="a") == approx(expected.density(), abs=1e-9)
    assert found["eigenvalues_real"] == approx(expected["eigenvalues_real"], abs=1e-8)
    assert found.summary["energy"] == approx(expected.summary["energy"], abs=1e-12)
    assert not found["modes"][:, 0].any()
    section = {
        "parameter": "species.still.mass",
        "range": [0.35, 0.4],
        "step": 0.5,
        "search": False,
    }
    branch = solve("bifurcation", config, {"solver.bifurcation": section, "accuracy": "off"})
    assert branch["density"][:, 0].sum(axis=1) * branch.grid.cell_volume == approx(
        branch["parameter"]
    )


def test_an_anisotropic_kernel_has_no_rotation_to_set_aside(solve):
    config = settings(
        field("x^2/2 + y^2"), 0.8, (-3.6, 3.6), 36, "free", dimension=2, initial={"std": 0.5}
    )
    result = solve("stability", config, {"solver.stability.eigenvalues": 5})
    assert result["eigenvalues_real"] == approx([0, 0, -2, -3, -3], abs=1e-3)
    assert result["symmetry_mode"].sum() == 2


def test_a_stored_state_of_a_model_without_an_energy(solve):
    uniform = solve("solve-pde", chase(species=["a", "b"], initial={"type": "uniform"}))
    result = solve("stability", chase(points=128), {"solver.stability.file": uniform.path})
    found = result["eigenvalues_real"][0] + 1j * abs(result["eigenvalues_imag"][0])
    assert found == approx(0.18 + 0.3j, abs=1e-10)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (chase(), "potential.interaction.2 acts from b on a, and no equal force acts back"),
        (ring(interaction=field("cos(x + 1)")), "potential.interaction is not even"),
        (ring(drift="1"), "drift need not be the slope of a potential"),
        (ring(external=formula("cos(x)*t")), "potential.external depends on the time"),
        (
            ring(species={"a": {}, "b": {"noise": {"sigma": 0}}}),
            "species.b.noise.sigma (must be positive|is 0, and nothing else)",
        ),
    ],
)
def test_refusals(solve, config, message):
    with pytest.raises(InputError, match=message):
        solve("minimize", config)
    for command in ("stability", "bifurcation") if "time" in message or "sigma" in message else ():
        with pytest.raises(InputError, match=message):
            solve(command, config)
