"""Runs that are stopped, killed and starved, in real processes where it matters."""

import errno
import fcntl
import json
import os
import random
import resource
import signal
import socket
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_bits, finish, run_for, start, write_config

from noisyagg_cli import open_result
from noisyagg_cli.storage import lock

LONG = {
    "solve-pde": {"sigma": 0.06, "points": 128, "time": {"end": 150, "save_every": 0.5}},
    "simulate-sde": {
        "solver": {"sde": {"particles": 9000, "realizations": 2, "seed": 5, "trajectories": 3}},
        "time": {"end": 12, "save_every": 0.1},
    },
}


def wait_until(condition, process, pause=0.002):
    deadline = time.monotonic() + 60
    while not condition() and process.poll() is None:
        assert time.monotonic() < deadline
        time.sleep(pause)


def stamp(path):
    return path.stat().st_mtime_ns if path.exists() else None


@pytest.mark.parametrize(
    ("command", "more"),
    [*((command, {}) for command in LONG), ("solve-pde", {"points": "auto", "sigma": 0.015})],
)
@pytest.mark.slow
def test_kills_at_random_moments(cli, command, more):
    config = write_config(**LONG[command] | more)
    target, rng = Path("out/run.h5"), random.Random(command)
    cli(command, config, "-o", "whole.h5")
    signals = [signal.SIGKILL] * 4 + [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2]
    rng.shuffle(signals)
    # With `points: auto` a run may go back in time, to repeat an interval.
    reached, progress = 0, "steps" if more else "end_time"
    for number in signals:
        before = stamp(target)
        # It checkpoints at every step, so most kills land in the middle of a write.
        process = start(command, config, "-o", target, "--checkpoint-every", 0)
        wait_until(lambda before=before: stamp(target) != before, process)
        time.sleep(rng.uniform(0, 0.08))
        process.send_signal(number)
        assert finish(process)[0] == (-number if number == signal.SIGKILL else 75)
        partial = open_result(target)
        assert partial.status == "interrupted"
        assert partial.summary[progress] > reached
        reached = partial.summary[progress]
    assert cli(command, config, "-o", target, "--json").json["action"] == "resumed"
    assert_same_bits(target, "whole.h5")
    assert [path.name for path in target.parent.iterdir()] == ["run.h5"]


def test_a_run_that_is_stopped_again_and_again_keeps_its_bits():
    config, stops = write_config(boundary="no-flux", time={"end": 0.4, "save_every": 0.1}), 0
    run_for(None, "solve-pde", config, "whole.h5", checkpoint_every=1e9)
    while run_for(3, "solve-pde", config, "pieces.h5", checkpoint_every=1e9).status != "complete":
        stops += 1
    assert stops > 2
    assert_same_bits("pieces.h5", "whole.h5")


@pytest.mark.parametrize("command", LONG)
def test_raising_the_end_extends_a_run(cli, command):
    config, longer = write_config(), ("--set", "time.end=2")
    cli(command, config, *longer, "-o", "whole.h5")
    cli(command, config, "-o", "out/grown.h5")
    short = Path("out/grown.h5").read_bytes()
    cli(command, config, *longer, "-o", "out/grown.h5", "--max-walltime", 0, expect=75)
    assert Path("out/grown.h5").read_bytes() == short
    assert open_result("out/grown.unfinished.h5").summary["end_time"] > 1
    assert "unfinished" in cli("info", "out/grown.h5").err
    cli(command, config, *longer, "-o", "out/grown.h5")
    assert_same_bits("out/grown.h5", "whole.h5")
    assert [path.name for path in Path("out").iterdir()] == ["grown.h5"]


def test_other_settings_do_not_destroy_a_checkpoint(cli):
    config = write_config()
    cli("solve-pde", config, "-o", "run.h5", "--max-walltime", 0, expect=75)
    assert "run.1.h5" in cli("solve-pde", config, "-o", "run.h5", "--set", "noise.sigma=0.2").err
    assert np.isfinite(open_result("run.1.h5")["density"]).all()


def test_a_full_disk_loses_nothing(cli):
    config, longer = write_config(points=512), ("--set", "time.end=20")
    cli("solve-pde", config, *longer, "-o", "whole.h5")
    cli("solve-pde", config, "-o", "run.h5")
    finished = Path("run.h5").read_bytes()

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000))

    arguments = ("solve-pde", config, *longer, "-o", "run.h5")
    code, errors = finish(
        start(*arguments, "--checkpoint-every", 0.002, preexec_fn=limit_file_size)
    )
    assert code == 1
    assert "Cannot write" in errors
    assert Path("run.h5").read_bytes() == finished
    assert cli(*arguments, "--json").json["action"] == "resumed"
    assert_same_bits("run.h5", "whole.h5")


def test_the_second_writer_is_told(cli):
    config = write_config(
        time={"end": 1e4, "save_at": []}, solver={"pde": {"method": "semi-implicit"}}
    )
    first = start("solve-pde", config, "-o", "run.h5", "--checkpoint-every", 0.1)
    try:
        wait_until(Path("run.h5").exists, first, pause=0.05)
        assert f"process {first.pid}" in cli("solve-pde", config, "-o", "run.h5", expect=1).err
    finally:
        first.kill()
        finish(first)
    assert (
        "Resuming" in cli("solve-pde", config, "-o", "run.h5", "--max-walltime", 0, expect=75).err
    )


def test_claims_without_file_locks(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.02)
    target = Path("run.h5")
    with lock.OutputLock(target), pytest.raises(lock.OutputLocked), lock.OutputLock(target):
        pass

    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0.2)
    for dead in ({"host": socket.gethostname(), "pid": 2**30}, {"host": "another-node", "pid": 1}):
        lock.lock_path(target).write_text(json.dumps(dead))
        with lock.OutputLock(target) as mine:
            mine.verify()
        assert not lock.lock_path(target).exists()


def test_a_stopped_forced_run_goes_on(cli):
    arguments = ("solve-pde", write_config(), "-o", "out/run.h5")
    cli(*arguments)
    cli(*arguments, "--force", "--max-walltime", 0, expect=75)
    assert cli(*arguments, "--json").json["action"] == "resumed"
    assert [path.name for path in Path("out").iterdir()] == ["run.h5"]


@pytest.mark.parametrize("command", LONG)
def test_raising_the_end_of_an_unfinished_run_with_default_times(cli, command):
    arguments = (command, write_config(time={"end": 1}), "--json")
    for _ in range(5):
        cli(*arguments, "--max-walltime", 0, expect=75)
    summary = cli(*arguments, "--set", "time.end=2").json
    assert summary["action"] == "resumed"
    assert "other saved times" in summary["notes"][-1]
    result = open_result(summary["output"])
    assert result["time"].tolist() == [i / 32 for i in range(65)]
    assert np.allclose(result["density"].mean(axis=1), 0.5)
