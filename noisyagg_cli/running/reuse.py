"""What the files at an output are worth to a request: all of the answer, a part, or nothing."""

import json
from pathlib import Path
from typing import Literal, NamedTuple

from noisyagg_cli.running.request import Request
from noisyagg_cli.storage.output import readable
from noisyagg_cli.storage.result import Result, pending_path
from noisyagg_cli.version import __version__

Action = Literal["up to date", "resumed", "extended", "computed"]


class Reuse(NamedTuple):
    action: Action
    earlier: Result | None


def assess(request: Request, target: Path) -> Reuse:
    current = matching(request, readable(target))
    # A checkpoint goes on under any later version, and also if it is that of a forced run.
    for result in (matching(request, readable(pending_path(target))), current):
        if result and result.status == "interrupted" and _leads_to(request, result):
            return Reuse("resumed", result)
    if current and _is_current_and_complete(current):
        if _answers(request, current):
            return Reuse("up to date", current)
        if _can_extend(request, current):
            return Reuse("extended", current)
    return Reuse("computed", None)


def matching(request: Request, result: Result | None) -> Result | None:
    """The result, if it has the request's settings, saved times apart."""
    if result is None or result.kind != request.kind:
        return None
    try:
        stored = json.loads(result.attrs["identity"])
    except (KeyError, TypeError, ValueError):
        return None
    return result if stored == request.identity_beside(result) else None


def adds_nothing(request: Request, result: Result) -> bool:
    """Whether the request's own result will hold everything that this matching one holds."""
    if result.status == "failed":
        return True
    if not request.times or result.attrs.get("noisyagg_version") != __version__:
        return False
    stored = result["time"].tolist()
    return stored == request.times[: len(stored)]


def _is_current_and_complete(result: Result) -> bool:
    return result.status == "complete" and result.attrs.get("noisyagg_version") == __version__


def _answers(request: Request, result: Result) -> bool:
    if not request.times:
        return True
    stored = result["time"].tolist()
    return stored == (request.times[: len(stored)] if _is_settled(result) else request.times)


def _is_settled(result: Result) -> bool:
    return bool(result.restart.get("settled", result.summary.get("steady")))


def _leads_to(request: Request, result: Result) -> bool:
    if not request.times:
        return True
    # The steps since the last frame were cut to land on the next one, so that must stay too.
    reached = [*result["time"].tolist(), result.restart["next_time"]]
    return reached == request.times[: len(reached)] or _can_extend(request, result)


def _can_extend(request: Request, result: Result) -> bool:
    """Whether the end was raised, and the result holds every saved time that it has passed."""
    passed = {time for time in request.times if time <= result.summary["end_time"]}
    longer = request.times[-1] > result.restart["last_time"] and not _is_settled(result)
    return longer and passed <= set(result["time"].tolist())
