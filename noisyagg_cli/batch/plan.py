"""The axes and points of a sweep, and where their results go.

Each point has a folder that is named by a hash of its settings. So any later sweep with the same
output finds the point again, whatever other points it has.
"""

import hashlib
import itertools
import json
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from noisyagg_cli.batch.cache import FileCache
from noisyagg_cli.catalogue import config_from_dict, experiment, request_for
from noisyagg_cli.config.document import Key, map_leaves
from noisyagg_cli.config.loader import Config, split_key
from noisyagg_cli.config.sweeps import MAX_POINTS, Range, SweepSection
from noisyagg_cli.running.request import Request

# A range over one of these keys gives whole numbers.
_COUNTS = ("points", "particles", "realizations", "seed", "bins", "mesh_points", "eigenvalues")

# The keys that vary together, each with its values.
Axis = dict[str, list[Any]]


class Point(NamedTuple):
    """One combination of a sweep's values.

    Attributes:
        name: The name of its folder.
        values: Its value of each swept key.
        numbers: The keys and values of any numbers in its settings that had other last bits on the
            processor that named the folder.
    """

    name: str
    values: dict[str, Any]
    numbers: tuple[tuple[Key, float], ...] = ()

    @property
    def label(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.values.items())


@dataclass(frozen=True)
class Task:
    """All that a worker needs to run one point, as plain data.

    Jobs in Slurm's queue hold it pickled, so its name, its module and its fields must stay.
    """

    command: str
    settings: dict[str, Any]
    target: Path
    label: str

    @property
    def name(self) -> str:
        """The name of the point's folder."""
        return self.target.parent.name

    def request(self) -> Request:
        return request_for(self.command, config_from_dict(self.settings, self.label))


class Plan:
    """A sweep's axes, points and paths. `plan_sweep` makes one, and fills in its points and needs.

    Attributes:
        table: The file in which the points' summaries are gathered, such as sweep.h5.
        folder: The folder that holds the folders of the points.
        base: The config without its section `sweep`.
        points: Every combination of the axes' values, in C order.
        memory: The most bytes that one point needs.
        disk: The bytes that all points need together.
        caches: What planning has found out, to be saved once `folder` exists.
    """

    def __init__(self, config: Config, section: SweepSection, table: Path) -> None:
        self.config, self.section, self.table = config, section, table
        self.axes = _read_axes(config, section)
        self.shape = tuple(len(_rows(axis)) for axis in self.axes)
        if (count := math.prod(self.shape)) > MAX_POINTS:
            config.refuse("sweep.over", f"has {count} points, past the limit of {MAX_POINTS}.")
        self.base = config.with_values({"sweep": None})
        self.folder = table.with_suffix("")
        self.slurm_folder = self.folder / "slurm"
        self.file_name = f"{experiment(section.command).kind}.h5"
        self.points: list[Point] = []
        self.memory = self.disk = 0.0
        self.caches: list[FileCache] = []

    @cached_property
    def distinct(self) -> list[Point]:
        """One point for each folder. Points share one if their values make no difference."""
        return list({point.name: point for point in self.points}.values())

    def combinations(self) -> list[dict[str, Any]]:
        """The value of each swept key at each point, in C order."""
        product = itertools.product(*map(_rows, self.axes))
        return [{key: value for row in rows for key, value in row.items()} for rows in product]

    def cache(self, file_name: str, key: Any = None) -> FileCache:
        """Open a cache in the sweep's folder, and add it to `caches`."""
        self.caches.append(FileCache(self.folder / file_name, key))
        return self.caches[-1]

    def target(self, name: str) -> Path:
        """The result of the point with this name."""
        return self.folder.joinpath(name, self.file_name)

    def request(self, values: dict[str, Any]) -> Request:
        """The request at these values of the swept keys. Raises InputError if they are invalid."""
        return request_for(self.section.command, self.base.with_values(values, "sweep.over"))

    def task(self, point: Point) -> Task:
        # A folder's result must hold the very numbers of its name, by which it is found again.
        settings = map_leaves(self.request(point.values).resolved, float, dict(point.numbers).get)
        return Task(self.section.command, settings, self.target(point.name), point.label)


def _read_axes(config: Config, section: SweepSection) -> list[Axis]:
    """An axis for each key of `sweep.over`, or for each group of keys in `sweep.zip`."""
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


def _rows(axis: Axis) -> list[dict[str, Any]]:
    """The values of an axis's keys at each position along it."""
    return [dict(zip(axis, row, strict=True)) for row in zip(*axis.values(), strict=True)]


def naming_settings(request: Request, values: dict[str, Any]) -> dict[str, Any]:
    """The settings that tell a point from every other: its request's identity, and its `time`."""
    time = dict(request.resolved.get("time", {}))
    if not {"time", "time.end"} & set(values):
        time.pop("end", None)  # so that raising it extends every point
    return request.identity | {"time": time}


def folder_name(settings: dict[str, Any]) -> str:
    """The name of the point that has these `naming_settings`."""
    identity = {key: value for key, value in settings.items() if key != "time"}
    text = json.dumps([identity, settings["time"]], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
