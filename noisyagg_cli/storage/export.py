"""A result's series as CSV."""

import csv
import io
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.box import AXIS_NAMES
from noisyagg_cli.model.series import CENTRE
from noisyagg_cli.storage.content import space_axes
from noisyagg_cli.storage.result import Result


def to_csv(result: Result) -> str:
    """One row for each time, mode or point; for a minimizer, each point of its grid.

    A series gives a column for each species and axis, such as mass_prey and centre_x. One of
    several realizations gives their mean, and its standard error.
    """
    leading = [axis for axis in ("time", "mode", "point") if axis in result][:1]
    axes = result.axes("state") if "state" in result else tuple(leading) or space_axes(result.grid)
    shape = tuple(result.shapes[axis][0] for axis in axes)
    along_one: dict[str, Array] = {}
    along_all: dict[str, Array] = {}
    for name in dict.fromkeys([*axes, *result.shapes]):
        if name.startswith("restart"):
            continue
        own = result.axes(name)
        if len(own) == 1 and own[0] in axes:
            column = result[name].reshape([-1 if axis == own[0] else 1 for axis in axes])
            along_one[name] = np.broadcast_to(column, shape).ravel()
        elif set(axes) <= set(own) <= {*axes, "species", "axis", "realization"}:
            along_all |= _columns(name, _stored(result, name, own), own, result.species)
    columns = along_one | along_all
    return _format([list(columns), *zip(*(c.tolist() for c in columns.values()), strict=True)])


def _stored(result: Result, name: str, axes: tuple[str, ...]) -> Array:
    """The centres of the realizations are taken on one side of a seam, so that they have a mean."""
    values = result[name]
    if name == CENTRE and "realization" in axes:
        last = np.moveaxis(values, 1, -1)
        for axis, own in enumerate(np.moveaxis(last, 1, 0) if "axis" in axes else [last]):
            own[...] = result.grid.unwrapped(own, axis)
    return values


def _columns(
    name: str, values: Array, axes: tuple[str, ...], species: tuple[str, ...]
) -> dict[str, Array]:
    for axis, labels in (("axis", AXIS_NAMES), ("species", species)):
        if axis in axes and labels:
            rest = tuple(other for other in axes if other != axis)
            parts = zip(labels, np.moveaxis(values, axes.index(axis), 0), strict=False)
            each = (_columns(f"{name}_{label}", own, rest, species) for label, own in parts)
            return {key: column for own in each for key, column in own.items()}
    if "realization" not in axes:
        return {name: values.ravel()}
    if (count := values.shape[-1]) == 1:
        return {name: values.ravel()}
    return {name: values.mean(-1), f"{name}_error": values.std(-1, ddof=1) / math.sqrt(count)}


def _format(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value):
        return "'" + value
    return "" if isinstance(value, float) and math.isnan(value) else value
