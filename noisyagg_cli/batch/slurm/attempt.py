"""The points of one run of a job, and whether that run got anywhere."""

import contextlib
from collections.abc import Iterator
from typing import Any

from noisyagg_cli.batch import points, tickets
from noisyagg_cli.batch.plan import Task
from noisyagg_cli.batch.points import Standing
from noisyagg_cli.batch.pool import Order
from noisyagg_cli.batch.slurm import logs
from noisyagg_cli.errors import NoisyaggError
from noisyagg_cli.running import reuse


def is_owed(task: Task) -> bool:
    return tickets.exists(task.target) and points.recorded_failure(task.target) is None


class Attempt:
    """One run of a job. Its points are taken in turn, so the first one `owed` is in hand."""

    def __init__(self, tasks: list[Task]) -> None:
        self.owed = list(filter(is_owed, tasks))
        self.progressed = False
        self._resumed_from: dict[str, Any] | None = None

    def orders(self) -> Iterator[Order]:
        for task in list(self.owed):
            try:
                ticket = tickets.read(task.target) or tickets.Ticket(force=False)
                force = tickets.reach(task.target, ticket).forces(task.target)
                self._resumed_from = _checkpoint(task)
            except (OSError, NoisyaggError) as error:
                self.fail(task, points.explained(error))
                continue
            yield Order(task, force)

    def record(self, task: Task, standing: Standing) -> None:
        logs.write(f"{task.label}: {standing.state}. {standing.error}".rstrip())
        if standing.state in ("interrupted", "missing"):
            with contextlib.suppress(OSError, NoisyaggError):
                self.progressed |= _checkpoint(task) not in (None, self._resumed_from)
            return
        self.owed.remove(task)
        if standing.state == "complete":
            tickets.discard(task.target)
        # A failure that could not be recorded would happen again, and is no progress.
        self.progressed |= not is_owed(task)

    def fail(self, task: Task, message: str) -> None:
        self.record(task, points.record_failure(task, message))


def _checkpoint(task: Task) -> dict[str, Any] | None:
    """The summary of the checkpoint from which the next attempt would go on."""
    ticket = tickets.read(task.target)
    if ticket and ticket.forces(task.target):
        return None
    action, result = reuse.assess(task.request(), task.target)
    return result.summary if result and action == "resumed" else None
