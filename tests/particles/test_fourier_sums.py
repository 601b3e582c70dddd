"""Sums by Fourier series and over periodic images, against sums written out in NumPy."""

import itertools

import numpy as np
import pytest
from helpers import formula, model_of
from particle_runs import slow

from noisyagg_cli.particles.forces import Forces, choose_forces
from noisyagg_cli.particles.sums.fourier_series import find_series
from noisyagg_cli.threads import thread_limit

BOUNDS = [[-0.5, 1.5], [100, 101.6], [-1, 0.9]]
SERIES, EWALD = ["Fourier moments"], ["pair sum", "Fourier moments"]


def gaussian(length, **more):
    return {"type": "gaussian", "strength": -1, "length": length, **more}


def summed(kernel):
    return (formula(kernel) if isinstance(kernel, str) else kernel) | {"images": "all"}


def scattered(box, count):
    """Positions in a box, with some on one spot, on its corners, and outside it if it is free."""
    x = box.lower + box.lengths * np.random.default_rng(count).random((count, box.dimension))
    x[1:3], x[3], x[4] = x[0], box.lower, box.lower + box.lengths * (1 - 1e-5)
    if box.boundary == "free":
        x[5:9] += np.array([[-2.1], [2.1], [2.2], [9]])
    return x


def gaps_from(targets, x, box):
    gaps = targets[:, None] - x
    return list(np.moveaxis(gaps - box.periodic * box.lengths * np.rint(gaps / box.lengths), -1, 0))


