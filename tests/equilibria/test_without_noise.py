"""`minimize` without noise: compact supports, capacities, and what it refuses."""

import numpy as np
import pytest
from helpers import config_of, fitted_order, formula, slow_except
from pytest import approx
from scipy import optimize, special

from noisyagg_cli import ComputationError, InputError, compare, plot
from noisyagg_cli.accuracy.equilibria import compact_error
from noisyagg_cli.running.start import gridded_model_of
from noisyagg_cli.solvers import do_nothing
from noisyagg_cli.solvers.equilibria.compact_minimizer import minimize_compact

WELL = {"type": "quadratic", "gamma": 0.5}
SPRING = {"type": "quadratic"}
UNIFORM = {"type": "uniform"}


def gaussian(strength, length=1, **more):
    return {"type": "gaussian", "strength": strength, "length": length, **more}


def quiet(pressure="rho^2", half=3, points=100, boundary="free", **more):
    potential = {key: more.pop(key) for key in ("interaction", "external") if key in more}
    return {
        "potential": potential | ({"internal": {"formula": pressure}} if pressure else {}),
        "noise": {"sigma": 0},
        "grid": {"bounds": [-half, half], "points": points, "boundary": boundary},
        "initial": {"type": "gaussian", "std": half / 6},
        "time": {"end": 1},
        **more,
    }


def filled(pressure="rho^2", mobility="1 - rho", **more):
    return quiet(pressure, boundary="no-flux", initial=UNIFORM, mobility=mobility, **more)


def descent(settings, changes=None):
    gridded = gridded_model_of(config_of(settings, changes))
    return minimize_compact(gridded, gridded.initial_density(), 1e-10, 2000, do_nothing)


def l1(state, exact):
    return state.grid.integrate(np.abs(state.density - exact)) / state.gridded.mass.sum()


def barenblatt(m, grid):
    """The minimizer of ∫ρᵐ + ½∫|x|²ρ at unit mass, and its multiplier."""
    p, d = 1 / (m - 1), grid.dimension
    mass = (2 * np.pi) ** (d / 2) * m**-p * special.gamma(p + 1) / special.gamma(p + 1 + d / 2)
    level = mass ** (-1 / (p + d / 2))
    return (np.maximum(level - sum(x**2 for x in grid.coordinates) / 2, 0) / m) ** p, level


def test_the_compact_swarm(solve):
    result = solve("minimize", "compact-swarm")
    x, summary, edge = result["x"], result.summary, 3 * np.pi / 4
    exact = (np.abs(x) < edge) * (np.cos(x) + 0.5**0.5) / (2**0.5 * (1 + edge))
    h = x[1] - x[0]
    error = np.abs(result["density"] - exact).sum() * h
    assert error <= summary["error_estimate"] <= min(3 * error, 1e-3)
    assert (summary["verdict"], summary["error_norm"]) == ("minimizer", "l1")
    assert summary["multiplier"] == approx(-0.25 / (1 + edge), rel=1e-3)
    assert (summary["support_low"], summary["support_high"]) == approx((-edge, edge), abs=h)
    assert summary["support_volume"] == approx(2 * edge, abs=2 * h)
    assert summary["support_components"] == 1 and summary["mass"] == approx(1, rel=1e-14)
    assert np.array_equal(result["support"], result["density"] > 0)
    assert "one multiplier" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("m", "dimension", "order", "last"),
    slow_except(
        [(2, 1, 1.7, 3e-5), (3, 1, 1.3, 1e-3), (1.5, 1, 2.5, 1e-7)],
        [(2, 1, 1.7, 3e-5), (3, 1, 1.3, 1e-3), (1.5, 1, 2.5, 1e-7), (2, 2, 1.7, 1e-4)],
    ),
)
def test_barenblatt_profiles_converge(m, dimension, order, last):
    """An edge falls anywhere between two points, so each error is the worst of three grids."""
    counts, errors = np.array([20, 40, 80, 160, 320][: 6 - dimension]), []
    for count in counts:
        grids = (int(count + more) for more in (0, 1, 3))
        configs = (quiet(f"rho^{m}", 2, n, external=WELL, dimension=dimension) for n in grids)
        states = [descent(config).state for config in configs]
        errors.append(max(l1(state, barenblatt(m, state.grid)[0]) for state in states))
    assert fitted_order(1 / counts, errors) > order and errors[-1] < last
    assert states[0].multiplier.item() == approx(barenblatt(m, states[0].grid)[1], rel=3 * last)


