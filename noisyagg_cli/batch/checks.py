"""Validating every point of a sweep, which also yields the name of its folder."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any, NamedTuple

from noisyagg_cli.catalogue import request_for
from noisyagg_cli.config.loader import Config
from noisyagg_cli.errors import InputError
from noisyagg_cli.running.control import Control
from noisyagg_cli.running.job import prepare
from noisyagg_cli.running.last_bits import numbers_in
from noisyagg_cli.running.request import Request

_REPORTED_MISTAKES = 10


class Checked(NamedTuple):
    """What the checks found: the points' names, the data files, and the needs in bytes.

    `witnesses` number the points that between them read every data file in every way it is named.
    `numbers` are all the floats from which the names were made.
    """

    names: list[str]
    witnesses: list[int]
    inputs: list[str]
    numbers: list[float]
    memory: float
    disk: float


def label_of(values: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in values.items())


def request_at(command: str, base: Config, values: dict[str, Any]) -> Request:
    return request_for(command, base.with_values(values, "sweep.over"))


def check_points(
    command: str, base: Config, points: Iterable[dict[str, Any]], local: bool
) -> Checked:
    """`local`: they will run on this machine."""
    names: list[str] = []
    witnesses: dict[str, int] = {}
    inputs: set[str] = set()
    numbers: set[float] = set()
    mistakes: list[str] = []
    memory = disk = 0.0
    for values in points:
        try:
            request = request_at(command, base, values)
            prepare(request, Control(), local)
        except InputError as error:
            if not any(mistake.startswith(str(error)) for mistake in mistakes):
                mistakes.append(f"{error} [at {label_of(values)}]")
            if len(mistakes) >= _REPORTED_MISTAKES:
                break
            continue
        files = request.inputs
        inputs.update(map(str, files))
        # Points that differ only in numbers read the same files.
        naming = {key: v for key, v in values.items() if not isinstance(v, int | float)}
        witnesses.setdefault(repr(naming) if files else "", len(names))
        settings = naming_settings(request, values)
        names.append(name_of(settings))
        numbers.update(value for _, value in numbers_in(settings))
        needs = request.needs()
        memory, disk = max(memory, needs.memory), disk + needs.disk
    if mistakes:
        raise InputError("\n".join(mistakes))
    return Checked(names, list(witnesses.values()), sorted(inputs), sorted(numbers), memory, disk)


def naming_settings(request: Request, values: dict[str, Any]) -> dict[str, Any]:
    """The settings that tell a point from every other: its identity, and its `time`."""
    time = dict(request.resolved.get("time", {}))
    if not {"time", "time.end"} & set(values):
        time.pop("end", None)  # so that raising it extends every point
    return request.identity | {"time": time}


def name_of(settings: dict[str, Any]) -> str:
    """The folder of the point that has these `naming_settings`."""
    identity = {key: value for key, value in settings.items() if key != "time"}
    text = json.dumps([identity, settings["time"]], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
