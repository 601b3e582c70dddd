"""Sweeps on the private Slurm of with-slurm.sh, whose arrays hold at most three jobs."""

import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import write_config

from noisyagg_cli import open_result

pytestmark = pytest.mark.slurm

FOLDER = Path("results/small/sweep")
SUBMIT = ("--executor", "slurm", "--json")
PATIENCE_SECONDS = 150


@pytest.fixture(autouse=True)
def _only_on_the_private_cluster():
    assert "ClusterName=private" in Path(os.environ["SLURM_CONF"]).read_text()
    yield
    slurm("scancel", "--user=root")
    until(lambda: not queue())


def slurm(*command):
    return subprocess.check_output(command, text=True)


def queue(field="%i"):
    return slurm("squeue", "--noheader", "--all", "--array", f"--format={field}").split()


def until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, logs()
        time.sleep(0.1)


def logs():
    return "".join(log.read_text() for log in FOLDER.glob("slurm/*.out"))


def at_work():
    return any(FOLDER.glob("*/.*.h5.claim"))


def endless(**options):
    solver = {"pde": {"method": "semi-implicit", "dt": 1e-3}}
    sweep = {"over": {"noise.sigma": [0.1]}, "slurm": options}
    return write_config(solver=solver, time={"end": 1e5, "save_at": []}, sweep=sweep)


def time_reached():
    (checkpoint,) = FOLDER.glob("*/pde.h5")
    return open_result(checkpoint).summary["end_time"]


def test_arrays_are_split_and_not_resubmitted(cli):
    options = {"hold": True, "comment": "a b; touch hacked $(touch hacked)"}
    over = {"noise.sigma": {"from": 0.1, "to": 0.2, "count": 5}}
    config = write_config(
        sweep={"over": over, "slurm": {"partition": "main", "memory": "1G", "options": options}}
    )
    submit = ("sweep", config, "--executor", "slurm", "-o", "my results", "--json")
    assert cli(*submit).json["queued"] == 5
    assert cli(*submit).json["queued"] == 5
    jobs = slurm("squeue", "--noheader", "--array", "--format=%F %k").splitlines()
    assert len(jobs) == 5
    assert len(set(jobs)) == 2
    assert jobs[0].endswith(options["comment"])

    slurm("scontrol", "release", ",".join({job.split()[0] for job in jobs}))
    summary = cli(*submit, "--wait").json
    assert (summary["complete"], summary["started"]) == (5, 0)
    cli("sweep", config)
    here, there = open_result("results/small/sweep.h5"), open_result("my results/sweep.h5")
    assert np.array_equal(here["energy"], there["energy"])
    assert not Path("hacked").exists()
    assert {path.suffix for path in Path("my results/sweep/slurm").iterdir()} == {
        ".json",
        ".out",
        ".sh",
    }


def test_a_refused_submission_is_explained(cli):
    config = write_config(sweep={"over": {"noise.sigma": [0.1]}, "slurm": {"partition": "absent"}})
    assert "partition" in cli("sweep", config, "--executor", "slurm", expect=1).err


def test_jobs_are_seen_whatever_squeue_is_told(cli, monkeypatch):
    config = endless(partition="hidden", options={"hold": True})
    with monkeypatch.context() as patch:
        patch.setenv("SQUEUE_PARTITION", "main")
        assert [cli("sweep", config, *SUBMIT).json["queued"] for _ in range(2)] == [1, 1]
    assert len(queue()) == 1


@pytest.mark.parametrize("outer", ["--ntasks=2", "--ntasks=4 --overcommit", "--array=2"])
def test_jobs_that_a_job_submits_run(cli, outer):
    config = write_config(sweep={"over": {"noise.sigma": [0.1]}})
    command = shlex.join([sys.executable, "-m", "noisyagg_cli", "sweep", config, *SUBMIT])
    slurm("sbatch", *outer.split(), f"--wrap={command}")
    until(lambda: not queue())
    assert cli("sweep", config, "--collect", "--json").json["complete"] == 1
    assert logs().count("noise.sigma=0.1: ") == 1


@pytest.mark.parametrize("options", [{}, {"export": "PYTHONPATH", "ntasks": "2"}])
def test_one_process_runs_whatever_is_exported(cli, monkeypatch, options):
    monkeypatch.setenv("SBATCH_EXPORT", "PATH")
    config = write_config(sweep={"over": {"noise.sigma": [0.1]}, "slurm": {"options": options}})
    assert cli("sweep", config, *SUBMIT, "--wait").json["complete"] == 1
    assert logs().count("noise.sigma=0.1: ") == 1


def test_a_job_is_requeued_at_its_time_limit_but_not_when_cancelled(cli):
    config = endless(time=10, warning=90)
    cli("sweep", config, *SUBMIT)
    until(at_work)
    (job,) = queue()
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=2")  # Slurm warns at its next look
    until(lambda: queue("%T") == ["PENDING"])
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=10")
    first = time_reached()
    until(at_work)
    slurm("scancel", job)
    until(lambda: not queue())
    assert time_reached() > first > 0
    assert logs().count("Requeueing") == 1
    assert cli("sweep", config, "--status", "--json").json["interrupted"] == 1


def test_a_preempted_job_is_requeued_but_not_for_ever(cli):
    """`minimize` has no checkpoints, so it survives preemption but fails at a time limit."""
    sweep = {"command": "minimize", "over": {"noise.sigma": [0.08]}, "slurm": {"memory": "2G"}}
    config = write_config(dimension=2, points=1024, sweep=sweep)
    cli("sweep", config, *SUBMIT)
    until(at_work)
    (job,) = queue()
    slurm("sbatch", "--partition=urgent", "--cpus-per-task=2", "--wrap=true")
    until(lambda: not at_work())
    until(lambda: at_work() or not queue())
    assert queue() == [job]
    slurm("scancel", "--signal=USR2", job)
    until(lambda: not queue())
    assert "Raise sweep.slurm.time" in cli("sweep", config, "--collect", expect=1).err
    assert logs().count("Requeueing") == 1


def test_a_job_that_is_killed_for_memory_fails_its_point(cli, monkeypatch):
    """A point that is known not to fit is refused, so the job's Python is made to hold more."""
    Path("sitecustomize.py").write_text("held = b'x' * 400 * 2**20")
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()), os.pathsep)
    errors = cli("sweep", endless(memory="300M"), *SUBMIT, "--wait", expect=1).err
    assert "sweep.slurm.memory" in errors
    assert next(FOLDER.glob("slurm/*.out")).name in errors
