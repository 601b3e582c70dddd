"""BLAS has one thread during our work, and nothing else loses any."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import settings
from threadpoolctl import threadpool_info

from noisyagg_cli import blas
from noisyagg_cli.threads import available_cores, thread_variables

# A new process, in which SciPy is first imported in the middle of the call.
FIRST_CALL = f"""
import os, sys
from noisyagg_cli import run_experiment
from noisyagg_cli.running.recorder import Recorder

def limits():
    import scipy.linalg, threadpoolctl
    return {{i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"}}

def publish(*arguments, publish=Recorder.publish):
    assert "scipy.linalg" not in sys.modules
    print(limits(), os.environ == environment)
    publish(*arguments)

Recorder.publish, environment = publish, dict(os.environ)
run_experiment("solve-pde", {settings(accuracy="off")!r}, output=False)
print(limits())
"""
THREADED_FFT = """
from noisyagg_cli import blas
from noisyagg_cli.threads import keep_blas_serial
keep_blas_serial()
import numpy, psutil, scipy.fft
before = psutil.Process().num_threads()
scipy.fft.rfft(numpy.ones((512, 512)), workers=2)
print(psutil.Process().num_threads() > before)
"""

two_cores = pytest.mark.skipif(available_cores() < 2, reason="needs two cores")


def output_of(script, **variables):
    ours = {*thread_variables(1), "KMP_DUPLICATE_LIB_OK"}
    environment = {k: v for k, v in os.environ.items() if k not in ours} | variables
    return subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)


def limits():
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


@two_cores
def test_a_call_limits_even_the_blas_that_loads_during_it():
    assert output_of(FIRST_CALL, OMP_NUM_THREADS="2") == "{1} True\n{2}\n"


@two_cores
@pytest.mark.slow
def test_the_limit_on_blas_leaves_the_fft_its_threads():
    assert output_of(THREADED_FFT) == "True\n"


def test_the_limit_returns_when_the_last_of_overlapping_calls_ends():
    def later_call():
        with blas.serial_blas():
            both_inside.wait(60)
            first_left.wait(60)
            return limits()

    both_inside, first_left = threading.Barrier(2), threading.Event()
    shared, _ = blas._libraries()
    earlier = [library.num_threads for library in shared.lib_controllers]
    blas._set_limits(shared, [2] * len(earlier))
    try:
        with ThreadPoolExecutor(1) as pool:
            with blas.serial_blas():
                other = pool.submit(later_call)
                both_inside.wait(60)
            first_left.set()
            assert other.result() == {1}
            assert all(library.num_threads == 2 for library in shared.lib_controllers)
    finally:
        blas._set_limits(shared, earlier)
