"""The points of a sweep. Each is known by its settings, so it is found again in any later sweep."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from noisyagg_cli.batch.axes import Axis, combinations, read_axes, shape_of
from noisyagg_cli.batch.checks import (
    Checked,
    check_points,
    label_of,
    name_of,
    naming_settings,
    request_at,
)
from noisyagg_cli.batch.folders import Folders, Numbers
from noisyagg_cli.batch.memo import Memo
from noisyagg_cli.batch.pace import paced
from noisyagg_cli.catalogue import EXPERIMENTS, config_from_dict, request_for
from noisyagg_cli.config.loader import Config
from noisyagg_cli.config.sweeps import SweepSection
from noisyagg_cli.errors import InputError
from noisyagg_cli.running import resources
from noisyagg_cli.running.control import Control
from noisyagg_cli.running.last_bits import map_numbers
from noisyagg_cli.running.request import Request


class Point(NamedTuple):
    """`numbers` are those that had other last bits on the processor that named its folder."""

    name: str
    values: dict[str, Any]
    numbers: Numbers = ()

    @property
    def label(self) -> str:
        return label_of(self.values)


@dataclass(frozen=True)
class Task:
    """All that a worker needs to run one point, as plain data. Queued jobs hold it pickled."""

    command: str
    settings: dict[str, Any]
    target: Path
    label: str

    @property
    def name(self) -> str:
        return self.target.parent.name

    def request(self) -> Request:
        return request_for(self.command, config_from_dict(self.settings, self.label))


@dataclass
class Plan:
    """`points` are in C order. `memory` is the most that one needs, and `disk` what all need."""

    config: Config
    section: SweepSection
    table: Path
    axes: list[Axis]
    points: list[Point]
    memory: float
    disk: float
    _unsaved: list[tuple[Memo, Any]]

    @cached_property
    def folder(self) -> Path:
        return self.table.with_suffix("")

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.axes)

    @cached_property
    def distinct(self) -> list[Point]:
        """A value that makes no difference shares its neighbour's result."""
        return list({point.name: point for point in self.points}.values())

    @cached_property
    def base(self) -> Config:
        return _without_sweep(self.config)

    @property
    def file_name(self) -> str:
        return f"{EXPERIMENTS[self.section.command].kind}.h5"

    def target(self, point: Point) -> Path:
        return self.folder.joinpath(point.name, self.file_name)

    def request(self, point: Point) -> Request:
        return request_at(self.section.command, self.base, point.values)

    def task(self, point: Point) -> Task:
        # A folder's result must hold the very numbers of its name, by which it is found again.
        settings = map_numbers(self.request(point).resolved, dict(point.numbers).get)
        return Task(self.section.command, settings, self.target(point), point.label)

    def remember(self) -> None:
        """Spare the next command the checks, if the sweep has a folder by now."""
        while self._unsaved and self.folder.is_dir():
            memo, value = self._unsaved.pop()
            memo.keep(value)


def plan_sweep(
    config: Config, table: Path, local: bool = True, control: Control | None = None
) -> Plan:
    """Validates every point, unless that was done before. `local`: they will run here."""
    section = config.settings.sweep
    if section is None:
        config.refuse(
            "sweep", "is missing. Add, for example, sweep: {over: {noise.sigma: [0.1, 0.2]}}."
        )
    axes, control = read_axes(config, section), control or Control()
    base, values, command = _without_sweep(config), combinations(axes), section.command
    premises = [command, repr(base.document.data), repr(axes), Checked._fields]
    memo = Memo(table.with_suffix("") / ".plan", premises)
    checked = _recall(memo, command, base, values, control)
    unsaved: list[tuple[Memo, Any]] = []
    if checked is None or (local and checked.memory > resources.available_memory()):
        checked = check_points(command, base, paced(values, "checking the points", control), local)
        unsaved.append((memo, checked))
    if str(table.with_suffix(".csv").resolve()) in checked.inputs:
        raise InputError(f"-o {table}: its CSV would take the place of the sweep's own input.")
    folders = Folders(table.with_suffix(""), section, base, control)
    points = [Point(*found) for found in folders.find(checked, values)]
    unsaved += folders.unsaved
    plan = Plan(config, section, table, axes, points, checked.memory, checked.disk, unsaved)
    _require_effect(plan)
    return plan


def _without_sweep(config: Config) -> Config:
    return config.with_values({"sweep": None})


def _recall(
    memo: Memo, command: str, base: Config, values: list[dict[str, Any]], control: Control
) -> Checked | None:
    """The earlier checks of the same settings, if the data files are the same too."""
    if (stored := memo.recall()) is None:
        return None
    checked, inputs = Checked(*stored), set[str]()
    try:
        for index in paced(checked.witnesses, "checking the data files", control):
            request = request_at(command, base, values[index])
            inputs.update(map(str, request.inputs))
            if name_of(naming_settings(request, values[index])) != checked.names[index]:
                return None
    except InputError:  # the full checks say where
        return None
    return checked if sorted(inputs) == checked.inputs else None


def _require_effect(plan: Plan) -> None:
    """Equal rows along an axis would pass for a result that does not depend on it."""
    names = np.array([point.name for point in plan.points]).reshape(plan.shape)
    for index, axis in enumerate(plan.axes):
        if plan.shape[index] > 1 and (names == names.take([0], index)).all():
            unused = f"which {plan.section.command} does not use with these settings"
            plan.config.refuse("sweep.over", f"varies {', '.join(axis)}, {unused}.")
