"""Calls from Python leave the process as they found it, and work in its threads and workers."""

import multiprocessing
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import cosine, formula, ring, settings

import noisyagg_cli as na
from noisyagg_cli import threads
from noisyagg_cli.storage.in_memory import InMemoryOutput

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

KURAMOTO = ring(interaction=cosine(1))
# At σ = 0.8, r = I₁(κr)/I₀(κr) with κ = 2/σ².
ORDER = 0.74489297

SWEEP = f"""
import noisyagg_cli as na

def sweep(sigma):
    return na.run_sweep({KURAMOTO!r}, {{"noise.sigma": [sigma]}}, command="minimize", output=False)
"""
IN_JOBLIB = """
import joblib
print(joblib.Parallel(2)([joblib.delayed(sweep)(0.8)])[0]["order_parameter"].item())
"""
LEAVING_NO_TRACE = """
import multiprocessing, os, psutil, resource, signal, sys

def state():
    return {
        "start method": multiprocessing.get_start_method(allow_none=True),
        "open files": resource.getrlimit(resource.RLIMIT_NOFILE),
        "descriptors": psutil.Process().num_fds(),
        "children": psutil.Process().children(),
        "environment": dict(os.environ),
        "handlers": [signal.getsignal(number) for number in signal.valid_signals()],
        "mask": signal.pthread_sigmask(signal.SIG_BLOCK, []),
    }

resource.setrlimit(resource.RLIMIT_NOFILE, (34, 100))
earlier = state()
order = sweep(0.8)["order_parameter"].item()
changed = [name for name, value in state().items() if value != earlier[name]]
assert not changed, changed
print(order)
"""


def held(command, config, **options):
    return na.run_experiment(command, config, output=False, **options)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_sweep_runs_in_a_worker_of_the_user_s_pool():
    arguments, options = (
        (KURAMOTO, {"noise.sigma": [0.8]}),
        {"command": "minimize", "output": False},
    )
    with multiprocessing.get_context("fork").Pool(1) as pool:
        table = pool.apply(na.run_sweep, arguments, options)
    assert table["order_parameter"].item() == pytest.approx(ORDER, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", [IN_JOBLIB, LEAVING_NO_TRACE], ids=["joblib", "leaving no trace"]
)
def test_a_sweep_runs(script):
    done = subprocess.run([sys.executable, "-c", SWEEP + script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(ORDER, abs=1e-8)


@pytest.mark.parametrize("output", [False, "run.h5"])
def test_a_result_can_be_pickled_and_read_in_another_folder(monkeypatch, output):
    result = na.run_experiment("solve-pde", settings(boundary="no-flux"), output=output)
    density, distances = result.density(), na.compare(result, result)
    sent = pickle.dumps(result)
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    received = pickle.loads(sent)
    assert np.array_equal(received.density(), density) and received.summary == result.summary
    assert na.compare(received, result) == distances


def test_every_error_can_be_pickled():
    kinds = [na.NoisyaggError]
    for kind in kinds:
        kinds += kind.__subclasses__()
        received = pickle.loads(pickle.dumps(kind("The cause.")))
        assert (type(received), str(received)) == (kind, "The cause.")
    assert len(kinds) > 4


def test_each_call_has_its_own_limit_on_threads(monkeypatch):
    def publish_together(*arguments):
        both_running.wait(60)
        seen.append(threads.thread_count())
        return publish(*arguments)

    publish, both_running, seen = InMemoryOutput.publish, threading.Barrier(2), []
    monkeypatch.setattr(threads, "available_cores", lambda: 8)
    monkeypatch.setattr(InMemoryOutput, "publish", publish_together)
    earlier = threads.thread_count()
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(held, "solve-pde", settings(), threads=3)
        held("solve-pde", settings(), threads=5)
        other.result()
    assert (sorted(seen), threads.thread_count()) == ([3, 5], earlier)


@pytest.mark.slow
def test_calls_from_several_threads_give_the_same_bits():
    solver = {"sde": {"particles": 100, "seed": 1, "dt": 0.02}}
    calls = [
        (command, settings(formula("-exp(-r^2/0.1)"), sigma, solver=solver))
        for command in ("solve-pde", "simulate-sde", "minimize")
        for sigma in (0.3, 0.4)
    ]
    with ThreadPoolExecutor(len(calls)) as pool:
        together = list(pool.map(lambda call: held(*call), calls))
    for call, result in zip(calls, together, strict=True):
        assert np.array_equal(result["density"], held(*call)["density"])


def test_the_user_s_floating_point_traps_are_set_aside_for_a_call():
    config = settings(
        points=256, initial={"type": "gaussian", "std": 0.02}, time={"end": 0.01, "save_at": []}
    )
    with np.errstate(all="raise"):
        result = held("solve-pde", config)
        assert set(np.geterr().values()) == {"raise"}
    assert np.array_equal(result["density"], held("solve-pde", config)["density"])


def test_plot_takes_any_iterable_of_results():
    a, b = held("solve-pde", KURAMOTO), na.run_experiment("minimize", KURAMOTO)

    def curves(*results):
        (axes,) = na.plot(*results, kind="profiles", times=[1]).axes
        return [line.get_ydata().tolist() for line in axes.lines]

    wanted = curves(a, b)
    assert len(wanted) == 2
    assert curves([a, b]) == wanted
    assert curves(iter([a]), Path("results").glob("*/*.h5")) == wanted
    for wrong, message in [([a, 3], "not a"), ({"a": a}, "values"), ([], "at least one")]:
        with pytest.raises(na.InputError, match=message):
            na.plot(wrong)
