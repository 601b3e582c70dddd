"""What `sweep` does with a plan: find what is missing, and run or submit it."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from noisyagg_cli.batch import tickets
from noisyagg_cli.batch.plan import Plan, Point
from noisyagg_cli.batch.points import Standing
from noisyagg_cli.batch.pool import Order, Pool, affordable_workers
from noisyagg_cli.batch.slurm.jobs import Jobs
from noisyagg_cli.batch.slurm.ledger import slurm_folder
from noisyagg_cli.batch.slurm.submit import submit
from noisyagg_cli.batch.survey import Survey
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.running import resources
from noisyagg_cli.running.control import Control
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
        self._pool_stopped = False

    def __enter__(self) -> "Sweep":
        self.plan.remember()
        return self

    def __exit__(self, *_: object) -> None:
        self.plan.remember()
        if self.shard.count == 1:  # shares run side by side, and would overwrite each other's
            self._survey.remember()

    @property
    def stopped(self) -> bool:
        """Whether a stop was asked for, here or by a signal to one of the workers."""
        return self._pool_stopped or self.control.should_stop()

    def look_at_jobs(self, required: bool = False) -> Jobs:
        """Unless Slurm's answer is `required`, we can do without it."""
        jobs = Jobs.look(self.plan, self.control)
        if jobs.trouble and required:
            raise ComputationError(f"{jobs.trouble} Nothing was started; try again later.")
        if jobs.trouble:
            self.control.reporter.warn(
                f"{jobs.trouble} Unfinished points that were submitted count as queued."
            )
        return jobs

    def standings(self, points: list[Point], jobs: Jobs) -> list[Standing]:
        return self._survey.of(points, jobs)

    def outstanding(self, jobs: Jobs) -> list[Point]:
        """The points that are neither done nor queued.

        Failed ones are tried again, but last, in case they take their job down with them. So are
        those that look as if they were running: their claim decides, and outlasts a dead owner.
        """
        free = [point for point in self.share if not jobs.holds(point.name)]
        if self.control.force:
            return free
        pairs = zip(free, self._survey.of(free, jobs), strict=True)
        last_if_failed = sorted(pairs, key=lambda pair: pair[1].state == "failed")
        return [point for point, standing in last_if_failed if standing.state != "complete"]

    def run_here(self, jobs: int | None, threads: int | None) -> int:
        """Returns how many points were started."""
        plan, points = self.plan, self.outstanding(self.look_at_jobs(self.control.force))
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
        control.reporter.progress("sweep", 0.0)
        with Pool(workers, threads, control, "Try fewer --jobs.") as pool:
            for started, (task, standing) in enumerate(pool.run(self._orders(points)), 1):
                self._survey.learn(task.name, standing)
                control.reporter.progress("sweep", started / len(points))
            self._pool_stopped = pool.stopped
        return started

    def _orders(self, points: list[Point]) -> Iterator[Order]:
        for point in points:
            with contextlib.suppress(OSError):  # the run will say what is wrong with the folder
                tickets.discard(self.plan.target(point))
            yield Order(self.plan.task(point), self.control.force)

    def run_on_slurm(self) -> list[Point]:
        """Returns the points that were submitted."""
        with self._claim_on_submissions():
            jobs = self.look_at_jobs(required=True)
            jobs.tidy()
            if points := self.outstanding(jobs):
                self._require_disk(points)
                submit(self.plan, points, self.control)
        return points

    def unreached(self, points: list[Point]) -> bool:
        """Whether any of the submitted points was left by a job that never got to it."""
        found = (tickets.read(self.plan.target(point)) for point in points)
        return any(ticket and not ticket.reached for ticket in found)

    def tidy_jobs(self, finished: bool) -> None:
        """Left for another time if a submission is under way, or the folder is read-only."""
        if slurm_folder(self.plan).is_dir():
            with contextlib.suppress(ComputationError, OSError), self._claim_on_submissions():
                Jobs.look(self.plan, self.control).tidy(finished)

    def _claim_on_submissions(self) -> Claim:
        return Claim(self.plan.folder / "submission")

    def _require_disk(self, points: list[Point]) -> None:
        plan = self.plan
        share = len(points) / len(plan.points)
        resources.require_disk(plan.config.document.name, share * plan.disk / 2, plan.table)
