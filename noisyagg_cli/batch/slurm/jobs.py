"""What has become of the jobs of a sweep."""

import contextlib
import shutil
import time
from collections.abc import Iterable
from dataclasses import dataclass, field

from noisyagg_cli.batch import tickets
from noisyagg_cli.batch.plan import Plan, Point
from noisyagg_cli.batch.slurm import client, ledger
from noisyagg_cli.batch.slurm.clusters import clusters_of
from noisyagg_cli.batch.slurm.logs import Death, death_in, log_path
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.running.control import Control

_DEAD = {"BOOT_FAIL", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "TIMEOUT"}
_ENDED = _DEAD | {"CANCELLED", "COMPLETED", "PREEMPTED"}

_FIRST_PAUSE_SECONDS, _LAST_PAUSE_SECONDS, _PAUSE_GROWTH = 1.0, 30.0, 1.1
_NAP_SECONDS = 0.1
_FAILURES_TOLERATED = 5


@dataclass
class Jobs:
    """One look at the queue. Take it before reading the points, which a job writes before it ends.

    `states` is None if Slurm was not asked or did not answer; `trouble` says why it did not.
    """

    plan: Plan
    given: dict[str, str]
    states: dict[str, str] | None = None
    trouble: ComputationError | None = None
    _deaths: dict[str, Death | None] = field(default_factory=dict)

    @classmethod
    def look(cls, plan: Plan, control: Control) -> "Jobs":
        given = ledger.read_ledger(plan)
        # Without squeue, this is a copy of the folder on another machine.
        if not (given or ledger.scraps(plan)) or not shutil.which("squeue"):
            return cls(plan, given)
        try:
            return cls(plan, given, _states(plan, given.values(), control))
        except ComputationError as error:
            return cls(plan, given, trouble=error)

    def holds(self, name: str) -> bool:
        """Whether the point's job is waiting or running, or may be for all that Slurm says."""
        return name in self.given and (bool(self.trouble) or self._is_alive(self.given[name]))

    def _is_alive(self, job: str) -> bool:
        return self.states is not None and self.states.get(job, "COMPLETED") not in _ENDED

    def failure(self, name: str, reached: bool) -> str | None:
        """Why a point that its job still owes has failed, if the job died of it or before any."""
        job = self.given.get(name)
        if job is None or self.states is None or self._is_alive(job):
            return None
        log = log_path(ledger.slurm_folder(self.plan), job)
        if job not in self._deaths:
            try:
                self._deaths[job] = death_in(log)
            except FileNotFoundError:
                if (state := self.states.get(job)) not in _DEAD:
                    return None
                return (
                    f"Its job {job} ended as {state} before it wrote {log}. Check that the nodes "
                    "can write there."
                )
        death = self._deaths[job]
        if death and (reached or not death.at_work):
            return f"Its job {job} {death.cause} See {log}."
        return None

    def _settled(self) -> set[str]:
        """The points whose jobs have ended and owe nothing."""
        return {
            name
            for name in self.given
            if not self.holds(name) and not tickets.exists(self.plan.target(Point(name, {})))
        }

    def tidy(self, finished: bool = False) -> None:
        """Remove what ended jobs have left, but for their logs and scripts.

        The caller holds the claim on submissions, and took this look under it.
        """
        if self.states is None:
            return
        if settled := self._settled():
            self.given = {name: job for name, job in self.given.items() if name not in settled}
            ledger.write_ledger(self.plan, self.given)
        # While points are owed, a job that Slurm does not show may have been submitted on the
        # login node of another cluster, which shares this folder.
        unseen = set() if finished else set(self.given.values()) - set(self.states)
        needed = set(map(ledger.pickle_name, {*filter(self._is_alive, self.states), *unseen}))
        for path in ledger.scraps(self.plan):
            if path.name not in needed:
                with contextlib.suppress(OSError):
                    path.unlink()


def _states(plan: Plan, jobs: Iterable[str], control: Control) -> dict[str, str]:
    """The states of these jobs and of any that has left files, each from its own cluster."""
    names = [*jobs, *(path.name for path in ledger.scraps(plan))]
    numbers = {number for name in names if (number := name.partition("_")[0]).isdecimal()}
    homes = {number: clusters_of(plan, number) for number in numbers}
    users, states = ledger.submitters(plan), dict[str, str]()
    for cluster in sorted({cluster for each in homes.values() for cluster in each}):
        for job, state in client.job_states(users, cluster, control):
            # If a job may be on several clusters and two know its number, a live one counts.
            ours = cluster in homes.get(job.partition("_")[0], ())
            if ours and states.get(job, "COMPLETED") in _ENDED:
                states[job] = state
    return states


def wait_for_jobs(plan: Plan, control: Control) -> None:
    pause, failures = _FIRST_PAUSE_SECONDS, 0
    while True:
        jobs = Jobs.look(plan, control)
        failures = failures + 1 if jobs.trouble else 0
        if jobs.trouble and failures > _FAILURES_TOLERATED:  # a busy controller fails now and then
            raise ComputationError(f"{jobs.trouble} The jobs go on; gather them with --collect.")
        left = sum(jobs.holds(point.name) for point in plan.distinct)
        if not left:
            return
        if not jobs.trouble:
            control.reporter.progress("sweep", 1 - left / len(plan.distinct))
        wake, pause = time.monotonic() + pause, min(_PAUSE_GROWTH * pause, _LAST_PAUSE_SECONDS)
        while time.monotonic() < wake:
            if control.should_stop():
                return
            time.sleep(_NAP_SECONDS)
