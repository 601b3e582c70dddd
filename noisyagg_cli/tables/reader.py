"""Reads the chosen columns of a table: first its cells, then its header, and then the numbers.

No row of data is dropped or invented. What cannot be settled is a warning or a refusal.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.tables.arrays import read_array
from noisyagg_cli.tables.body import check_row_labels, data_rows
from noisyagg_cli.tables.cells import is_number
from noisyagg_cli.tables.columns import Columns
from noisyagg_cli.tables.dialects import read_sheet
from noisyagg_cli.tables.header import find_header
from noisyagg_cli.tables.numbers import Column, read_numbers, why_no_number
from noisyagg_cli.tables.parts import Query, Report, Sheet
from noisyagg_cli.tables.shape import Shape
from noisyagg_cli.tables.totals import check_totals
from noisyagg_cli.tables.workbook import SAVE_AS, read_workbook
from noisyagg_cli.text import read_bytes

# A file's first bytes tell its format more surely than its name does.
_NPY, _ZIP, _OLD_OFFICE = b"\x93NUMPY", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Table:
    """`values` (row, quantity) and their `weights` come from the lines that `rows` numbers."""

    values: Array
    weights: Array | None
    rows: Sequence[int]
    report: Report


def read_table(path: Path, wanted: list[str], **options: Any) -> Table:
    """One column for each name in `wanted`. The options are those of a `Query`."""
    query, report = Query(wanted, **options), Report(path)
    start = read_bytes(path, len(_NPY))
    if start.startswith(_OLD_OFFICE):
        report.refuse(None, f"is an old workbook (.xls), or one with a password. {SAVE_AS}")
    if start.startswith(_ZIP):
        return _from_sheet(read_workbook(query, report), query, report)
    if query.sheet is not None:
        report.refuse(None, "is not an .xlsx workbook, so it has no sheets. Remove `sheet`.")
    if start == _NPY:
        return _from_array(query, report)
    return _from_sheet(read_sheet(query, report), query, report)


def table_of_numbers(values: Array, names: list[str] | None, query: Query, report: Report) -> Table:
    """The chosen columns of an array (row, column), in which NaN stands for an empty cell."""

    def cells(column: int) -> Iterator[str]:
        return ("" if np.isnan(value) else f"{value:.17g}" for value in values[:, column])

    columns = Columns(names, values.shape[1], cells, report)
    indices = columns.choose(query)
    for row, column in np.argwhere(~np.isfinite(values[:, indices]))[:1]:
        title = columns.title(indices[column])
        report.refuse(row, f"has no finite number in column {title}. Drop such rows first.")
    chosen = [Column(columns.title(index), []) for index in indices]
    table = _finish(values[:, indices], range(len(values)), chosen, query, report)
    if names is None:  # then there is nothing to tell
        report.notes.clear()
    return table


def _from_array(query: Query, report: Report) -> Table:
    if query.header is not None:
        report.refuse(None, "is an array, which has no row of names. Remove `header`.")
    if query.decimal != "auto":
        report.refuse(None, "is an array, which has no decimal marks. Remove `decimal`.")
    columns = read_array(query, report)
    chosen = [Column(columns.title(i), list(columns.cells(i))) for i in columns.choose(query)]
    rows = list(range(1, len(chosen[0].cells) + 1))
    values, kept = read_numbers(chosen, rows, query, None, report)
    return _finish(values, list(compress(rows, kept)), chosen, query, report)


def _from_sheet(sheet: Sheet, query: Query, report: Report) -> Table:
    if not sheet.rows:
        report.refuse(None, "is empty: it holds no rows of numbers.")
    if not query.names and not any(any(map(is_number, row.cells)) for row in sheet.rows):
        last = next(filter(None, reversed(sheet.rows[-1].cells)))
        report.refuse(
            None, f"holds no rows of numbers. It ends in {last[:40]!r}, {why_no_number(last)}"
        )
    shape = Shape.of(sheet.rows)
    header = find_header(sheet, shape, query, report)
    below = sheet.rows[header.start :]
    below = [row for row in below if not row.marked] or below
    columns = Columns(header.names, shape.used, lambda i: (row.cell(i) for row in below), report)
    indices = columns.choose(query)
    rows = data_rows(sheet, header, shape, indices, report)
    if header.names and len(indices) < shape.width and (query.names or query.columns is None):
        check_row_labels(rows, header, sheet, report)
    chosen = [Column(columns.title(i), [row.cell(i) for row in rows]) for i in indices]
    values, kept = read_numbers(chosen, [r.number for r in rows], query, sheet.delimiter, report)
    rows = list(compress(rows, kept))
    check_totals(rows, values, indices, report)
    return _finish(values, [row.number for row in rows], chosen, query, report)


def _finish(
    values: Array, rows: Sequence[int], chosen: list[Column], query: Query, report: Report
) -> Table:
    count, weights = len(query.wanted), None
    used = f"columns: {', '.join(column.title for column in chosen[:count])}"
    if query.weights is not None:
        weights, used = values[:, count], f"{used}; weights: {chosen[count].title}"
        if (negative := weights < 0).any():
            report.refuse(
                rows[int(negative.argmax())],
                "has a negative weight. Correct it, or list the value in `missing`.",
            )
        if not weights.any():
            report.refuse(None, "has a weight of 0 in every row. Check `weights`.")
    source = report.path.name + ("" if report.sheet is None else f", sheet {report.sheet!r}")
    report.notes.insert(0, f"Read {len(rows)} rows of {source} ({used}).")
    if report.other_sheets:
        report.notes.append(report.other_sheets)
    return Table(values[:, :count], weights, rows, report)
