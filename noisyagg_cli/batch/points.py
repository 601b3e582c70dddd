"""Running one point of a sweep, and reading where it stands from its files."""

import contextlib
from pathlib import Path
from typing import NamedTuple

from noisyagg_cli.batch.plan import Task
from noisyagg_cli.errors import Interrupted, NoisyaggError
from noisyagg_cli.experiments import reuse
from noisyagg_cli.experiments.control import Control
from noisyagg_cli.experiments.runner import run_request
from noisyagg_cli.storage.atomic import write_text
from noisyagg_cli.storage.claim import Busy, looks_claimed
from noisyagg_cli.storage.result import Result

STATES = ("complete", "failed", "interrupted", "running", "queued", "missing")


class Standing(NamedTuple):
    state: str
    result: Result | None = None
    error: str = ""


def _error_path(task: Task) -> Path:
    return task.target.with_name("error.txt")


def run_point(task: Task, control: Control) -> Standing:
    """How the point is left. Its failure is recorded, and stops nothing else."""
    if control.should_stop():
        return Standing("missing")
    try:
        forget_failure(task)
        return Standing("complete", run_request(task.request(), task.target, control).result)
    except Interrupted:
        return Standing("interrupted")
    except Busy:
        return Standing("running")
    except Exception as error:
        message = str(error) if isinstance(error, NoisyaggError) else f"Internal error: {error!r}"
        return record_failure(task, message)


def forget_failure(task: Task) -> None:
    _error_path(task).unlink(missing_ok=True)


def record_failure(task: Task, message: str) -> Standing:
    with contextlib.suppress(NoisyaggError):  # the disk may be what failed
        write_text(_error_path(task), message)
    return Standing("failed", error=message)


def standing(task: Task, queued: bool = False) -> Standing:
    if not task.target.parent.is_dir():
        return Standing("queued" if queued else "missing")
    action, result = reuse.assess(task.request(), task.target)
    if action == "up to date":
        return Standing("complete", result)
    if looks_claimed(task.target):
        return Standing("running")
    with contextlib.suppress(OSError):
        return Standing("failed", error=_error_path(task).read_text(encoding="utf-8"))
    return Standing("queued" if queued else "interrupted" if action == "resumed" else "missing")
