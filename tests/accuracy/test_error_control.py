"""The error estimators and the refinement, attached to the driver with no command and no file."""

import json
import re

import numpy as np
import pytest
from helpers import (
    cosine,
    densities,
    formula,
    gridded_of,
    ring,
    settings,
    spring_solution,
    system_of,
    with_pressure,
)

from noisyagg_cli import config_from_dict
from noisyagg_cli.accuracy.error_control import ErrorControl
from noisyagg_cli.accuracy.first_grid import first_shape_for_steady_states
from noisyagg_cli.accuracy.fronts import FrontFallback
from noisyagg_cli.accuracy.goal import AccuracyGoal
from noisyagg_cli.accuracy.refinement import Refinement
from noisyagg_cli.accuracy.solution import Plan, Solution
from noisyagg_cli.accuracy.storing import stored_density
from noisyagg_cli.accuracy.tolerance import next_tolerance
from noisyagg_cli.discretisation.spectral import SpectralSystem
from noisyagg_cli.running.start import gridded_model_of
from noisyagg_cli.solvers.stepping.driver import integrate

TIMES = [0, 0.25, 0.5, 0.75, 1]
TWO_CLUSTERS = {
    "type": "mixture",
    "components": [{"center": c, "std": 0.07, "weight": w} for c, w in ((-0.4, 6), (0.4, 4))],
}


def spring(sigma, points=64):
    return gridded_of({"type": "quadratic", "strength": 2}, sigma, (-1.25, 1.25), points, "free")


def error_of_spring(density, x, time, sigma):
    """The distance from the Gaussian that solves the equation, relative to its peak."""
    exact = spring_solution(sigma, time, x)
    return np.abs(density - exact).max() / exact.max()


def started(gridded, method, tolerance=1e-7, dt=0.0):
    shape = gridded.grid.shape
    solution = Solution(gridded, Plan(method, shape, shape, tolerance, dt), estimated=True)
    solution.start()
    return solution


@pytest.mark.parametrize(
    ("points", "method", "tolerance"),
    [
        (56, "spectral", 1e-7),
        (128, "spectral", 1e-4),
        (128, "semi-implicit", 1e-7),
        (90, "finite-volume", 1e-7),
    ],
)
def test_the_estimate_covers_space_and_time(points, method, tolerance):
    solution = started(spring(0.15, points), method, tolerance, dt=0.01)
    control, x = ErrorControl(solution, end=1), solution.stored.grid.axes[0]
    frames = list(integrate(solution.run, TIMES, control))[1:]
    error = max(error_of_spring(frame.density, x, frame.time, 0.15) for frame in frames)
    assert error > 1e-8
    assert error / 2 < control.final_error < 50 * error


