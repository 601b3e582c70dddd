"""Notices a row of totals at the foot of a table. "Average" alone proves nothing: it is also an
answer to many questions."""

import math
import re

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.tables.parts import Report, Row

_LABEL = re.compile(r"(grand )?(totals?|sum|summe|mean|average):?", re.IGNORECASE)
_MOST_TOTALS = 3


def check_totals(rows: list[Row], values: Array, columns: list[int], report: Report) -> None:
    """A label that leads the row and a sum that fits are a refusal; one of the two, a warning."""
    for index in range(len(rows) - 1, max(len(rows) - 1 - _MOST_TOTALS, 0), -1):
        row = rows[index]
        others = [(i, cell) for i, cell in enumerate(row.cells) if cell and i not in columns]
        labels = [(i, cell) for i, cell in others if _LABEL.fullmatch(cell)]
        if not labels:
            return
        column, label = labels[0]
        if any(above.cell(column) == label for above in rows[:index]):
            return
        leads, fits = labels[0] == others[0], index > 1 and _sums_up(values[index], values[:index])
        if leads and fits:
            report.refuse(
                row.number,
                f"looks like a total, not like data. Remove it, or else reword {label!r}.",
            )
        if leads or fits:
            report.warn(
                row.number,
                f"is read as data, although it says {label!r}. If it is a summary, remove it.",
            )


def _sums_up(last: Array, above: Array) -> bool:
    """Whether some column ends in its sum or its mean, rounded or not."""
    with np.errstate(over="ignore", invalid="ignore"):
        summaries = [*above.sum(axis=0).tolist(), *above.mean(axis=0).tolist()]
    return any(
        math.isclose(value, summary) or any(value == round(summary, d) for d in range(1, 10))
        for value, summary in zip(2 * last.tolist(), summaries, strict=True)
    )
