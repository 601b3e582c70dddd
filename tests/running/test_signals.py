"""No signal is dropped, whenever it comes, and the user's own handling of signals is respected."""

import contextlib
import ctypes
import faulthandler
import json
import multiprocessing
import os
import pty
import signal
import time
from pathlib import Path

import pytest
from helpers import settings, start, write_config

from noisyagg_cli import ComputationError, Interrupted, open_result, run_experiment, run_sweep
from noisyagg_cli.batch.pool import Pool
from noisyagg_cli.running.evolution import Recording
from noisyagg_cli.storage.output import Output

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

STOPS = [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2]
EARLY, LATE = (Recording, "poll"), (Output, "publish")
QUICK = {"points": 32, "sigma": 0.3, "accuracy": "off", "time": {"end": 0.02, "save_every": 0.01}}


@pytest.fixture(autouse=True)
def _usual_handlers():
    earlier = {number: signal.getsignal(number) for number in [*STOPS, signal.SIGALRM]}
    signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    for number, handler in earlier.items():
        signal.signal(number, handler)


@pytest.fixture
def before(monkeypatch):
    """Does something just before the first call of a method."""

    def arrange(method, action):
        def once(*arguments, **options):
            monkeypatch.setattr(*method, original)
            action()
            return original(*arguments, **options)

        original = getattr(*method)
        monkeypatch.setattr(*method, once)

    return arrange


def sending(*numbers):
    return lambda: [signal.raise_signal(number) for number in numbers]


def raising(error):
    def handler(*_):
        raise error

    return handler


def run():
    return run_experiment("solve-pde", settings(**QUICK), output="run.h5")


@pytest.mark.parametrize("number", STOPS)
def test_a_signal_after_the_last_step_is_raised_and_the_result_kept(before, number):
    before(LATE, sending(number))
    with pytest.raises(Interrupted, match=number.name):
        run()
    assert open_result("run.h5").status == "complete"


def test_a_failure_does_not_hide_a_signal(before):
    before(LATE, raising(ComputationError("The disk is full.")))
    before(LATE, sending(signal.SIGINT))
    with pytest.raises(Interrupted, match="The disk is full"):
        run()


@pytest.mark.parametrize(
    "command", ["solve-pde", "stability", pytest.param("run", marks=pytest.mark.slow)]
)
def test_a_late_signal_is_exit_75_with_one_json_object(cli, before, command):
    before(LATE, sending(signal.SIGTERM))
    config = write_config(solver={"pde": {}}, **QUICK)
    assert cli(command, config, "--json", expect=75).json["status"] == "interrupted"


def test_a_signal_during_a_sweep_s_short_report_is_exit_75(cli, before):
    from noisyagg_cli.batch.sweep import Sweep

    before((Sweep, "report"), sending(signal.SIGINT))
    config = write_config(sweep={"over": {"noise.sigma": [0.1]}})
    assert cli("sweep", config, "--status", "--json", expect=75).json["missing"] == 1


@pytest.mark.parametrize("number", STOPS)
def test_an_ignored_signal_stays_ignored(cli, before, number):
    signal.signal(number, signal.SIG_IGN)
    before(EARLY, sending(number))
    assert run().status == "complete"
    before(EARLY, sending(number))
    assert cli("solve-pde", write_config(**QUICK), "--json").json["status"] == "complete"


@pytest.mark.parametrize("number", STOPS)
def test_the_user_s_handler_is_called_and_the_run_goes_on(before, number):
    heard = []
    signal.signal(number, handler := lambda number, _: heard.append(number))
    before(EARLY, sending(number))
    assert (run().status, heard) == ("complete", [number])
    assert signal.getsignal(number) is handler


@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGALRM, TimeoutError()), (signal.SIGTERM, SystemExit(3))]
)
def test_a_handler_s_exception_is_raised_after_a_checkpoint(before, number, error):
    signal.signal(number, raising(error))
    before(EARLY, sending(number))
    with pytest.raises(type(error)) as caught:
        run()
    assert caught.value is error and open_result("run.h5").status == "interrupted"


