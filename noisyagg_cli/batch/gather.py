"""Gathers the summaries of a sweep's points in one table: sweep.h5, and a CSV beside it."""

import contextlib
import json
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.batch.plan import Plan
from noisyagg_cli.batch.status import StatusReport
from noisyagg_cli.config.loader import Config
from noisyagg_cli.config.values import number
from noisyagg_cli.config.yaml_io import dump_yaml, parse_yaml
from noisyagg_cli.errors import InputError
from noisyagg_cli.running.control import Reporter
from noisyagg_cli.running.provenance import provenance
from noisyagg_cli.running.reuse import is_of_this_version
from noisyagg_cli.running.rounding import with_stored_numbers
from noisyagg_cli.storage.content import Content, Dataset
from noisyagg_cli.storage.export import to_csv
from noisyagg_cli.storage.output import Output
from noisyagg_cli.storage.result import Result, open_if_present


def gather(plan: Plan, report: StatusReport, reporter: Reporter) -> Result:
    """Write the table from a report on all points of the plan, and return it.

    An earlier table or CSV is overwritten only if nothing is lost by that, and otherwise renamed.
    """
    datasets, csv_path = _datasets(plan, report), plan.table.with_suffix(".csv")
    summary = {"command": plan.section.command, **report.counts}
    content = Content("sweep", None, datasets, summary, report.warnings, status=report.status)
    seconds = sum(status.scalars.get("wall_time", 0.0) for status in report.statuses)
    content.provenance = provenance(plan.config.plain(), None, seconds)
    content.least_format = plan.config.settings.least_format
    complete = datasets["result"][1][datasets["state"][1] == "complete"]
    with Output(plan.table, reporter.file_renamed) as output:
        earlier = open_if_present(plan.table)
        if earlier and _adds_nothing(earlier, plan.config, complete):
            output.superseded.add(plan.table)
            if csv_path.is_file() and csv_path.read_bytes() == to_csv(earlier).encode():
                output.superseded.add(csv_path)
        output.publish(content)
        table = output.result()
        output.publish_text(csv_path, to_csv(table))
    return table


def _datasets(plan: Plan, report: StatusReport) -> dict[str, Dataset]:
    """The table's coordinates, its scalars over all axes, and its events over one more."""
    axes = tuple(next(iter(axis)).replace("/", "_") for axis in plan.axes)
    datasets: dict[str, Dataset] = {
        key.replace("/", "_"): ((name,), _coordinate(values))
        for name, axis in zip(axes, plan.axes, strict=True)
        for key, values in axis.items()
    }
    rows: list[dict[str, Any]] = []
    for point, status in zip(plan.points, report.statuses, strict=True):
        message = status.error or " ".join(status.warnings)
        path = f"{plan.folder.name}/{point.name}/{plan.file_name}"
        rows.append({"state": status.state, **status.scalars, "message": message, "result": path})
    for name in dict.fromkeys([*max(rows, key=len), *(name for row in rows for name in row)]):
        if name not in datasets:  # a swept `mass` is also a scalar, and stays a coordinate
            datasets[name] = axes, _column([row.get(name) for row in rows]).reshape(plan.shape)
    # Every point has room for as many events as any has.
    events = [status.events for status in report.statuses]
    if most := max((len(column) for row in events for column in row.values()), default=0):
        for name in dict.fromkeys(name for row in events for name in row):
            padded = [v for row in events for v in [*row.get(name, ()), *[None] * most][:most]]
            datasets[name] = (*axes, "event"), _column(padded).reshape(*plan.shape, most)
    return datasets


def _adds_nothing(earlier: Result, config: Config, complete: Array) -> bool:
    """Whether an earlier table is of the same sweep, and all its results are among `complete`."""
    if not is_of_this_version(earlier):
        return False
    settings = config.plain()
    with contextlib.suppress(InputError):
        stored = parse_yaml(earlier.attrs["config"], str(earlier.path)).data
        settings = with_stored_numbers(settings, stored, config)
    if dump_yaml(settings) != earlier.attrs["config"]:
        return False
    return set(earlier["result"][earlier["state"] == "complete"]) <= set(complete)


def _coordinate(values: list[Any]) -> Array:
    """The values of a swept key: as integers if possible, or else as floats, or else as text."""
    if all(type(value) is int and abs(value) < 2**63 for value in values):
        return np.array(values)
    try:
        return np.array([number(value) for value in values])
    except ValueError:
        return np.array([v if isinstance(v, str) else json.dumps(v) for v in values])


def _column(values: list[Any]) -> Array:
    """Numbers or texts as an array, in which a None becomes NaN or the empty text."""
    if any(isinstance(value, str) for value in values):
        return np.array([value or "" for value in values], dtype=object)
    return np.array([np.nan if value is None else value for value in values])
