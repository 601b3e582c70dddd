"""Jobs that are sent to another of a site's clusters, with mock commands."""

from pathlib import Path

import pytest
from helpers import write_config

from noisyagg_cli.batch.slurm import client

SUBMIT = ("--executor", "slurm", "--json")
PICKLES = ["1_0_submitted.pkl", "1_1_submitted.pkl"]


def sweep_with(**options):
    return write_config(sweep={"over": {"noise.sigma": [0.1, 0.2]}, "slurm": {"options": options}})


def pickles():
    return sorted(path.name for path in Path("results/small/sweep/slurm").glob("*.pkl"))


@pytest.mark.parametrize(
    ("options", "variables"),
    [
        ({"clusters": "other"}, {}),
        ({"clusters": "third,other"}, {}),
        ({"cluster": "other"}, {"SLURM_CLUSTERS": "third"}),
        ({}, {"SBATCH_CLUSTERS": "other"}),
        ({}, {"SLURM_CLUSTERS": "other"}),
    ],
)
def test_jobs_are_looked_for_where_they_were_sent(cli, slurm, monkeypatch, options, variables):
    other, third = slurm.cluster("other"), slurm.cluster("third")
    for unrelated in (slurm, third):
        unrelated.set(queue="1_0 COMPLETED\n")
    with monkeypatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        cli("sweep", sweep_with(**options), *SUBMIT)
    # By now neither the config nor the environment names the cluster.
    assert cli("sweep", sweep_with(), *SUBMIT).json["queued"] == 2
    assert cli("sweep", sweep_with(), "--collect", "--json", expect=75).json["queued"] == 2
    assert (list(other.queue), list(slurm.queue), pickles()) == (["1_0", "1_1"], ["1_0"], PICKLES)


def test_jobs_keep_their_files_until_their_own_cluster_says_that_they_ended(cli, slurm):
    other, config = slurm.cluster("other"), sweep_with(clusters="other")
    cli("sweep", config, *SUBMIT)
    slurm.set(queue="1_0 CANCELLED\n1_1 RUNNING\n")
    other.set(down="")
    assert "Unable to contact" in cli("sweep", config, "--collect", expect=75).err
    assert "Nothing was started" in cli("sweep", config, *SUBMIT, expect=1).json["message"]
    assert pickles() == PICKLES
    (other.state / "down").unlink()
    other.end("1_1", "CANCELLED")
    cli("sweep", config, "--collect", expect=75)
    assert pickles() == PICKLES[:1]


def test_arrays_keep_to_the_limit_of_their_cluster(cli, slurm):
    other = slurm.cluster("other")
    other.set(config="MaxArraySize = 1", largest_array=1)
    cli("sweep", sweep_with(clusters="other"), *SUBMIT)
    assert list(other.queue) == ["1", "2"]


def test_a_job_asks_the_cluster_of_its_node_whatever_it_inherited(slurm, monkeypatch):
    other = slurm.cluster("other")
    other.set(own_job="COMPLETED N/A None")
    monkeypatch.setenv("SLURM_CLUSTERS", "other")
    client.requeue("7")
    assert (client.job_status("7").state, slurm.requeued, other.requeued) == ("RUNNING", ["7"], [])


def test_points_that_another_login_node_has_queued_are_not_submitted_again(cli, slurm):
    for c in (0.3011942119122021, 0.30119421191220214):  # exp(-1.2) on two processors
        options = ("--set", f"potential.interaction.c={c!r}")
        assert cli("sweep", sweep_with(), *SUBMIT, *options).json["queued"] == 2
    assert list(slurm.queue) == ["1_0", "1_1"]
