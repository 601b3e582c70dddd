"""A result's series as CSV."""

import csv
import io
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from noisyagg_cli.storage.content import space_axes
from noisyagg_cli.storage.result import Result


def to_csv(result: Result) -> str:
    """One row for each time, mode or point; for a minimizer, each point of its grid.

    A series of each species gives a column for each, such as mass_prey.
    """
    leading = [axis for axis in ("time", "mode", "point") if axis in result][:1]
    axes = result.axes("state") if "state" in result else tuple(leading) or space_axes(result.grid)
    shape = tuple(result.shapes[axis][0] for axis in axes)
    along_one, along_all = {}, {}
    for name in dict.fromkeys([*axes, *result.shapes]):
        if name.startswith("restart"):
            continue
        own = result.axes(name)
        if len(own) == 1 and own[0] in axes:
            column = result[name].reshape([-1 if axis == own[0] else 1 for axis in axes])
            along_one[name] = np.broadcast_to(column, shape).ravel()
        elif own == axes:
            along_all[name] = result[name].ravel()
        elif result.species and own in (("species", *axes), (*axes, "species")):
            by_species = np.moveaxis(result[name], own.index("species"), 0)
            for species, column in zip(result.species, by_species, strict=True):
                along_all[f"{name}_{species}"] = column.ravel()
    columns = along_one | along_all
    return _format([list(columns), *zip(*(c.tolist() for c in columns.values()), strict=True)])


def _format(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value):
        return "'" + value
    return "" if isinstance(value, float) and math.isnan(value) else value
