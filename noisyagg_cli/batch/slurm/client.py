"""Questions to Slurm. Only squeue and scontrol are asked, since sacct may be absent."""

import contextlib
import os
import re
import subprocess
from typing import NamedTuple

from noisyagg_cli.batch.pace import paced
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


def job_states(users: set[int], control: Control) -> dict[str, str]:
    """The state of each job of these users. Slurm forgets a job some minutes after its end."""
    lines = _ask(control, *_SQUEUE, "--format=%i %T", f"--user={','.join(map(str, users))}")
    return dict(re.findall(r"^(\d\S*) (\S+)", lines, re.MULTILINE))


def job_status(job: str) -> JobStatus | None:
    """None if Slurm does not answer."""
    fields = "--Format=State:32,PreemptTime:64,Reason:64"
    try:
        state, preempted, *rest = _ask(Control(), *_SQUEUE, fields, f"--jobs={job}").split()
    except (ComputationError, ValueError):
        return None
    return JobStatus(state, preempted not in ("N/A", "None", "Unknown"), " ".join(rest))


def requeue(job: str) -> None:
    _ask(Control(), "scontrol", "requeue", job)


def array_limit(control: Control) -> int:
    """The most jobs that the site allows in one array."""
    config = _ask(control, "scontrol", "show", "config")
    limits = re.findall(r"\b(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", config, re.IGNORECASE)
    return max(min(map(int, limits), default=_DEFAULT_ARRAY_LIMIT), 1)


def _ask(control: Control, *command: str) -> str:
    # These variables would filter the answer.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("SQUEUE_")}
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
