"""Job arrays through submitit. Only squeue and scontrol are asked, since sacct may be absent."""

import json
import logging
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from noisyagg_cli.batch.plan import Plan, Task
from noisyagg_cli.batch.points import forget_failure, run_point
from noisyagg_cli.errors import ComputationError, InputError
from noisyagg_cli.experiments.control import Control, caught_signals
from noisyagg_cli.storage.atomic import write_text

_POLL_SECONDS = (1, 30)


def _ledger_path(plan: Plan) -> Path:
    return plan.folder / "slurm" / "jobs.json"


def _ledger(plan: Plan) -> dict[str, str]:
    """The last job that was given each point."""
    try:
        return dict(json.loads(_ledger_path(plan).read_text()))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"{_ledger_path(plan)}: is damaged. Remove it once no job is queued."
        ) from None


def _ask(*command: str) -> str:
    try:
        return subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=120
        ).stdout
    except (OSError, subprocess.SubprocessError) as error:
        reason = getattr(error, "stderr", None) or error
        raise ComputationError(f"{command[0]} failed: {str(reason).strip()}") from None


def queued_points(plan: Plan) -> set[str]:
    """The names of the points whose jobs are waiting or running."""
    ledger = _ledger(plan)
    if not ledger or not shutil.which("squeue"):
        return set()
    alive = set(
        _ask("squeue", "--noheader", "--array", "--format=%i", f"--user={os.getuid()}").split()
    )
    return {name for name, job in ledger.items() if job in alive}


def wait_for_jobs(plan: Plan, control: Control) -> None:
    names, pause, failures = {point.name for point in plan.points}, float(_POLL_SECONDS[0]), 0
    while True:
        try:
            left, failures = len(queued_points(plan) & names), 0
            if not left:
                return
            control.reporter.progress("sweep", 1 - left / len(names))
        except ComputationError:  # a busy controller times out now and then
            failures += 1
            if failures > 5:
                raise
        wake, pause = time.monotonic() + pause, min(1.1 * pause, _POLL_SECONDS[1])
        while time.monotonic() < wake:
            if control.should_stop():
                return
            time.sleep(0.1)


def submit(plan: Plan, tasks: list[Task], control: Control) -> None:
    slurm = plan.section.slurm
    executor = _executor(plan)
    tasks = [replace(task, target=task.target.absolute()) for task in tasks]
    bundles = [
        tasks[i : i + slurm.points_per_job] for i in range(0, len(tasks), slurm.points_per_job)
    ]
    limit, ledger = slurm.array_limit or _site_array_limit(), _ledger(plan)
    for task in tasks:
        forget_failure(task.target)
    for first in range(0, len(bundles), limit):
        array = bundles[first : first + limit]
        # A requeued job must not start over, so with --force only its first attempt is forced.
        options = [(control.force, control.checkpoint_every)] * len(array)
        try:
            jobs = executor.map_array(run_bundle, array, options)
        except RuntimeError as error:
            raise ComputationError(f"sbatch refused the jobs: {error}") from None
        ledger |= {
            task.name: job.job_id
            for job, bundle in zip(jobs, array, strict=True)
            for task in bundle
        }
        write_text(_ledger_path(plan), json.dumps(ledger))
        count = sum(map(len, array))
        control.reporter.note(
            f"Submitted {count} points as job {jobs[0].job_id.partition('_')[0]}."
        )


def _executor(plan: Plan) -> Any:
    try:
        import submitit
    except ImportError:
        raise InputError(
            "--executor slurm needs submitit: install noisyagg's `cluster` extra."
        ) from None
    if not shutil.which("sbatch") or not shutil.which("srun"):
        raise InputError(
            "--executor slurm needs sbatch and srun on the PATH. Run it on a login node."
        )
    logs = _ledger_path(plan).parent.absolute()
    if re.search(r"[%\n\\'\"]", str(logs)):
        raise InputError(
            f"{logs}: Slurm cannot log to a path with % \\ or quotes. Choose another with -o."
        )
    logging.getLogger("submitit").setLevel(logging.ERROR)
    slurm = plan.section.slurm
    executor = submitit.SlurmExecutor(logs)
    parameters = {
        "job_name": re.sub(r"[^\w.-]", "_", plan.config.name, flags=re.ASCII),
        "partition": slurm.partition,
        "account": slurm.account,
        "time": slurm.time,
        "mem": slurm.memory,
        "cpus_per_task": slurm.cpus,
        "array_parallelism": slurm.max_running or len(plan.points),
        "signal_delay_s": min(slurm.warning, 30 * slurm.time),
        "wckey": None,  # some sites reject submitit's default
        "stderr_to_stdout": True,
        "additional_parameters": {"requeue": True, **slurm.options},
    }
    executor.update_parameters(**parameters)
    return executor


def _site_array_limit() -> int:
    match = re.search(r"MaxArraySize\s*=\s*(\d+)", _ask("scontrol", "show", "config"))
    return max(int(match[1]), 1) if match else 1000


def run_bundle(tasks: list[Task], options: tuple[bool, float]) -> None:
    """The body of a job. submitit's handlers would checkpoint in mid-step, so ours replace them."""
    force = options[0] and not int(os.environ.get("SLURM_RESTART_COUNT", 0))
    with caught_signals() as caught:
        control, unfinished = Control(force, options[1], lambda: bool(caught)), False
        for task in tasks:
            state = run_point(task, control).state
            unfinished |= state in ("interrupted", "missing")
            print(f"{task.label}: {state}", file=sys.stderr, flush=True)
        # SIGUSR2 warns of the time limit. SIGTERM is a cancellation, or Slurm's own requeue.
        if unfinished and signal.SIGTERM not in caught:
            job = os.environ["SLURM_JOB_ID"]
            if "SLURM_ARRAY_TASK_ID" in os.environ:  # the last task's own id means the whole array
                job = "{SLURM_ARRAY_JOB_ID}_{SLURM_ARRAY_TASK_ID}".format(**os.environ)
            print(f"Requeueing job {job}.", file=sys.stderr, flush=True)
            _ask("scontrol", "requeue", job)
