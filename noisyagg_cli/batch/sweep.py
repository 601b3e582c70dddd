"""What `sweep` does with a plan: find what is missing, and run or submit it."""

from dataclasses import dataclass

from noisyagg_cli.batch import slurm
from noisyagg_cli.batch.plan import Plan, Point
from noisyagg_cli.batch.points import Standing
from noisyagg_cli.batch.pool import Order, Pool, affordable_workers
from noisyagg_cli.batch.survey import Survey
from noisyagg_cli.experiments import resources
from noisyagg_cli.experiments.control import Control
from noisyagg_cli.storage.claim import Claim
from noisyagg_cli.threads import available_cores


@dataclass(frozen=True)
class Shard:
    """Share `index` of `count`, numbered from 1."""

    index: int = 1
    count: int = 1


class Sweep:
    """One share of a plan. On leaving it as a context, what it has read is kept for next time."""

    def __init__(self, plan: Plan, shard: Shard, control: Control) -> None:
        self.plan, self.shard, self.control = plan, shard, control
        self.share = plan.distinct[shard.index - 1 :: shard.count]
        self._survey = Survey(plan, control)

    def __enter__(self) -> "Sweep":
        self.plan.remember()
        return self

    def __exit__(self, *_: object) -> None:
        self.plan.remember()
        if self.shard.count == 1:  # shares run side by side, and would overwrite each other's
            self._survey.remember()

    def standings(self, points: list[Point]) -> list[Standing]:
        return self._survey.of(points, slurm.queued_points(self.plan))

    def outstanding(self) -> list[Point]:
        """The points that are neither done nor queued. Failed ones are tried again.

        So are those that look as if they were running: their claim decides, and outlasts a dead
        owner.
        """
        queued = slurm.queued_points(self.plan)
        free = [point for point in self.share if point.name not in queued]
        if self.control.force:
            return free
        pairs = zip(free, self._survey.of(free, queued), strict=True)
        return [point for point, standing in pairs if standing.state != "complete"]

    def run_here(self, jobs: int | None, threads: int | None) -> int:
        """Returns how many points were started."""
        plan, points = self.plan, self.outstanding()
        if not points:
            return 0
        # Finds an unwritable folder before any work, and stops a twin of this very share.
        with Claim(plan.folder / f"share-{self.shard.index}-of-{self.shard.count}"):
            self._require_disk(points)
            cores = available_cores()
            fitting = max(int(resources.available_memory() // plan.memory), 1)
            wanted = min(jobs or cores, max(cores // (threads or 1), 1), fitting, len(points))
            workers = affordable_workers(wanted)
            self.control.reporter.note(
                f"Running {len(points)} of {len(plan.points)} points in {workers} processes."
            )
            return self._run(points, workers, min(threads or cores, cores // workers))

    def _run(self, points: list[Point], workers: int, threads: int) -> int:
        control, started = self.control, 0
        orders = (Order(self.plan.task(point), control.force) for point in points)
        control.reporter.progress("sweep", 0.0)
        with Pool(workers, threads, control, "Try fewer --jobs.") as pool:
            for started, (task, standing) in enumerate(pool.run(orders), 1):
                self._survey.learn(task.name, standing)
                control.reporter.progress("sweep", started / len(points))
        return started

    def run_on_slurm(self) -> int:
        """Returns how many points were submitted."""
        with Claim(self.plan.folder / "submission"):
            if points := self.outstanding():
                self._require_disk(points)
                slurm.submit(self.plan, list(map(self.plan.task, points)), self.control)
        return len(points)

    def _require_disk(self, points: list[Point]) -> None:
        plan = self.plan
        share = len(points) / len(plan.points)
        resources.require_disk(plan.config.document.name, share * plan.disk / 2, plan.table)
