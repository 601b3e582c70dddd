"""Lines of text → rows of cells. Quotes are read first, so a cell may hold anything."""

import csv
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from noisyagg_cli.tables.cells import is_marked, is_number
from noisyagg_cli.tables.parts import MAX_BYTES, Report, Row


class Dialect(NamedTuple):
    """With `aligned`, any run of spaces and tabs is one delimiter, so no cell can be empty."""

    delimiter: str
    aligned: bool = False


_LIMIT_LOCK = threading.RLock()


@contextmanager
def long_cells() -> Iterator[None]:
    """Lifts the csv module's limit on the length of a cell, which the whole process shares."""
    with _LIMIT_LOCK:
        limit = csv.field_size_limit(MAX_BYTES)
        try:
            yield
        finally:
            csv.field_size_limit(limit)


def split_rows(lines: list[str], dialect: Dialect, report: Report | None = None) -> Iterator[Row]:
    for index, count, cells in _records(lines, dialect):
        line = lines[index]
        if report and cells and cells[-1].endswith("\n") and count == 1 and not is_marked(line):
            report.warn(
                index + 1,
                "opens a quote that is not closed, so it is taken to end with its line. Close the "
                "quote, or remove it.",
            )
        cells = [cell.strip() for cell in cells]
        if cells == [""] and '"' in line:  # how a missing value is written in a single column
            cells = ["NA"]
        if any(cells):
            yield Row(index + 1, cells, count == 1 and is_marked(line), line[:1] == '"', count)


def _records(lines: list[str], dialect: Dialect) -> Iterator[tuple[int, int, list[str]]]:
    """For each record: the index of its first line, its number of lines, and its cells."""
    done = fed = 0

    def parser(first: int, end: int, strict: bool) -> Iterator[list[str]]:
        skip_spaces = dialect.aligned or dialect.delimiter != " "
        return csv.reader(
            feed(first, end),
            delimiter=dialect.delimiter,
            skipinitialspace=skip_spaces,
            strict=strict,
        )

    def feed(first: int, end: int) -> Iterator[str]:
        nonlocal fed
        for index in range(first, end):
            fed, line = index + 1, lines[index]
            yield (line.strip().replace("\t", " ") if dialect.aligned else line) + "\n"

    while done < len(lines):
        try:
            for cells in parser(done, len(lines), strict=True):
                yield done, fed - done, cells
                done = fed
        except csv.Error:
            # A stray quote must not swallow the rows below it, so its line is read alone.
            cells = next(parser(done, done + 1, strict=False))
            # This drops the quotes of "1",5, and what is left must not pass for a number.
            joined = [c for c in cells if is_number(c.strip()) and c.strip() not in lines[done]]
            yield done, 1, [f'"{cell}"' if cell in joined else cell for cell in cells]
            done += 1
