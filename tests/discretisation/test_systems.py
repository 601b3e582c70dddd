"""The spectral and the finite-volume system: rates, Jacobians, costs, and the choice of one."""

from pathlib import Path

import numpy as np
import pytest
from helpers import (
    NARROW_CLUSTERS,
    adhesion,
    chase,
    densities,
    every_term,
    field,
    fitted_order,
    formula,
    gridded_of,
    settings,
    system_of,
)
from pytest import approx

from noisyagg_cli import config_from_dict
from noisyagg_cli.config.yaml_io import dump_yaml
from noisyagg_cli.discretisation import spectral
from noisyagg_cli.discretisation.bases import fourier
from noisyagg_cli.discretisation.finite_volume import FiniteVolumeSystem
from noisyagg_cli.discretisation.methods import choose_method
from noisyagg_cli.discretisation.spectral import SpectralSystem
from noisyagg_cli.discretisation.spectral_transforms import DENSITY, Transforms, transforms_for
from noisyagg_cli.discretisation.system import real_entries
from noisyagg_cli.running.start import gridded_model_of


def system_of_kind(kind, config):
    return kind(gridded_model_of(config_from_dict(config)))


ONE_SPECIES = settings(
    points=[20, 17],
    dimension=2,
    external={"type": "double-well"},
    initial={"center": 0.05, "std": 0.3},
)


@pytest.mark.parametrize("kind", [SpectralSystem, FiniteVolumeSystem])
@pytest.mark.parametrize(
    ("config", "boundary"),
    [
        (ONE_SPECIES, "periodic"),
        (ONE_SPECIES, "free"),
        (every_term(1, [17]), "periodic"),
        (every_term(1, [17]), "no-flux"),
        (every_term(2, [9, 8]), "periodic"),
        (every_term(2, [9, 8]), "no-flux"),
    ],
)
def test_the_jacobian_is_the_derivative_of_the_rate(kind, config, boundary):
    system = system_of_kind(kind, on_boundary(config, boundary))
    density = system.gridded.initial_density()
    changes = np.random.default_rng(1).normal(size=(3, *density.shape)) * density.max()
    for change, derivative in zip(changes, system.jacobian(density, 0.4)(changes), strict=True):
        ahead, behind = (system.rhs(density + h * change, 0.4) for h in (1e-5, -1e-5))
        assert derivative == approx((ahead - behind) / 2e-5, abs=1e-7)


SMALL_SYSTEMS = [
    (ONE_SPECIES | {"grid": {"bounds": [-1, 1], "points": [8, 7]}}, "periodic"),
    (chase(points=[18]), "free"),
    (every_term(1, [17]), "periodic"),
    (every_term(1, [16]), "no-flux"),
    (every_term(2, [6, 7]), "periodic"),
    (adhesion(points=[6, 5], initial=formula("2 + cos(0.8*pi*(x - y))")), "periodic"),
]


def on_boundary(config, boundary):
    return config | {"grid": config["grid"] | {"boundary": boundary}}


@pytest.mark.parametrize("method", ["spectral", "finite-volume"])
@pytest.mark.parametrize(("config", "boundary"), SMALL_SYSTEMS)
def test_the_dense_jacobian_is_the_derivative_of_the_rate_of_a_state(method, config, boundary):
    system = system_of(on_boundary(config, boundary), method)
    rng = np.random.default_rng(1)
    # A symmetric density has equal neighbours, where limited slopes have no derivative.
    state = system.encode(system.decode(system.start()) * rng.uniform(0.9, 1.1, system.shape))
    change = system.encode(rng.normal(size=system.shape) * 0.1)
    for time in (0.4, 0.9):  # the second must not use the weights of the first
        product = np.tensordot(real_entries(change), system.jacobian_columns(state, time), 1)
        ahead, behind = (system.rate(state + h * change, time) for h in (1e-6, -1e-6))
        assert product == approx((ahead - behind) / 2e-6, abs=1e-7 * np.abs(product).max())


@pytest.mark.parametrize(
    ("config", "boundary"), [*SMALL_SYSTEMS, (every_term(1, [250]), "periodic")]
)
def test_the_quickest_transforms_agree_with_the_plain_ones(config, boundary):
    gridded = system_of(on_boundary(config, boundary)).gridded
    plain, quick = Transforms(gridded), transforms_for(gridded)
    assert type(quick) is not Transforms
    flux = list(np.random.default_rng(2).uniform(size=(gridded.grid.dimension, *gridded.shape)))
    state = gridded.basis.encode(flux[0])
    expected, found = (transforms.values(state, 0.3) for transforms in (plain, quick))
    for key in [DENSITY, *range(gridded.grid.dimension), *gridded.model.variables]:
        assert found[key] == approx(expected[key], abs=1e-11), key
    assert quick.divergence(flux) == approx(plain.divergence(flux), abs=1e-11)


@pytest.mark.parametrize(("dimension", "counts"), [(1, (128, 256, 512)), (2, (64, 96, 128))])
def test_finite_volumes_converge_to_the_spectral_rate(dimension, counts):
    errors = []
    for points in counts:
        config = every_term(dimension, points)
        systems = [system_of_kind(kind, config) for kind in (SpectralSystem, FiniteVolumeSystem)]
        density = systems[0].gridded.initial_density() * (
            1 + np.sin(systems[0].grid.coordinates[-1]) / 2
        )
        errors.append(np.abs(np.subtract(*(system.rhs(density, 0.3) for system in systems))).max())
    assert fitted_order(1 / np.array(counts), errors) == approx(2, abs=0.1)
    assert errors[-1] < 2e-4


