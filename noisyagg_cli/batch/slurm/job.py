"""The body of a job: it runs the points that it owes, and decides whether to be requeued.

At the time limit it is requeued only if this attempt got somewhere. If not, the point in hand can
never finish and fails, so every job comes to an end.
"""

import os
import signal
import sys
from pathlib import Path
from typing import NoReturn

from noisyagg_cli.batch.plan import Task
from noisyagg_cli.batch.pool import Pool, blocked_signals
from noisyagg_cli.batch.slurm import client, logs
from noisyagg_cli.batch.slurm.attempt import Attempt
from noisyagg_cli.batch.slurm.ledger import pickle_name
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.running.control import Control, caught_signals
from noisyagg_cli.threads import available_cores, keep_blas_serial

_WARNING_SIGNAL = signal.SIGUSR2  # the one that submitit asks Slurm for
_TOO_SLOW = "In a whole job it neither finished nor advanced a checkpoint. Raise sweep.slurm.time."


def run_job(tasks: list[Task], checkpoint_every: float) -> NoReturn:
    """submitit's handlers would stop a run in mid-step, so ours replace them."""
    keep_blas_serial()  # for the worker, whatever of the environment has reached the node
    signal.signal(signal.SIGCONT, signal.SIG_DFL)  # submitit would warn of each
    job, folder = _own_id(), Path(os.environ["SUBMITIT_FOLDER"])
    see_log = f"See {logs.log_path(folder, job)}."
    with caught_signals() as caught:
        logs.write(logs.WORK_BEGINS)
        attempt = Attempt(tasks)
        control = Control(checkpoint_every=checkpoint_every, should_stop=lambda: bool(caught))
        with Pool(1, available_cores(), control, f"{logs.MORE_MEMORY} {see_log}") as pool:
            for task, standing in pool.run(attempt.orders()):
                attempt.record(task, standing)
        with blocked_signals():  # Slurm's next signals are not to end squeue or scontrol
            _conclude(attempt, job, caught, see_log)
            if not attempt.owed:
                (folder / pickle_name(job)).unlink(missing_ok=True)
    sys.exit(0)  # had we returned, submitit would leave a pickle of the result


def _conclude(attempt: Attempt, job: str, caught: list[int], see_log: str) -> None:
    status = client.job_status(job) if attempt.owed else None
    if status and status.preempted:
        # Before 24.05, Slurm does not requeue a job that ends within its GraceTime.
        goes_on = status.state == "RUNNING"
    else:
        goes_on = _is_out_of_time(status, caught)
        if goes_on and attempt.owed and not attempt.progressed:
            attempt.fail(attempt.owed[0], f"{_TOO_SLOW} {see_log}")
            goes_on = attempt.progressed
    logs.write(logs.WORK_ENDS)
    if goes_on and attempt.owed:
        logs.write(f"Requeueing job {job}.")
        try:
            client.requeue(job)
        except ComputationError as error:
            logs.write(str(error))
            status = client.job_status(job)
            if status is None or status.state == "RUNNING":
                remedy = f"Run the sweep again, and it goes on. {see_log}"
                attempt.fail(attempt.owed[0], f"Its job was not requeued: {error} {remedy}")


def _is_out_of_time(status: client.JobStatus | None, caught: list[int]) -> bool:
    """Any other stop is a cancellation, or a requeue that Slurm has already made."""
    if status is None:
        return _WARNING_SIGNAL in caught and signal.SIGTERM not in caught
    if status.state == "RUNNING":
        return _WARNING_SIGNAL in caught
    return status.reason == "TimeLimit"


def _own_id() -> str:
    if "SLURM_ARRAY_TASK_ID" in os.environ:  # the last task's own id means the whole array
        return "{SLURM_ARRAY_JOB_ID}_{SLURM_ARRAY_TASK_ID}".format(**os.environ)
    return os.environ["SLURM_JOB_ID"]
