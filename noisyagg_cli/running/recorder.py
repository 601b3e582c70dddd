"""Writes a job's checkpoints and its result."""

import time
from pathlib import Path

from noisyagg_cli.errors import Interrupted
from noisyagg_cli.running.job import Job
from noisyagg_cli.running.provenance import provenance
from noisyagg_cli.storage.content import Content
from noisyagg_cli.storage.output import Output, readable


class Recorder:
    def __init__(self, job: Job, output: Output, seconds_so_far: float = 0.0) -> None:
        self.job = job
        self.output = output
        self._saved = time.monotonic()
        self._began = self._saved - seconds_so_far

    @property
    def checkpoint_due(self) -> bool:
        return time.monotonic() - self._saved >= self.job.control.checkpoint_every

    def checkpoint(self, content: Content) -> Path:
        content.status = "interrupted"
        path = self.output.checkpoint(content, self._complete(content))
        self._saved = time.monotonic()
        return path

    def interruption(self, content: Content, where: str) -> Interrupted:
        """Checkpoint, and return the exception with which to stop."""
        again = "again, without --force," if self.job.control.force else "again"
        return Interrupted(
            f"Stopped {where}, with a checkpoint in {self.checkpoint(content)}. Run the same "
            f"command {again} to go on."
        )

    def publish(self, content: Content) -> None:
        if content.status == "failed":  # a failure never replaces a good result
            good = readable(self.output.target)
            if good and good.status == "complete":
                self.output.superseded.discard(self.output.target)
        self.output.publish(content, self._complete(content))

    def _complete(self, content: Content) -> dict[str, object]:
        request = self.job.request
        content.notes, content.warnings = list(self.job.notes), list(self.job.warnings)
        if closing := self.job.closing_notes + self.job.closing_warnings:
            content.restart["closing_notes"] = closing
        return provenance(request.resolved, request.identity, time.monotonic() - self._began)
