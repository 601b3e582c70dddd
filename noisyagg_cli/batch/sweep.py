"""What `sweep` does with a plan: find what is missing, run or submit it, and gather."""

from dataclasses import dataclass

from noisyagg_cli.batch import slurm
from noisyagg_cli.batch.plan import Plan, Task
from noisyagg_cli.batch.points import Standing, standing
from noisyagg_cli.batch.pool import Order, Pool, affordable_workers
from noisyagg_cli.experiments import resources
from noisyagg_cli.experiments.control import Control
from noisyagg_cli.storage.claim import Claim
from noisyagg_cli.threads import available_cores


@dataclass(frozen=True)
class Shard:
    """Share `index` of `count`, numbered from 1."""

    index: int = 1
    count: int = 1

    def of(self, tasks: list[Task]) -> list[Task]:
        return tasks[self.index - 1 :: self.count]


def survey(
    plan: Plan, tasks: list[Task], just_run: dict[str, Standing] | None = None
) -> list[Standing]:
    """Read from the points' files, unless they have `just_run` to an end."""
    queued = slurm.queued_points(plan)
    ended = {name: s for name, s in (just_run or {}).items() if s.state in ("complete", "failed")}
    return [ended.get(task.name) or standing(task, task.name in queued) for task in tasks]


def outstanding(plan: Plan, shard: Shard, force: bool) -> list[Task]:
    """The points that are neither done nor queued. Failed ones are tried again.

    So are those that look as if they were running: their claim decides, and outlasts a dead owner.
    """
    queued = slurm.queued_points(plan)
    tasks = (task for task in shard.of(plan.tasks) if task.name not in queued)
    return [task for task in tasks if force or standing(task).state != "complete"]


def _require_disk(plan: Plan, tasks: list[Task]) -> None:
    share = len(tasks) / len(plan.points)
    resources.require_disk(plan.config.document.name, share * plan.disk / 2, plan.table)


def run_here(
    plan: Plan, shard: Shard, jobs: int | None, threads: int | None, control: Control
) -> dict[str, Standing]:
    """Returns how each point that was started is left."""
    tasks = outstanding(plan, shard, control.force)
    if not tasks:
        return {}
    # Finds an unwritable folder before any work, and stops a twin of this very share.
    with Claim(plan.folder / f"share-{shard.index}-of-{shard.count}"):
        _require_disk(plan, tasks)
        cores = available_cores()
        fitting = max(int(resources.available_memory() // plan.memory), 1)
        workers = min(jobs or cores, max(cores // (threads or 1), 1), fitting, len(tasks))
        workers = affordable_workers(workers)
        each = min(threads or cores, cores // workers)
        control.reporter.note(
            f"Running {len(tasks)} of {len(plan.points)} points in {workers} processes."
        )
        return run_locally(tasks, workers, each, control)


def run_locally(
    tasks: list[Task], workers: int, threads: int, control: Control
) -> dict[str, Standing]:
    """How each point that was reached is left, by its name."""
    standings = {}
    control.reporter.progress("sweep", 0.0)
    with Pool(workers, threads, control, "Try fewer --jobs.") as pool:
        for task, left in pool.run(Order(task, control.force) for task in tasks):
            standings[task.name] = left
            control.reporter.progress("sweep", len(standings) / len(tasks))
    return standings


def run_on_slurm(plan: Plan, shard: Shard, control: Control) -> int:
    """Returns how many points were submitted."""
    with Claim(plan.folder / "submission"):
        tasks = outstanding(plan, shard, control.force)
        if tasks:
            _require_disk(plan, tasks)
            slurm.submit(plan, tasks, control)
    return len(tasks)