def assert_forces(model, count, names, rings=0):
    """The forces on the first particles, against the sum over that many rings of images."""
    box, (kernel,), x = model.box, model.kernels(0, 0), scattered(model.box, count)
    forces = Forces(model, count, "exact")
    assert [algorithm.name for algorithm in forces.algorithms] == names
    gaps, expected = gaps_from(x[:12], x, box), 0
    for shift in itertools.product(range(-rings, rings + 1), repeat=box.dimension):
        shifted = [gap + n * side for gap, n, side in zip(gaps, shift, box.lengths, strict=True)]
        expected += np.mean((kernel.kernel if rings else kernel).gradient(shifted), axis=2).T
    np.testing.assert_allclose(forces.on(0, x[None])[0, :12], expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(
    ("kernel", "boundary", "dimension", "count"),
    [
        (formula("-cos(pi*x + 0.5) + 0.3*x"), "periodic", 1, 101),
        (formula("exp(cos(pi*r)) + cos(32*pi*r)/100"), "periodic", 1, 1001),
        (gaussian(0.2), "no-flux", 1, 301),
        (gaussian(0.005), "periodic", 1, 1001),
        (formula("x^4/4 - x^2 + sin(x)"), "free", 1, 301),
        (formula("exp(cos(pi*x + 1) + sin(pi*x - 2.5*pi*y)/9)"), "periodic", 2, 1001),
        slow(gaussian(0.3), "free", 2, 3001),
        slow(formula("1/(1 + r^2)"), "no-flux", 2, 20_001),
        slow(formula("cos(pi*x + 1)*sin(2.5*pi*y) + cos(2*pi*z/1.9)"), "periodic", 3, 301),
        slow(gaussian(0.6), "free", 3, 20_001),
    ],
)
def test_a_smooth_kernel_is_summed_by_its_series(kernel, boundary, dimension, count):
    model = model_of(kernel, bounds=BOUNDS[:dimension], boundary=boundary, dimension=dimension)
    assert_forces(model, count, SERIES)


@pytest.mark.parametrize(
    ("kernel", "dimension", "count", "rings", "names"),
    [
        ({"type": "laplace", "length": 0.3}, 1, 301, 6, ["sorted recursion"]),
        ({"type": "morse", "G": 0.4, "L": 4}, 1, 301, 70, ["sorted recursion"]),
        ({"type": "hk", "c": 1.3}, 1, 301, 1, ["sorted window"]),
        ({"type": "hk", "c": 2.3}, 1, 301, 2, ["pair sum"]),
        (gaussian(0.5), 1, 101, 3, SERIES),
        ("exp(-3*abs(x))*(1 + x)", 1, 301, 7, EWALD),
        ("exp(-2*max(r, 0.2))", 1, 301, 8, EWALD),
        ({"type": "laplace", "length": 0.2}, 2, 501, 4, EWALD),
        slow("exp(-3*r)", 1, 4001, 6, ["cell list", "Fourier moments"]),
        slow({"type": "hk", "c": 0.7}, 2, 3001, 1, ["cell sums"]),
        slow("max(0, 1.3 - r)^2", 2, 301, 1, ["pair sum"]),
        slow("exp(-5*r)/sqrt(r)/100", 2, 1001, 4, EWALD),
        slow("exp(-4*(x - y/3 - 0.2)^2 - 6*y^2)", 2, 501, 3, SERIES),
        slow({"type": "laplace", "length": 0.1}, 3, 2001, 2, EWALD),
    ],
)
def test_all_images_are_summed_without_a_pair_sum_for_each(kernel, dimension, count, rings, names):
    model = model_of(summed(kernel), bounds=BOUNDS[:dimension], dimension=dimension)
    assert_forces(model, count, names, rings)


@pytest.mark.parametrize(
    ("text", "dimension"),
    [
        ("cos(pi*r) + 1e-9*r^2", 1),
        ("cos(pi*r) + 1e-9*exp(-30*r)", 1),
        ("cos(pi*r) + 1e-12*exp(-((r - 0.3137)/1e-6)^2)", 1),
        ("cos(pi*r) + 1e-12*exp(-(r/1e-6)^2)", 1),
        ("cos(pi*r) + abs(r - 0.3137) - 2*abs(r - 0.313701) + abs(r - 0.313702)", 1),
        ("cos(pi*x) + 1e-9*tanh((x + 0.3137)/1e-7)", 1),
        ("cos(pi*x) + 1e-9*cos(96*pi*x + 1)*cos(1056*pi*x)", 1),
        ("cos(pi*x)*cos(pi*y) + 1e-9*exp(-((x - 0.3137)^2 + (y + 0.61)^2)/1e-8)", 2),
        ("cos(pi*x) + 1e-9*y^2", 2),
    ],
)
def test_a_faint_kink_or_a_feature_between_samples_is_no_short_series(text, dimension):
    model = model_of(formula(text), dimension=dimension)
    assert find_series(*model.kernels(0, 0), model.box, gradient=True, most_modes=100) is None


@pytest.mark.parametrize("boundary", ["free", slow("periodic")])
def test_weighted_mean_fields_and_forces_between_species(boundary):
    model = model_of(
        formula("exp(sin(pi*x))") | {"target": "a", "source": ["b", "c"]},
        boundary=boundary,
        species={"a": {}, "b": {"mass": 0.7}, "c": {"mass": 0.4, "frozen": True}},
        mean_fields={"near": gaussian(0.1, weight="1 + t*cos(x)", source=["a", "c"])},
        drift="near_x/(1 + near^2)",
    )
    forces, x = Forces(model, 2101, "exact"), scattered(model.box, 2101)
    x[1005], x[-1] = x[7], x[6]
    assert [algorithm.name for algorithm in forces.algorithms] == 3 * SERIES
    population = forces.population
    masses = np.repeat(population.particle_masses, population.counts)
    for s in (0, 1):
        (gap,) = gaps_from(x[population.slices[s]][:12], x, model.box)
        near = -np.exp(-50 * gap**2) * masses * (population.species != 1) * (1 + 2 * np.cos(x.T))
        pull = np.pi * np.cos(np.pi * gap) * np.exp(np.sin(np.pi * gap)) * masses
        expected = {"near": near, "near_x": -100 * gap * near}
        expected["_x"] = pull * (population.species > 0) * (s == 0)
        found = forces.variables(s, x[None], 2.0)
        for name, terms in expected.items():
            assert np.abs(found[name][0, :12] - terms.sum(axis=1)).max() < 1e-10


@pytest.mark.parametrize(
    ("drift", "source", "name"),
    [
        ("near_x/near", "b", "pair sum"),
        ("sqrt(near)", "b", "pair sum"),
        ("sign(near_x)", ["a", "b"], "pair sum"),
        ("near_x/near", ["a", "b"], "Fourier moments"),
        ("near_x/(1 + near)", "b", "Fourier moments"),
    ],
)
def test_a_field_that_is_needed_far_from_its_sources_takes_no_series(drift, source, name):
    near = gaussian(0.1, source=source, strength=1)
    model = model_of(None, species=["a", "b"], mean_fields={"near": near}, drift=drift)
    assert {algorithm.name for algorithm in Forces(model, 2000, "exact").algorithms} == {name}


def test_a_series_has_the_same_bits_with_any_threads():
    model = model_of(gaussian(0.1), boundary="free")
    forces, x, sums = Forces(model, 20_001, "exact"), scattered(model.box, 20_001), []
    for threads in (1, 2):
        with thread_limit(threads):
            sums.append(forces.on(0, x[None]))
    assert np.array_equal(*sums)


def test_the_choice_follows_the_cost():
    model = model_of(summed(gaussian(0.1)))
    names = [Forces(model, count, "exact").algorithms[0].name for count in (5, 500)]
    assert names == ["pair sum", "Fourier moments"]
    many = scattered(model.box, 20_001)[None]
    assert choose_forces(model, many, "auto", (64,), 0.01, True).method == "exact"