def test_refinement_follows_a_cluster_that_sharpens_and_moves_the_earlier_frames():
    accuracy, end = 1e-8, 1
    gridded, times, saved = spring(0.04), np.linspace(0, end, 6).tolist(), []

    def on_new_grid(regrid):
        saved[:] = map(regrid, saved)

    def on_going_back(reason):
        del saved[np.searchsorted(times, control.solution.run.time) :]

    refinement = Refinement(gridded, AccuracyGoal(accuracy, (4096,)), times[1], any_method=False)
    solution = Solution(
        gridded, refinement.first_plan(Plan("spectral", (), (), accuracy / 10)), estimated=True
    )
    solution.start()
    control = ErrorControl(solution, times[-1], refinement)
    control.on_new_grid, control.on_going_back = on_new_grid, on_going_back
    for frame in integrate(solution.run, times, control):
        saved.append(stored_density(frame, control.solution.stored))
    (x,) = control.solution.stored.grid.axes
    assert len(x) > 128
    assert control.final_error < accuracy
    for density, time in zip(saved, times, strict=True):
        assert error_of_spring(density, x, time, 0.04) < accuracy
        assert control.solution.stored.grid.integrate(density) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    ("model", "method", "times"),
    [
        ({"sigma": 0.08, "initial": TWO_CLUSTERS}, "spectral", [100, 1000]),
        ({"sigma": 0.06, "boundary": "no-flux", "points": 48}, "finite-volume", [1, 3000]),
        ({"sigma": 0, "points": 32}, "finite-volume", [1, 2]),
        ({}, "semi-implicit", TIMES[1:]),
    ],
)
def test_every_stepper_resumes_from_a_snapshot_with_the_same_bits(model, method, times):
    def stop_now_and_then():
        if not solution.run.progress.steps % 2:
            raise KeyboardInterrupt

    gridded = gridded_of(**model)
    whole, solution = (started(gridded, method, 1e-4, dt=0.03) for _ in range(2))
    list(integrate(whole.run, times, ErrorControl(whole, times[-1])))
    assert (whole.run.progress.implicit_steps > 0) == (times[-1] > 100)
    frames, stops = [], 0
    while len(frames) < len(times):
        control = ErrorControl(solution, times[-1])
        try:
            frames.extend(integrate(solution.run, times, control, stop_now_and_then, len(frames)))
        except KeyboardInterrupt:
            data, arrays = solution.snapshot()
            solution, stops = Solution(gridded, solution.plan, estimated=True), stops + 1
            solution.restore(json.loads(json.dumps(data)), arrays.__getitem__)
    assert stops > 2
    (data, arrays), (whole_data, whole_arrays) = solution.snapshot(), whole.snapshot()
    assert data == whole_data
    assert all(np.array_equal(arrays[name], whole_arrays[name]) for name in whole_arrays)


def test_both_kinds_of_command_start_on_a_grid_that_sees_a_narrow_well():
    goal, well = AccuracyGoal(1e-4, (16384,)), formula("-0.01*exp(-((x - 0.1016)/0.002)^2)")
    for external, needs_many in ((None, False), (well, True)):
        gridded = gridded_of(None, 0.3, external=external)
        plan = Refinement(gridded, goal, 0.1, any_method=True).first_plan(
            Plan("spectral", (), (), 1e-5)
        )
        for (points,) in (plan.shape, first_shape_for_steady_states(gridded, goal)):
            assert (points > 400) == needs_many


def test_a_hook_of_another_run_and_a_misspelt_method_are_refused():
    solution, other = (started(spring(0.15, points), "spectral") for points in (40, 56))
    with pytest.raises(ValueError, match="its own solution"):
        list(integrate(other.run, TIMES, ErrorControl(solution, end=1)))
    with pytest.raises(ValueError, match="no method 'finite_volume'"):
        Plan("finite_volume", (8,), (8,), 1e-5)


def solved_to(accuracy, gridded, times, method="spectral"):
    """The control of a run with `points: auto`, its densities, and each way back that it took."""
    frames, reasons = {}, []
    refinement = Refinement(gridded, AccuracyGoal(accuracy, (4096,)), times[1], any_method=False)
    solution = Solution(
        gridded, refinement.first_plan(Plan(method, (), (), accuracy / 10)), estimated=True
    )
    solution.start()
    control = ErrorControl(solution, times[-1], refinement, on_going_back=reasons.append)
    for frame in integrate(solution.run, times, control, dense_output=True):
        frames[frame.time] = frame
    assert list(frames) == times
    return control, list(frames.values()), reasons


def true_error_of(frames, gridded, accuracy, points=384):
    """The error of spectral frames, against a run on many points with a tight tolerance."""
    fine = SpectralSystem(gridded.with_shape((points,)))
    exact = densities(fine, [frame.time for frame in frames[1:]], accuracy / 1000)
    found = [frame.system.basis.sample(frame.state, fine.grid) for frame in frames[1:]]
    return (np.abs(found - exact).max(-1) / exact.max(-1)).max()