@pytest.mark.parametrize(("dimension", "points"), [(2, 32), (3, 16)])
def test_a_spring_holds_a_swarm_at_the_mean_of_its_start(dimension, points):
    """Θ = r²/2 acts as the well of Barenblatt's profile, about the centre of mass."""
    centre = [0.13, -0.07, 0.2][:dimension]
    start = {"type": "gaussian", "center": centre, "std": 0.3}
    state = descent(
        quiet(half=2, points=points, interaction=SPRING, dimension=dimension, initial=start)
    ).state
    x = state.grid.coordinates
    assert [state.mean(axis).item() for axis in x] == approx(centre, abs=1e-5)
    level = barenblatt(2, state.grid)[1]
    exact = np.maximum(level - sum((a - c) ** 2 for a, c in zip(x, centre, strict=True)) / 2, 0) / 2
    assert l1(state, exact) < 3e-3


@pytest.mark.slow
@pytest.mark.parametrize("m", [1.5, 2, 3, 5])
def test_the_estimate_covers_the_error_wherever_the_edge_falls(m):
    ratios = []
    for points in range(60, 130, 3):
        state = descent(quiet(f"rho^{m}", points=points, external=WELL)).state
        ratios.append(
            compact_error(state, 2000, do_nothing) / l1(state, barenblatt(m, state.grid)[0])
        )
    assert min(ratios) > 1 and 1 < np.median(ratios) < 4


def test_saturation(solve):
    config = filled(half=4, points="auto", mass=4.8, interaction=SPRING, accuracy=2e-4)
    result = solve("minimize", config)
    exact = np.clip((14.830031 - 2.4 * result["x"] ** 2) / 2, 0, 1)
    assert result["density"].max() == 1
    assert np.abs(result["density"] - exact).sum() / exact.sum() <= result.summary["error_estimate"]
    assert result.summary["second_moment"] == approx(9.22806, abs=1e-3)
    assert result.summary["multiplier"] == approx(14.830031 + 9.22806 / 2, rel=1e-3)


def test_a_capacity_alone_gives_a_full_block():
    minimum = descent(filled(None, half=1, mass=0.71, interaction=gaussian(-1, 0.7)))
    x = minimum.state.grid.axes[0]
    assert minimum.verdict == "minimizer"
    assert minimum.state.density[0] == approx(np.clip((0.365 - np.abs(x)) / 0.02, 0, 1), abs=1e-9)


def test_frozen_agents_and_a_varying_level_leave_less_room():
    rock = {"frozen": True, "mass": 0.3, "initial": {"type": "gaussian", "std": 0.4}}
    config = filled("0.1*a^2", "1 + 0.2*x - rho", species={"a": {}, "b": rock}, external=WELL)
    state = descent(config).state
    x = state.grid.axes[0]
    room = 1 + 0.2 * x - state.gridded.frozen[1]

    def profile(level):
        return np.clip((level - x**2 / 2) / 0.2, 0, room)

    level = optimize.brentq(
        lambda level: state.grid.integrate(profile(level)) - 1, 0, 5, xtol=1e-14
    )
    assert state.density[0] == approx(profile(level), abs=1e-9)
    assert state.multiplier.item() == approx(level)


