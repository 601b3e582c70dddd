"""Hands points to Slurm: several to a job, and as many jobs to an array as the site allows."""

import contextlib
from dataclasses import replace
from typing import TYPE_CHECKING

from noisyagg_cli.batch import tickets
from noisyagg_cli.batch.pace import paced
from noisyagg_cli.batch.plan import Plan, Point, Task
from noisyagg_cli.batch.slurm import client, ledger
from noisyagg_cli.batch.slurm.clusters import chosen_clusters
from noisyagg_cli.batch.slurm.executor import executor_for
from noisyagg_cli.batch.slurm.job import run_job
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.running.control import Control

if TYPE_CHECKING:
    from submitit import SlurmExecutor


def submit(plan: Plan, points: list[Point], control: Control) -> None:
    """The caller holds the claim on submissions."""
    slurm, given = plan.section.slurm, ledger.read_ledger(plan)
    clusters = chosen_clusters(plan)  # while the environment is still the user's
    with executor_for(plan) as executor:
        # If we are killed below, an earlier job must not be taken to hold a new ticket.
        if again := given.keys() & {point.name for point in points}:
            given = {name: job for name, job in given.items() if name not in again}
            ledger.write_ledger(plan, given)
        per_array = _array_limit(slurm.array_limit, clusters, control) * slurm.points_per_job
        tasks: list[Task] = []
        try:
            for count, point in enumerate(paced(points, "submitting", control), 1):
                task = plan.task(point)
                tasks.append(replace(task, target=task.target.absolute()))
                tickets.issue(task.target, control.force)
                if len(tasks) == per_array or count == len(points):
                    given |= _submit_array(executor, plan, tasks, control)
                    tasks = []
                    ledger.write_ledger(plan, given)
        finally:
            for task in tasks:
                with contextlib.suppress(OSError):
                    tickets.discard(task.target)
                    task.target.parent.rmdir()  # if the ticket was all that it held


def _array_limit(own: int | None, clusters: list[str], control: Control) -> int:
    try:
        site = client.array_limit(clusters, control)
    except ComputationError as error:
        if own is None:
            raise ComputationError(f"{error} If that lasts, set sweep.slurm.array_limit.") from None
        return own
    return min(site, own or site)


def _submit_array(
    executor: "SlurmExecutor", plan: Plan, tasks: list[Task], control: Control
) -> dict[str, str]:
    """Returns the job of each point."""
    each = plan.section.slurm.points_per_job
    bundles = [tasks[first : first + each] for first in range(0, len(tasks), each)]
    try:
        jobs = executor.map_array(run_job, bundles, [control.checkpoint_every] * len(bundles))
    except RuntimeError as error:
        for path in ledger.scraps(plan):
            if not path.name.endswith(ledger.pickle_name("")):
                path.unlink(missing_ok=True)
        raise ComputationError(f"sbatch refused the jobs: {error}") from None
    number = jobs[0].job_id.partition("_")[0]
    control.reporter.note(f"Submitted {len(tasks)} points as job {number}.")
    pairs = zip(jobs, bundles, strict=True)
    return {task.name: job.job_id for job, bundle in pairs for task in bundle}
