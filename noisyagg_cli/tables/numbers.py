"""The cells of the chosen columns → numbers. No other column is judged."""

import math
import re
from typing import NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.tables.cells import StoredNumber, folded, in_ascii, is_date, is_missing, value_of
from noisyagg_cli.tables.parts import Query, Report, listing

_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_MARKS = {"point": ".", "comma": ","}


class Column(NamedTuple):
    title: str
    cells: list[str]


def read_numbers(
    columns: list[Column], rows: list[int], query: Query, delimiter: str | None, report: Report
) -> tuple[Array, Array]:
    """The values (row, column), and which of `rows` they come from. The rest are `missing`."""
    values = np.empty((len(rows), len(columns)))
    for index, column in enumerate(columns):
        codes = query.missing
        if codes and index == len(query.wanted):
            # 77 may be a code among the answers, but it is a fair count.
            codes = [code for code in codes if (value := value_of(code)) is None or value < 0]
        values[:, index] = _parse(column, rows, codes, report)
    kept = np.isnan(values).sum(axis=1) == 0
    if not kept.any():
        report.refuse(None, "has a missing value in every row. Check `columns` and `missing`.")
    if query.missing is not None:
        skipped = np.array(rows)[~kept].tolist()
        which = f" (rows: {listing(skipped, 5)})" if skipped else ""
        report.notes.append(f"Skipped {len(skipped)} rows with missing values{which}.")
    typed = [
        (rows[index], in_ascii(cell))
        for index in np.flatnonzero(kept).tolist()
        for column in columns
        if not isinstance(cell := column.cells[index], StoredNumber)
    ]
    _check_marks(typed, query.decimal, delimiter, report)
    return values[kept], kept


def _parse(column: Column, rows: list[int], codes: list[str] | None, report: Report) -> list[float]:
    """NaN stands for a missing value."""
    words = set(map(folded, codes or []))
    numbers = set(map(value_of, codes or []))
    values = []
    for row, cell in zip(rows, column.cells, strict=True):
        value = value_of(cell)
        if value is not None and not math.isinf(value):
            values.append(math.nan if value in numbers else value)
        elif codes is not None and (is_missing(cell) or folded(cell) in words):
            values.append(math.nan)
        elif is_missing(cell):
            report.refuse(
                row,
                f"has a missing value in column {column.title}. Fill it in, or set `missing: []` "
                "beside `path` to skip such rows.",
            )
        else:
            report.refuse(row, f"has {cell[:40]!r} in column {column.title}, {why_no_number(cell)}")
    return values


def why_no_number(cell: str) -> str:
    if cell.startswith("="):
        return (
            "which is a formula with no stored value. Open the file in a spreadsheet program and "
            "save it again."
        )
    if is_date(cell):
        return "which is a date or a time. Choose another column, or format this one as numbers."
    if cell.casefold() in ("true", "false"):
        return "which is a truth value. Choose another column, or write 1 and 0."
    if re.fullmatch(r"\([0-9][0-9.,]*\)|[0-9][0-9.,]*-", cell):
        return "which is not a plain number. If it is negative, write the minus sign in front."
    if re.fullmatch(r"[-+]?[0-9][0-9.,'\s]*[0-9]", cell):
        return "which is not a plain number. Write it without marks between the thousands."
    return "which is not a number. Correct or remove the row, or list the value in `missing`."


def _check_marks(
    typed: list[tuple[int, str]], decimal: str, delimiter: str | None, report: Report
) -> None:
    """One decimal mark holds throughout, and it must not be one that could mark thousands."""
    marked = [item for item in typed if "." in item[1] or "," in item[1]]
    if not marked:
        return
    first_row, first = marked[0]
    mark = _MARKS.get(decimal, "," if "," in first else ".")
    for row, cell in marked:
        if mark not in cell:
            report.refuse(
                row, f"has {cell}, but the other decimal mark is in use. Use one throughout."
            )
    if decimal != "auto" or not all(_THOUSANDS.fullmatch(cell) for _, cell in marked):
        return
    # Semicolons stand between cells in the countries that write decimal commas.
    if mark == "," and delimiter != ";":
        report.refuse(
            first_row,
            f"has {first}, whose comma may mark thousands. Drop it, or set `decimal: comma`.",
        )
    if mark == "." and delimiter == ";" and len(marked) < len(typed):
        report.warn(
            first_row,
            f"has {first}, whose point is read as a decimal mark, but may mark thousands. Drop "
            "it, or set `decimal: point`.",
        )
