"""Tells a header's further rows, such as units or questions, from first answers given in words."""

from enum import Enum, auto

from noisyagg_cli.tables.cells import folded, is_date, is_number, is_unit, is_word
from noisyagg_cli.tables.parts import SAMPLE_ROWS, Query, Report, Row
from noisyagg_cli.tables.shape import Shape

_MOST_SUBHEADERS = 3
# How each cell in the last row of a Qualtrics header begins.
_QUALTRICS = ('{"ImportId"', "{'ImportId'")


class Kind(Enum):
    HEADER = auto()
    PROBABLY_HEADER = auto()
    UNKNOWN = auto()
    DATA = auto()


def kind_of(rows: list[Row], index: int, columns: list[int], shape: Shape, query: Query) -> Kind:
    """What the row at `index` is, given that a header stands above it."""
    row = rows[index]
    if any(is_number(row.cell(column)) for column in columns):
        return Kind.DATA
    if any(r.cells[0].startswith(_QUALTRICS) for r in rows[index : index + _MOST_SUBHEADERS]):
        return Kind.HEADER
    telling = sorted({*columns, *shape.numeric, *shape.dated})
    cells = [row.cell(column) for column in telling]
    if any(is_number(cell) or is_date(cell) for cell in cells):
        return Kind.DATA
    words = [cell for cell in cells if is_word(cell)]
    if marks_no_units(rows, index, columns):
        return Kind.HEADER
    if words and all(map(is_unit, words)):
        return Kind.HEADER
    codes = list(map(folded, query.missing or []))
    chosen = [row.cell(column) for column in columns]
    if not any(is_word(cell) and folded(cell) not in codes for cell in chosen):
        return Kind.DATA
    nearby = rows[max(index - 1, 0) : index] + rows[index + 1 : index + SAMPLE_ROWS]
    if any(is_word(row.cell(c)) and row.cell(c) == r.cell(c) for c in telling for r in nearby):
        return Kind.DATA  # answers recur, and headers don't
    # Nobody gives a date or a density in words.
    if "density" in query.wanted or any(is_word(row.cell(column)) for column in shape.dated):
        return Kind.HEADER
    bracketed = all(word[0] in "([" for word in words)
    return Kind.PROBABLY_HEADER if len(telling) > 1 or bracketed else Kind.UNKNOWN


def marks_no_units(rows: list[Row], index: int, columns: list[int]) -> bool:
    """Whether a row has a dash for "no unit" in the chosen columns, and only units elsewhere.

    A dash may also be a missing answer. Such a row would have a label, or the dash would recur.
    """
    row, below = rows[index], rows[index + 1 : index + SAMPLE_ROWS]
    filled = [cell for cell in row.cells if cell]
    dashes = any(row.cell(column) == "-" for column in columns)
    recurs = any(other.cell(column) == "-" for other in below for column in columns)
    return dashes and len(row.cells) > 1 and all(map(is_unit, filled)) and not recurs


def count_subheaders(
    rows: list[Row], start: int, columns: list[int], shape: Shape, query: Query, report: Report
) -> int:
    """How many rows from `start` on still belong to the header. Any other row is data."""
    count = 0
    for index in range(start, min(start + _MOST_SUBHEADERS, len(rows) - 1)):
        row = rows[index]
        if row.marked:
            continue
        kind = kind_of(rows, index, columns, shape, query)
        if kind in (Kind.DATA, Kind.UNKNOWN):
            break
        if kind == Kind.PROBABLY_HEADER:
            report.warn(
                row.number,
                "has words in every column of numbers, so it is taken for a part of the header. "
                "If it is, remove it; if it holds answers, write them as numbers.",
            )
        count = index + 1 - start
    return count