def test_species_with_a_common_pressure_sort_themselves():
    """Under a stronger spring `a` lies inside, and the pressure 2ρ is continuous at the contact."""
    springs = [
        {"type": "quadratic", "strength": strength, "between": list(pair)}
        for pair, strength in (("aa", 3), ("ab", 1), ("bb", 1))
    ]
    minimum = descent(quiet(species={"a": {}, "b": {}}, interaction=springs, points=200))
    x, (a, b) = minimum.state.grid.axes[0], minimum.state.density

    def profiles(contact, level):
        outer = np.maximum(level - x**2, 0) / 2
        return np.where(np.abs(x) < contact, outer + (contact**2 - x**2) / 2, outer)

    def masses(unknowns):
        contact, level = unknowns
        inner = level * contact + contact**3 / 3
        return inner - 1, 2 / 3 * level**1.5 - (level * contact - contact**3 / 3) - 1

    contact, level = optimize.fsolve(masses, [0.5, 2])
    assert minimum.verdict == "minimizer" and np.count_nonzero(a * b) <= 2
    assert a + b == approx(profiles(contact, level), abs=0.01)
    assert np.abs(x[a > 0]).max() == approx(contact, abs=0.03)
    samples = x[:, None] + 0.03 * np.linspace(-0.495, 0.495, 100)
    x, inside = samples, np.abs(samples) < contact
    means = (np.array([inside, ~inside]) * profiles(contact, level)).mean(axis=-1)
    assert 1 < compact_error(minimum.state, 2000, do_nothing) / l1(minimum.state, means) < 4


def test_species_with_and_without_noise_meet_their_conditions(solve):
    species = {"a": {}, "b": {"noise": {"sigma": 0.6}}}
    config = quiet(half=5, species=species, external=WELL, accuracy="off")
    result = solve("minimize", config)
    (a, b), summary = result["density"], result.summary
    potential = result["x"] ** 2 / 2 + 2 * (a + b)
    assert potential + 0.18 * np.log(b) == approx(summary["multiplier_b"], abs=1e-8)
    assert potential[a > 0] == approx(summary["multiplier_a"], abs=1e-8)
    assert potential[a == 0].min() > summary["multiplier_a"]
    assert summary["support_volume_a"] == summary["support_volume"] < 5
    assert "support_volume_b" not in summary and result["support"][1].all()


def test_a_uniform_state_is_left_only_if_it_is_unstable():
    """With Θ = −s cos x and U = ρ² on [−π, π], its second variation is 1 − πs/2."""

    def on_ring(strength):
        kernel = formula(f"-{strength}*cos(x)")
        return descent(quiet(half=np.pi, boundary="periodic", interaction=kernel, initial=UNIFORM))

    stable, unstable = on_ring(0.5), on_ring(1)
    assert stable.curvature == approx(1 - np.pi / 4, rel=1e-3) and stable.state.support.all()
    edge = optimize.brentq(lambda e: e - np.sin(2 * e) / 2 - 2, 0, np.pi)
    exact = np.maximum(np.cos(unstable.state.grid.axes[0]) - np.cos(edge), 0)
    assert unstable.saddles == 1 and unstable.verdict == "minimizer"
    assert l1(unstable.state, exact / unstable.state.grid.integrate(exact)) < 1e-3


def test_a_weak_force_moves_a_swarm_across_the_grid():
    config = quiet("rho^2/4", 6, interaction=gaussian(-1), external=formula("1e-7*(x - 2)^2"))
    state = descent(config).state
    assert state.mean(state.grid.axes[0]).item() == approx(2, abs=0.12)


def test_a_step_does_not_jump_over_the_pole_of_a_pressure():
    config = quiet("rho^2/(1 - rho)", external=WELL | {"gamma": 50}, initial=UNIFORM)
    state = descent(config).state
    pressure = np.maximum(state.multiplier.item() - 50 * state.grid.axes[0] ** 2, 0)
    assert state.density[0] == approx(1 - (1 + pressure) ** -0.5, abs=1e-8)


