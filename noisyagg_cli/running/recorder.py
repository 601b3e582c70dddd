"""Writes the checkpoints and the result of a job, with its notes, warnings and provenance."""

import time
from pathlib import Path

from noisyagg_cli.errors import Interrupted
from noisyagg_cli.running.job import Job
from noisyagg_cli.running.provenance import provenance
from noisyagg_cli.storage.content import Content
from noisyagg_cli.storage.output import Output
from noisyagg_cli.storage.result import open_if_present


class Recorder:
    """What a solving command is handed in order to run: its job, and the means to save its work.

    `seconds_so_far` is the wall time of the earlier run that this one continues.
    """

    def __init__(self, job: Job, output: Output, seconds_so_far: float = 0.0) -> None:
        self.job = job
        self.output = output
        self._last_saved = time.monotonic()
        self._began = self._last_saved - seconds_so_far

    @property
    def checkpoint_due(self) -> bool:
        return time.monotonic() - self._last_saved >= self.job.control.checkpoint_every

    def checkpoint(self, content: Content) -> Path:
        """Save an unfinished run, and return the path of the checkpoint."""
        content.status = "interrupted"
        path = self.output.checkpoint(self._annotated(content))
        self._last_saved = time.monotonic()
        return path

    def interruption(self, content: Content, where: str) -> Interrupted:
        """Checkpoint, and return the exception to raise. `where` completes "Stopped …"."""
        again = "again, without --force," if self.job.control.force else "again"
        return Interrupted(
            f"Stopped {where}, with a checkpoint in {self.checkpoint(content)}. Run the same "
            f"command {again} to go on."
        )

    def publish(self, content: Content) -> None:
        """Save the final result. That of a failed run never overwrites a complete one."""
        if content.status == "failed":
            existing = open_if_present(self.output.target)
            if existing and existing.status == "complete":
                self.output.superseded.discard(self.output.target)
        self.output.publish(self._annotated(content))

    def _annotated(self, content: Content) -> Content:
        """Add the job's notes and warnings and the run's provenance to content, and return it."""
        job, seconds = self.job, time.monotonic() - self._began
        content.notes, content.warnings = list(job.notes), list(job.warnings)
        if closing := job.closing_notes + job.closing_warnings:
            content.restart["closing_notes"] = closing
        content.provenance = provenance(job.request.resolved, job.request.identity, seconds)
        content.least_format = job.request.config.settings.least_format
        return content
