"""Running one point of a sweep, and the status in which that leaves it."""

import contextlib
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from noisyagg_cli.batch.plan import Task
from noisyagg_cli.errors import Interrupted, NoisyaggError
from noisyagg_cli.running.control import Control
from noisyagg_cli.running.runner import run_request
from noisyagg_cli.storage.atomic import write_text
from noisyagg_cli.storage.lock import OutputLocked
from noisyagg_cli.storage.result import Result

# The file in a point's folder that says why its last run failed.
ERROR_FILE = "error.txt"

_SECOND = 10**9  # in nanoseconds, the unit of a file's dates
# No file system in use rounds its dates more coarsely.
_COARSEST_TICK = 2 * _SECOND


class PointStatus(NamedTuple):
    """What is known of one point. It is cached as a list, so the fields must keep their order.

    Attributes:
        state: complete, failed, interrupted, running, queued or missing.
        error: Why a failed point has failed.
        scalars: The summary of a complete point, with its wall time.
        warnings: The warnings of a complete point.
        fingerprint: The status holds for as long as the point's folder has this
            `folder_fingerprint`. Without one it cannot be cached.
        events: The datasets `event_…` of a complete bifurcation diagram.
    """

    state: str
    error: str = ""
    scalars: Mapping[str, Any] = {}
    warnings: Sequence[str] = ()
    fingerprint: str | None = None
    events: Mapping[str, Sequence[Any]] = {}

    @classmethod
    def complete(cls, result: Result, fingerprint: str | None) -> "PointStatus":
        """The status of the point that has this finished result."""
        scalars = result.summary | {"wall_time": result.attrs["wall_time"]}
        names = [name for name in result.shapes if name.startswith("event_") and "event" in result]
        events = {name: result[name].tolist() for name in names}
        return cls("complete", "", scalars, result.warnings, fingerprint, events)


def run_point(task: Task, control: Control) -> PointStatus:
    """Run one point, and return its status. A failure is recorded in its folder, and not raised."""
    if control.should_stop():
        return PointStatus("missing")
    try:
        forget_failure(task.target)
        result = run_request(task.request(), task.target, control).result
    except Interrupted:
        return PointStatus("interrupted")
    except OutputLocked:
        return PointStatus("running")
    except Exception as error:
        return record_failure(task, error_message(error))
    return PointStatus.complete(result, _fingerprint_if_unchanged(result, task.target))


def _fingerprint_if_unchanged(result: Result, target: Path) -> str | None:
    """The fingerprint of a point's folder, unless another process has just replaced `result`."""
    with contextlib.suppress(OSError):
        fingerprint = folder_fingerprint(list_folder(target))
        if result._is_untouched():
            return fingerprint
    return None


def write_id(attributes: Mapping[str, Any]) -> str:
    """A text that tells one write of a result from every other, as their wall times differ."""
    return " ".join(str(attributes.get(name)) for name in ("created", "wall_time"))


def list_folder(target: Path) -> dict[str, os.DirEntry[str]]:
    """The entries of the folder of the result `target` by their names; none if it is missing."""
    try:
        with os.scandir(target.parent) as entries:
            return {entry.name: entry for entry in entries}
    except (FileNotFoundError, NotADirectoryError):
        return {}


def folder_fingerprint(files: dict[str, os.DirEntry[str]]) -> str | None:
    """A text that changes whenever a result or a checkpoint among a point's files does.

    It is empty if the point has none, and None if a change might go unnoticed.
    """
    parts = []
    for name in sorted(files):
        if name.startswith(".") or name == ERROR_FILE:
            continue
        try:
            status = files[name].stat()
        except FileNotFoundError:
            return None
        changed = status.st_ctime_ns
        # Where dates are whole seconds, a file that was just written can change and keep its date.
        if changed % _SECOND == 0 and time.time_ns() - changed < _COARSEST_TICK:
            return None
        parts.append(f"{name} {status.st_ino} {status.st_size} {status.st_mtime_ns} {changed}")
    return "/".join(parts)


def error_message(error: Exception) -> str:
    """Any exception as the text for a failed point."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error) if isinstance(error, NoisyaggError) else f"Internal error: {error!r}"


def record_failure(task: Task, message: str) -> PointStatus:
    """Write down why a point has failed, and return its status."""
    with contextlib.suppress(NoisyaggError):  # the disk may be what failed
        write_text(task.target.with_name(ERROR_FILE), message)
    return PointStatus("failed", message)


def recorded_failure(target: Path) -> str | None:
    """Why the last run of the point with the result `target` failed, if it did."""
    try:
        return target.with_name(ERROR_FILE).read_text(encoding="utf-8", errors="replace")
    except FileNotFoundError:
        return None


def forget_failure(target: Path) -> None:
    target.with_name(ERROR_FILE).unlink(missing_ok=True)