@pytest.mark.parametrize(("length", "mass", "energy"), [(1e-7, 1e6, 1e-9), (1e6, 1e-8, 1e5)])
def test_units_do_not_matter(length, mass, energy):
    def in_units(length, mass, energy):
        rho, kernel = mass / length, gaussian(-3 * energy / mass, length)
        pressure, mobility = f"{energy / rho**2}*rho^3", f"{0.6 * rho} - rho"
        config = filled(pressure, mobility, half=3 * length, mass=mass, interaction=kernel)
        return descent(config).state.density / rho

    assert in_units(length, mass, energy) == approx(in_units(1, 1, 1), abs=1e-8)


def test_several_starts_find_both_wells(solve):
    wells = formula("x^4/4 - x^2 + 0.05*x")
    config = quiet("rho^2/4", interaction=gaussian(-3, 0.5), external=wells, accuracy="off")
    result = solve("minimize", config, {"initial.center": 1.4, "solver.minimize.starts": 3})
    assert result.summary["minima"] == 2 and result.summary["support_high"] < 0
    assert np.diff(result["minimum_energy"]) == approx(0.1 * 2**0.5, rel=0.05)


def test_a_support_may_come_close_to_the_edge_of_a_free_box(solve):
    result = solve("minimize", quiet(half=1.5, points=200, external=WELL))
    assert result.summary["support_high"] == approx(3 ** (1 / 3), abs=0.015)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (quiet(None, external=WELL), "nothing else keeps the density bounded"),
        (quiet("rho^3 - rho^2", external=WELL), "potential.internal is not convex"),
        (quiet("a^2 + 3*a*b + b^2", species={"a": {}, "b": {}}), "is not convex"),
        (filled(mobility="max(1 - rho, 0)", mass=6.01), "leaves room for a mass of 6, not 6.01"),
        (
            filled(mobility="(0.3 - a)*(1 - rho)*(0.9 - b)", species={"a": {}, "b": {}}),
            "two bounds",
        ),
    ],
)
def test_refusals(solve, config, message):
    with pytest.raises(InputError, match=message):
        solve("minimize", config)


@pytest.mark.parametrize("command", ["stability", "bifurcation"])
def test_other_commands_still_need_noise(solve, command):
    with pytest.raises(InputError, match="must be positive"):
        solve(command, quiet(external=WELL))


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (quiet(interaction=gaussian(-0.3)), "Nothing confines the density"),
        (quiet(half=1, external=WELL), "The box is too small"),
        (quiet("0.01*rho^1.2", interaction=formula("-r^-0.8")), "into one cell"),
        (quiet("rho^2 - rho^3/3", external=WELL | {"gamma": 20}), "not convex"),
    ],
)
def test_failures_give_their_cause(solve, config, message):
    with pytest.raises(ComputationError, match=message):
        solve("minimize", config)


def test_a_bound_that_is_not_kept_gets_a_warning(solve):
    config = filled("0.1*rho^2", "1 - crowd", external=WELL | {"gamma": 5}, accuracy="off")
    result = solve("minimize", config | {"mean_fields": {"crowd": gaussian(2, 0.3)}}, warns=True)
    assert "the PDE need not reach" in result.warnings[0]


@pytest.mark.slow
def test_the_pde_ends_in_the_minimizer_and_stays_there(solve):
    lowest, run = solve("minimize", "compact-swarm"), solve("solve-pde", "compact-swarm")
    assert compare(run, lowest)["l1"] < 2e-3
    assert run["energy"][-1] == approx(lowest.summary["energy"], rel=1e-3)
    plot(run, lowest, kind="profiles")
    start = {"initial": {"type": "file", "path": str(lowest.path)}, "time": {"end": 5}}
    rest = solve("solve-pde", "compact-swarm", start)
    assert compare(rest, lowest)["l1"] < 2e-3
