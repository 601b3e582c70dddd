"""Runs one command safely: checks first, one writer, and no work that has been done before."""

import contextlib
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from noisyagg_cli.errors import ComputationError, InputError
from noisyagg_cli.running import resources, reuse
from noisyagg_cli.running.control import Control, Reporter
from noisyagg_cli.running.job import Job, prepare
from noisyagg_cli.running.recorder import Recorder
from noisyagg_cli.running.request import Request
from noisyagg_cli.storage.claim import Claim
from noisyagg_cli.storage.hdf5 import Unreadable
from noisyagg_cli.storage.leftovers import has_leftovers, tidy
from noisyagg_cli.storage.output import Output
from noisyagg_cli.storage.result import Result, pending_path


@dataclass(frozen=True)
class Outcome:
    result: Result
    action: str

    def summary(self) -> dict[str, Any]:
        return {"action": self.action, **self.result.overview()}


def run_request(request: Request, target: Path, control: Control) -> Outcome:
    job = prepare(request, control)
    # This first look takes no claim, so finished results may sit in a read-only folder.
    action, earlier = _assess(job, target)
    if action != "up to date":
        with Claim(target) as claim:
            action, earlier = _assess(job, target)
            if action != "up to date":
                job = _continuing(job, earlier) if earlier else job
                _compute(job, Output(claim), action, earlier)
                return Outcome(Result(target), action)
    assert earlier is not None
    if has_leftovers(target):  # of a run that was killed just after it finished
        with contextlib.suppress(ComputationError), Claim(target):
            tidy(target)
    job.warn(*earlier.warnings, *request.on_reuse(earlier))
    _note_order(job, earlier)
    control.reporter.note(f"{target} is up to date.")
    return Outcome(earlier, action)


def _assess(job: Job, target: Path) -> reuse.Reuse:
    return reuse.Reuse("computed", None) if job.control.force else reuse.assess(job.request, target)


def _continuing(job: Job, earlier: Result) -> Job:
    """The job in the terms of the result from which it goes on."""
    _note_order(job, earlier)
    request = reuse.continuation(job.request, earlier)
    if request is job.request:
        return job
    # The user has heard what the checks have to say, so this time they report to nobody.
    return replace(prepare(request, Control()), control=job.control)


def _note_order(job: Job, earlier: Result) -> None:
    if reuse.has_other_order(job.request, earlier):
        job.control.reporter.note(
            f"{earlier.path} keeps its own order of the species: {', '.join(earlier.species)}."
        )


def _result_at(path: Path, reporter: Reporter) -> Result | None:
    try:
        return Result(path)
    except Unreadable:
        raise
    except InputError as error:
        if os.path.lexists(path):
            reporter.note(f"{error} It is not used.")
        return None


def _compute(job: Job, output: Output, action: str, earlier: Result | None) -> None:
    request, reporter, target = job.request, job.control.reporter, output.target
    tidy(target)
    job.goal = request.goal(target.parent)
    needed = request.needs().disk
    if earlier and action == "resumed":
        output.resume_from(earlier)
        needed /= 2  # the parts may all be on disk already
    resources.require_disk(request.config.document.name, needed, target)
    for path in (target, pending_path(target)):
        found = _result_at(path, reporter)
        if found is None or found.kind != request.kind or path.resolve() in request.inputs:
            continue
        same = reuse.matching(request, found)
        forced = job.control.force and (same or path == target)
        if forced or (same and reuse.adds_nothing(request, same)):
            output.superseded.add(path)
        elif found.status == "interrupted" and not earlier:
            reporter.note(f"The unfinished {path} has other settings, so this run starts afresh.")
    if earlier:
        reached = earlier.summary.get("end_time")
        verb = "Resuming" if action == "resumed" else "Extending"
        reporter.note(f"{verb} {earlier.path}" + (f" from t = {reached:.6g}." if reached else "."))
        outdated = earlier.restart.get("closing_notes", ())
        job.notes += [note for note in earlier.notes if note not in outdated]
        job.warn(*(warning for warning in earlier.warnings if warning not in outdated))

    try:
        request.run(Recorder(job, output, earlier.attrs["wall_time"] if earlier else 0.0), earlier)
    finally:
        for notice in output.notices:
            reporter.moved(notice)
