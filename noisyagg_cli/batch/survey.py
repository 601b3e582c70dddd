"""Where each point of a sweep stands. A point's results are read only if its files have changed."""

from typing import Any

from noisyagg_cli.batch import points, tickets
from noisyagg_cli.batch.memo import Memo
from noisyagg_cli.batch.pace import paced
from noisyagg_cli.batch.plan import Plan, Point
from noisyagg_cli.batch.points import Standing
from noisyagg_cli.batch.slurm.jobs import Jobs
from noisyagg_cli.errors import NoisyaggError
from noisyagg_cli.running.control import Control
from noisyagg_cli.storage.claim import claim_path, looks_claimed


class Survey:
    def __init__(self, plan: Plan, control: Control) -> None:
        self._plan, self._control = plan, control
        # A point's name stands for all of its settings and data files, but for the end and the
        # order of the species.
        premises = [plan.base.value("time.end"), plan.base.settings.names.species]
        self._memo = Memo(plan.folder / ".points", premises)
        self._known: dict[str, Any] = self._memo.recall() or {}
        self._unsaved = False
        self._failed: dict[str, Standing] = {}

    def learn(self, name: str, standing: Standing) -> None:
        """Take note of what a run or a reading has found."""
        if standing.state == "failed":  # its record may be what could not be written
            self._failed[name] = standing
        elif standing.stamp is not None:
            self._known[name], self._unsaved = standing, True

    def remember(self) -> None:
        """Spare the next command the reading."""
        if self._unsaved:
            self._memo.keep(self._known)
            self._unsaved = False

    def of(self, chosen: list[Point], jobs: Jobs) -> list[Standing]:
        standings = []
        for point in paced(chosen, "reading the points", self._control):
            try:
                standings.append(self._failed.get(point.name) or self._standing(point, jobs))
            except (OSError, NoisyaggError) as error:
                standings.append(Standing("failed", points.explained(error)))
        return standings

    def _standing(self, point: Point, jobs: Jobs) -> Standing:
        target = self._plan.target(point)
        files = points.files_beside(target)
        stored = self._stored(point, points.stamp_of(files))
        ticket = tickets.read(target) if tickets.TICKET_FILE in files else None
        if stored.state == "complete" and not (ticket and ticket.forces(target)):
            return stored
        # A killed process leaves its claim behind, so failures come first.
        error = points.recorded_failure(target) if points.ERROR_FILE in files else None
        if ticket and not error:
            error = jobs.failure(point.name, ticket.reached)
        if error:
            return Standing("failed", error)
        if claim_path(target).name in files and looks_claimed(target):
            return Standing("running")
        return Standing("queued") if jobs.holds(point.name) else stored

    def _stored(self, point: Point, stamp: str | None) -> Standing:
        if stamp == "":
            return Standing("missing")
        if stamp and point.name in self._known:
            known = Standing(*self._known[point.name])
            if known.stamp == stamp:
                return known
        found = points.read_standing(self._plan.request(point), self._plan.target(point), stamp)
        self.learn(point.name, found)
        return found