def test_the_tolerance_rises_where_errors_die_out_and_the_accuracy_still_holds():
    gridded, times = gridded_of(sigma=0.05, initial={"std": 0.1}), np.arange(9.0).tolist()
    control, frames, reasons = solved_to(1e-6, gridded, times)
    assert control.solution.plan.present_tolerance > 1e-6
    assert not reasons
    assert 3e-8 < true_error_of(frames, gridded, 1e-6, 192) < 1e-6


def test_a_pattern_that_grows_from_little_contrast_needs_no_second_start():
    config = ring(0.5, interaction=cosine(2), initial=formula("1 + 0.001*cos(x)"))
    gridded, times = system_of(config).gridded, np.arange(13.0).tolist()
    control, frames, reasons = solved_to(1e-5, gridded, times)
    assert control.solution.density.min() < 1e-3
    assert not any(reasons)
    assert true_error_of(frames, gridded, 1e-5, 128) < 1e-5


def collapsing_under_pressure():
    kernel = {"type": "gaussian", "strength": -1, "length": 0.2}
    return with_pressure(settings(kernel, 0.1, initial={"std": 0.2}), "0.1*rho^2")


def test_steps_that_outrun_their_grid_are_repeated_and_the_earlier_ones_kept():
    gridded, times = system_of(collapsing_under_pressure()).gridded, [0, 0.125, 0.25, 0.375]
    control, frames, reasons = solved_to(1e-4, gridded, times)
    assert set(reasons) == {None}
    assert frames[0].system.grid.size < control.solution.stored.grid.size
    assert true_error_of(frames, gridded, 1e-4) < control.final_error < 1e-4


def test_a_series_gives_way_to_finite_volumes_only_if_it_would_be_far_slower():
    cells = Plan("finite-volume", (48, 48), (48, 48), 1e-3)

    def method(config, points, steps_left, accuracy=1e-2):
        gridded = gridded_model_of(config_from_dict(config | {"dimension": 2}))
        refinement = Refinement(gridded, AccuracyGoal(accuracy, (768, 768)), 1.0, True)
        series = Plan("spectral", (points,) * 2, (points,) * 2, 1e-5)
        return FrontFallback(lambda: cells, refinement).instead_of(series, steps_left).method

    crowd, pressed = settings(mobility="1 - rho"), with_pressure(settings(), "rho^2")
    assert method(pressed, 128, 1e5) == method(crowd, 512, 10) == "finite-volume"
    assert method(pressed, 128, 100) == method(pressed, 64, 1e5) == "spectral"
    assert method(crowd, 128, 1e5) == method(pressed, 128, 1e5, accuracy=1e-6) == "spectral"


def test_a_new_start_says_what_error_it_saw():
    gridded = gridded_of(external=formula("0.05*abs(x)"))
    _, _, reasons = solved_to(3e-4, gridded, TIMES, "finite-volume")
    error, time = re.fullmatch(r"the error had reached (\S+) by t = (\S+)", reasons[0]).groups()
    assert float(error) > 3e-4
    assert float(time) in TIMES


@pytest.mark.parametrize(
    ("before", "error", "factor"), [(0, 1e-9, 3), (5e-7, 5e-7, 1), (1e-7, 9e-7, 0.25)]
)
def test_the_tolerance_follows_what_an_interval_adds_to_the_error(before, error, factor):
    plan = Plan("spectral", (8,), (8,), 1e-7, adjusted_tolerance=2e-7)
    peaked = np.array([[0.0, 1.0]])
    assert next_tolerance(plan, 1e-6, before, error, peaked) == pytest.approx(2e-7 * factor)
    assert next_tolerance(plan, 1e-6, before, error, peaked + 100) == pytest.approx(1e-8)
    beside_a_flat_one = np.vstack([peaked, peaked + 100])
    assert next_tolerance(plan, 1e-6, before, error, beside_a_flat_one) <= 1e-7
    # A tolerance below the default is never passed.
    assert next_tolerance(plan, 1e-4, before, error, peaked) == 1e-7
