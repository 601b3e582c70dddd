"""The points of a sweep. Each is known by its settings, so it is found again in any later sweep."""

import hashlib
import itertools
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from noisyagg_cli.config.loader import Config, config_from_dict, split_key
from noisyagg_cli.config.sweeps import MAX_POINTS, Range, SweepSection
from noisyagg_cli.errors import InputError, Interrupted
from noisyagg_cli.experiments import resources
from noisyagg_cli.experiments.control import Control
from noisyagg_cli.experiments.job import prepare
from noisyagg_cli.experiments.request import Request

_REPORTED_MISTAKES = 10
_COUNTS = ("points", "particles", "realizations", "seed", "bins", "mesh_points", "eigenvalues")


@dataclass(frozen=True)
class Task:
    """All that a worker needs to run one point, as plain data."""

    command: str
    settings: dict[str, Any]
    target: Path
    label: str

    @property
    def name(self) -> str:
        return self.target.parent.name

    def request(self) -> Request:
        return Request(self.command, config_from_dict(self.settings, self.label))


@dataclass(frozen=True)
class Plan:
    """Each axis maps the keys that vary along it to their values; `points` are in C order."""

    config: Config
    section: SweepSection
    table: Path
    axes: list[dict[str, list[Any]]]
    points: list[Task]
    memory: float
    disk: float

    @property
    def folder(self) -> Path:
        return self.table.with_suffix("")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(next(iter(axis.values()))) for axis in self.axes)

    @property
    def tasks(self) -> list[Task]:
        """The distinct points: a value that makes no difference shares its neighbour's result."""
        return list({task.name: task for task in self.points}.values())


def plan_sweep(
    config: Config, table: Path, local: bool = True, control: Control | None = None
) -> Plan:
    """Validates every point. `local`: they will run on this machine."""
    section = config.settings.sweep
    if section is None:
        config.refuse(
            "sweep", "is missing. Add, for example, sweep: {over: {noise.sigma: [0.1, 0.2]}}."
        )
    axes = _axes(config, section)
    rows = [_rows(axis) for axis in axes]
    if (count := math.prod(map(len, rows))) > MAX_POINTS:
        config.refuse("sweep.over", f"has {count} points, past the limit of {MAX_POINTS}.")

    base = config.with_values({"sweep": None})
    points: list[Task] = []
    mistakes: list[str] = []
    memory = disk = 0.0
    for combination in itertools.product(*rows):
        values = {key: value for row in combination for key, value in row.items()}
        if control and len(points) % 1000 == 999 and control.should_stop():
            raise Interrupted("Stopped while the points were being checked. Run the sweep again.")
        label = ", ".join(f"{key}={value}" for key, value in values.items())
        try:
            request = Request(section.command, base.with_values(values, "sweep.over"))
            prepare(request, Control(), local)
        except InputError as error:
            if not any(mistake.startswith(str(error)) for mistake in mistakes):
                mistakes.append(f"{error} [at {label}]")
            if len(mistakes) >= _REPORTED_MISTAKES:
                break
            continue
        if table.with_suffix(".csv").resolve() in request.inputs:
            raise InputError(f"-o {table}: its CSV would take the place of the sweep's own input.")
        folder = table.with_suffix("") / _name(request, values)
        points.append(Task(section.command, request.resolved, folder / f"{request.kind}.h5", label))
        needs = resources.estimate(request)
        memory, disk = max(memory, needs.memory), disk + needs.disk
    if mistakes:
        raise InputError("\n".join(mistakes))
    plan = Plan(config, section, table, axes, points, memory, disk)
    _require_effect(plan)
    return plan


def _axes(config: Config, section: SweepSection) -> list[dict[str, list[Any]]]:
    values = {}
    for key, given in section.over.items():
        if split_key(key) in config.document.overridden:
            config.refuse(key, f"is swept, so this has no effect. Set sweep.over.{key} instead.")
        counts = split_key(key)[-1] in _COUNTS
        values[key] = given.values(counts) if isinstance(given, Range) else given
    zipped = [key for group in section.zip for key in group]
    for key in zipped:
        if key not in values or zipped.count(key) > 1:
            config.refuse("sweep.zip", f"must name keys of sweep.over, each once, but has {key}.")
    axes = []
    for key in values:
        group = next((group for group in section.zip if key in group), [key])
        if len({len(values[member]) for member in group}) > 1:
            config.refuse("sweep.zip", f"joins {', '.join(group)}, whose lengths differ.")
        if key == group[0]:
            axes.append({member: values[member] for member in group})
            if len({repr(row) for row in _rows(axes[-1])}) < len(values[key]):
                config.refuse("sweep.over", f"gives {key} the same value twice.")
    return axes


def _rows(axis: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(axis, row, strict=True)) for row in zip(*axis.values(), strict=True)]


def _require_effect(plan: Plan) -> None:
    """Equal rows along an axis would pass for a result that does not depend on it."""
    names = np.array([task.name for task in plan.points]).reshape(plan.shape)
    for index, axis in enumerate(plan.axes):
        if plan.shape[index] > 1 and (names == names.take([0], index)).all():
            unused = f"which {plan.section.command} does not use with these settings"
            plan.config.refuse("sweep.over", f"varies {', '.join(axis)}, {unused}.")


def _name(request: Request, values: dict[str, Any]) -> str:
    time = dict(request.resolved.get("time", {}))
    if not {"time", "time.end"} & set(values):
        time.pop("end", None)  # so that raising it extends every point
    text = json.dumps([request.identity, time], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
