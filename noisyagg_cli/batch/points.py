"""Running one point of a sweep, and reading where it stands from its files."""

import contextlib
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from noisyagg_cli.batch.plan import Task
from noisyagg_cli.errors import InputError, Interrupted, NoisyaggError
from noisyagg_cli.running import reuse
from noisyagg_cli.running.control import Control
from noisyagg_cli.running.request import Request
from noisyagg_cli.running.runner import run_request
from noisyagg_cli.storage.atomic import write_text
from noisyagg_cli.storage.claim import Busy
from noisyagg_cli.storage.hdf5 import read_hdf5
from noisyagg_cli.storage.result import Result

STATES = ("complete", "failed", "interrupted", "running", "queued", "missing")
ERROR_FILE = "error.txt"

_SECOND = 10**9  # in the unit of a file's dates
_COARSEST_TICK = 2 * _SECOND


class Standing(NamedTuple):
    """`scalars`, `warnings` and the columns of its `events` are those of a complete point.

    It holds for as long as the point's folder has this `stamp`; without one, only for now.
    """

    state: str
    error: str = ""
    scalars: Mapping[str, Any] = {}
    warnings: Sequence[str] = ()
    stamp: str | None = None
    events: Mapping[str, Sequence[Any]] = {}


def run_point(task: Task, control: Control) -> Standing:
    """How the point is left. Its failure is recorded, and stops nothing else."""
    if control.should_stop():
        return Standing("missing")
    try:
        forget_failure(task.target)
        result = run_request(task.request(), task.target, control).result
    except Interrupted:
        return Standing("interrupted")
    except Busy:
        return Standing("running")
    except Exception as error:
        return record_failure(task, explained(error))
    return _complete(result, _stamp_if_unchanged(result, task.target))


def _stamp_if_unchanged(result: Result, target: Path) -> str | None:
    """Only the token is read again, since a whole result takes ten times as long."""
    with contextlib.suppress(OSError, InputError):
        stamp = stamp_of(files_beside(target))
        with read_hdf5(target) as file:
            if token_of(file.attrs) == token_of(result.attrs):
                return stamp
    return None


def read_standing(request: Request, target: Path, stamp: str | None) -> Standing:
    """By the results and checkpoints alone. Take the `stamp` first, so that it is never newer."""
    action, result = reuse.assess(request, target)
    if result and action == "up to date":
        return _complete(result, stamp)
    return Standing("interrupted" if action == "resumed" else "missing", stamp=stamp)


def _complete(result: Result, stamp: str | None) -> Standing:
    scalars = result.summary | {"wall_time": result.attrs["wall_time"]}
    names = (
        [name for name in result.shapes if name.startswith("event_")] if "event" in result else []
    )
    events = {name: result[name].tolist() for name in names}
    return Standing("complete", "", scalars, result.warnings, stamp, events)


def token_of(attributes: Mapping[str, Any]) -> str:
    """Tells one write from every other, since no two take the same time to the nanosecond."""
    return " ".join(str(attributes.get(name)) for name in ("created", "wall_time"))


def files_beside(target: Path) -> dict[str, os.DirEntry[str]]:
    try:
        with os.scandir(target.parent) as entries:
            return {entry.name: entry for entry in entries}
    except (FileNotFoundError, NotADirectoryError):
        return {}


def stamp_of(files: dict[str, os.DirEntry[str]]) -> str | None:
    """Changes whenever a result or a checkpoint among the files does. None if that is in doubt."""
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


def explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error) if isinstance(error, NoisyaggError) else f"Internal error: {error!r}"


def recorded_failure(target: Path) -> str | None:
    try:
        return target.with_name(ERROR_FILE).read_text(encoding="utf-8", errors="replace")
    except FileNotFoundError:
        return None


def forget_failure(target: Path) -> None:
    target.with_name(ERROR_FILE).unlink(missing_ok=True)


def record_failure(task: Task, message: str) -> Standing:
    with contextlib.suppress(NoisyaggError):  # the disk may be what failed
        write_text(task.target.with_name(ERROR_FILE), message)
    return Standing("failed", message)
