"""Sweeps on the private Slurm of with-slurm.sh, whose arrays hold at most three jobs."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import write_config

from noisyagg_cli import open_result

pytestmark = pytest.mark.slurm


@pytest.fixture(autouse=True)
def _only_on_the_private_cluster():
    assert "ClusterName=private" in Path(os.environ["SLURM_CONF"]).read_text()


def slurm(*command):
    return subprocess.check_output(command, text=True)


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


def test_a_refused_submission_is_explained(cli):
    config = write_config(sweep={"over": {"noise.sigma": [0.1]}, "slurm": {"partition": "absent"}})
    assert "partition" in cli("sweep", config, "--executor", "slurm", expect=1).err


def test_a_job_is_requeued_at_its_time_limit(cli):
    """Slurm warns within 30 s of a one-minute job's start, and these points take longer."""
    solver = {"pde": {"method": "semi-implicit", "dt": 1e-3}}
    arguments = (
        "solve-pde",
        write_config(solver=solver, time={"end": 30, "save_at": []}),
        "--json",
    )
    end = round(30 * 70 / cli(*arguments).json["wall_time"])
    sweep = {"over": {"noise.sigma": [0.1, 0.2]}, "slurm": {"time": 1, "warning": 30}}
    config = write_config(solver=solver, time={"end": end, "save_at": []}, sweep=sweep)
    assert cli("sweep", config, "--executor", "slurm", "--wait", "--json").json["complete"] == 2
    logs = [log.read_text() for log in Path("results/small/sweep/slurm").glob("*.out")]
    assert len(logs) == 2
    assert all("interrupted" in log and "Requeueing" in log for log in logs)
    assert open_result("results/small/sweep.h5")["steps"].tolist() == [1000 * end] * 2
