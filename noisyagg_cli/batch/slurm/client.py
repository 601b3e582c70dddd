"""Questions to Slurm. Only squeue and scontrol are asked, since sacct may be absent."""

import contextlib
import os
import re
import subprocess
from typing import NamedTuple

from noisyagg_cli.batch.pace import paced
from noisyagg_cli.batch.slurm.clusters import LOCAL
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.running.control import Control

_TIMEOUT_SECONDS = 120
_POLL_SECONDS = 0.25
_DEFAULT_ARRAY_LIMIT = 1000
# Without --all, the jobs of hidden partitions are left out.
_SQUEUE = ("squeue", "--noheader", "--all", "--array", "--states=all")


class JobStatus(NamedTuple):
    state: str
    preempted: bool
    reason: str


def job_states(users: set[int], cluster: str, control: Control) -> list[tuple[str, str]]:
    """The jobs of these users, each with its state. Slurm forgets one minutes after its end."""
    whose = f"--user={','.join(map(str, users))}"
    lines = _ask(control, *_SQUEUE, *_on(cluster), "--format=%i %T", whose)
    return re.findall(r"^(\d\S*) (\S+)", lines, re.MULTILINE)


def job_status(job: str) -> JobStatus | None:
    """For a job to ask about itself, on the cluster of its node. None if Slurm does not answer."""
    fields = "--Format=State:32,PreemptTime:64,Reason:64"
    try:
        state, preempted, *rest = _ask(Control(), *_SQUEUE, fields, f"--jobs={job}").split()
    except (ComputationError, ValueError):
        return None
    return JobStatus(state, preempted not in ("N/A", "None", "Unknown"), " ".join(rest))


def requeue(job: str) -> None:
    """For a job to requeue itself, on the cluster of its node."""
    _ask(Control(), "scontrol", "requeue", job)


def array_limit(clusters: list[str], control: Control) -> int:
    """The most jobs that each of the clusters allows in one array."""
    named = [cluster for cluster in clusters if cluster != "all"]  # scontrol asks one at a time
    config = "".join(
        _ask(control, "scontrol", *_on(cluster), "show", "config") for cluster in named or [LOCAL]
    )
    limits = re.findall(r"\b(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", config, re.IGNORECASE)
    return max(min(map(int, limits), default=_DEFAULT_ARRAY_LIMIT), 1)


def _on(cluster: str) -> list[str]:
    return [] if cluster == LOCAL else [f"--clusters={cluster}"]


def _ask(control: Control, *command: str) -> str:
    # These variables would filter the answer, or send the question to another cluster.
    hidden = ("SQUEUE_", "SLURM_CLUSTERS")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(hidden)}
    pipe = subprocess.PIPE
    try:
        process = subprocess.Popen(
            command, env=environment, stdout=pipe, stderr=pipe, text=True, errors="replace"
        )
    except OSError as error:
        raise ComputationError(f"{command[0]} failed: {error.strerror}.") from None
    polls = range(round(_TIMEOUT_SECONDS / _POLL_SECONDS))
    with process, contextlib.ExitStack() as leaving:
        leaving.callback(process.kill)
        for _ in paced(polls, "waiting for Slurm", Control(should_stop=control.should_stop)):
            with contextlib.suppress(subprocess.TimeoutExpired):
                answer, complaint = process.communicate(timeout=_POLL_SECONDS)
                if process.returncode == 0:
                    return answer
                reason = " ".join(complaint.split()) or f"exit {process.returncode}"
                raise ComputationError(f"{command[0]} failed: {reason.rstrip('.')}.")
    raise ComputationError(f"{command[0]} gave no answer in {_TIMEOUT_SECONDS} s.")