def test_a_time_out_is_not_taken_for_a_failure_of_the_disk(before):
    signal.signal(signal.SIGALRM, raising(TimeoutError()))
    before((os, "fsync"), sending(signal.SIGALRM))
    with pytest.raises(TimeoutError):
        run()


def test_a_time_out_does_not_hide_ctrl_c(before):
    signal.signal(signal.SIGALRM, raising(TimeoutError()))
    before(EARLY, sending(signal.SIGINT, signal.SIGALRM))
    with pytest.raises(Interrupted):
        run()


def test_a_second_ctrl_c_stops_at_once(before):
    before(EARLY, sending(signal.SIGINT, signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        run()
    assert not Path("run.h5").exists()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_handler_that_is_set_during_a_run_stays(before):
    signal.signal(signal.SIGUSR1, lambda number, _: signal.signal(number, signal.SIG_IGN))
    before(EARLY, sending(signal.SIGUSR1))
    run()
    assert signal.getsignal(signal.SIGUSR1) is signal.SIG_IGN


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGINT])
def test_a_handler_that_was_set_from_c_is_still_there(number):
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    with Path("tracebacks").open("w") as file:
        faulthandler.register(number, file)
        try:
            earlier = address(number)
            run()
            assert address(number) == earlier
        finally:
            faulthandler.unregister(number)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_child_that_is_forked_during_a_run_can_be_terminated(before):
    def fork():
        if not (child := os.fork()):
            signal.raise_signal(signal.SIGTERM)
            os._exit(0)
        codes.append(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))

    codes = []
    before(EARLY, fork)
    run()
    assert codes == [-signal.SIGTERM]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_pool_can_end_its_worker_even_if_that_catches_interrupted():
    def work():
        while True:
            with contextlib.suppress(Interrupted):
                run_experiment("solve-pde", config, output="long.h5")

    config = settings(time={"end": 1e6}, solver={"pde": {"method": "semi-implicit", "dt": 1e-4}})
    worker = multiprocessing.get_context("fork").Process(target=work)
    worker.start()
    try:
        while worker.is_alive() and not Path(".long.h5.claim").exists():
            time.sleep(0.01)
        worker.terminate()  # as Pool.terminate does, which then waits without a limit
        worker.join(60)
        assert worker.exitcode == -signal.SIGTERM
    finally:
        worker.kill()
    assert open_result("long.h5").status == "interrupted"


@pytest.mark.slow
@pytest.mark.parametrize("handled", [False, True])
def test_a_signal_to_a_sweep_s_worker_counts_as_it_would_in_the_caller(monkeypatch, handled):
    def start_and_signal(pool):
        connection = start_worker(pool)
        os.kill(pool._processes[connection].pid, signal.SIGUSR1)
        return connection

    start_worker = Pool._start_worker
    monkeypatch.setattr(Pool, "_start_worker", start_and_signal)
    signal.signal(signal.SIGUSR1, print if handled else signal.SIG_DFL)
    try:
        status = run_sweep(settings(), {"noise.sigma": [0.1]}, output=False).status
    except Interrupted:
        status = "raised"
    assert status == ("complete" if handled else "raised")


def test_json_goes_to_stdout_while_a_bar_is_on_the_terminal():
    config = write_config(
        time={"end": 1e6}, solver={"pde": {"method": "semi-implicit", "dt": 1e-4}}
    )
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    with start("solve-pde", config, "--json", stderr=terminal, env=environment) as process:
        os.close(terminal)
        shown = b""
        while b"%" not in shown:
            shown += os.read(screen, 1000)
        process.terminate()
        printed = process.stdout.read()
    os.close(screen)
    assert process.returncode == 75 and json.loads(printed)["status"] == "interrupted"