@pytest.mark.parametrize(
    "more",
    [
        {},
        {
            "boundary": "free",
            "bounds": (-1.5, 1.5),
            "external": {"type": "quadratic", "gamma": 0.1},
        },
        {"external": formula("0.03*x"), "initial": {"center": 0.8, "std": 0.15}},  # a current
    ],
)
def test_finite_volumes_converge_to_the_spectral_method(more):
    counts, errors = np.array([128, 256, 512]), []
    for points in counts.tolist():
        config = settings(points=points, **more)
        series, cells = (
            densities(system_of(config, m), [1]) for m in ("spectral", "finite-volume")
        )
        errors.append(np.abs(series - cells).max())
    assert fitted_order(1 / counts, errors) == approx(2, abs=0.1)
    assert errors[-1] < 2e-3


def test_polynomials_converge_faster_than_any_order(solve):
    changes = {"solver.pde": {"method": "spectral", "tolerance": 1e-8}, "accuracy": "off"}
    moments = [
        solve("solve-pde", NARROW_CLUSTERS, changes | {"grid.points": n}).summary["second_moment"]
        for n in (40, 80, 160)
    ]
    assert abs(moments[1] - moments[2]) < 1e-3 * abs(moments[0] - moments[2])


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({}, "spectral"),
        ({"boundary": "no-flux"}, "walls"),
        ({"sigma": 0}, "no noise"),
        ({"sigma": 0.003}, "narrower than a cell"),
        ({"external": formula("0.01*abs(x)")}, "kink"),
        ({"noise": {"shape": "1 + 0.5*sin(pi*x)"}}, "spectral"),
        ({"noise": {"shape": "1 + x^2"}}, "noise.shape does not join up smoothly"),
        ({"noise": {"shape": "sin(pi*x)"}}, "noise vanish"),
        ({"drift": "0.01*sign(x)"}, "drift has a kink"),
        ({"drift": "-3*sin(pi*x)"}, "narrower than a cell"),
    ],
)
def test_auto_says_what_it_picks(change, reason):
    assert reason in choose_method(gridded_of(**change), "auto")[1]


def test_a_smooth_model_with_every_term_stays_spectral(cli):
    Path("c.yaml").write_text(dump_yaml(every_term() | {"solver": {"pde": {}}}))
    assert "Method: spectral" in cli("check", "c.yaml").out


def far_from_the_source(drift, kernel, source, boundary):
    species = {"a": {"drift": drift}, "b": {"frozen": True, "initial": source}}
    fields = {"n": kernel | {"source": "b"}, "m": kernel | {"source": "b", "weight": "x"}}
    config = settings(None, 0.3, (-8, 8), 256, boundary, species=species, mean_fields=fields)
    return config | {
        "initial": {"center": 3, "std": 0.3},
        "solver": {"sde": {"particles": 200, "seed": 1}},
    }


BLOCK = {"type": "uniform", "bounds": [-5, -4]}


@pytest.mark.parametrize("drift", ["n/(n + 0.001)", "where(n > 0, m/n - x, 0)", "b > 0"])
@pytest.mark.parametrize("source", [BLOCK, {"center": -4.5, "std": 0.25}], ids=["block", "bump"])
@pytest.mark.parametrize("boundary", ["free", "no-flux"])
def test_a_field_is_zero_out_of_range(run_pde, drift, source, boundary):
    config = far_from_the_source(drift, field("r < 1"), source, boundary)
    run = run_pde(config, [1], {"accuracy": 0.01})
    assert run.grid.integrate(run.densities[-1, 0] * run.x) == approx(3, abs=1e-9)


@pytest.mark.parametrize(
    ("command", "kernel"),
    [
        ("solve-pde", field("exp(-2*r^2)")),
        ("solve-pde", field("r < 1")),
        ("simulate-sde", field("r < 1")),
    ],
)
def test_mass_that_lies_where_its_drift_is_0_over_0_is_reported(solve, command, kernel):
    result = solve(command, far_from_the_source("m/n - x", kernel, BLOCK, "free"), warns=True)
    assert result.warnings[0].startswith("species.a.drift has no value")


@pytest.mark.parametrize(("dimension", "boundary"), [(1, "periodic"), (2, "periodic"), (2, "free")])
def test_species_cost_no_more_transforms_than_that_many_runs(monkeypatch, dimension, boundary):
    counts = []

    def counting(transform):
        def call(values, *arguments, **options):
            counts[-1] += values.size
            return transform(values, *arguments, **options)

        return call

    for species in ("a", "abc"):
        terms = [
            {"type": "hk", "c": 0.2, "target": s, "source": q} for s in species for q in species
        ]
        gridded = gridded_of(
            terms,
            points={1: 256, 2: 16}[dimension],  # fewer in 1D would take matrices
            boundary=boundary,
            dimension=dimension,
            species=list(species),
        )
        system = SpectralSystem(gridded)
        state = system.start()
        system.nonlinear(state)
        counts.append(0)
        with monkeypatch.context() as patch:
            for module, names in ((fourier, ("forward", "inverse")), (np.fft, ("rfft", "irfft"))):
                for name in names:
                    patch.setattr(module, name, counting(getattr(module, name)))
            system.nonlinear(state)
    assert 0 < counts[1] <= 3 * counts[0]


def test_a_thread_for_each_species_changes_no_bit(monkeypatch):
    gridded = gridded_model_of(config_from_dict(chase(dimension=2, points=24)))
    state = SpectralSystem(gridded).encode(np.random.default_rng(0).uniform(size=gridded.shape))
    together = SpectralSystem(gridded).nonlinear(state)
    monkeypatch.setattr(spectral, "_THREADED_POINTS", 0)
    assert np.array_equal(SpectralSystem(gridded).nonlinear(state), together)
