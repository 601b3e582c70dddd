"""Finds the header, and with it the row at which the data start."""

import re
from dataclasses import dataclass, replace

from noisyagg_cli.tables.cells import count_up, folded, holds_names, is_number, is_unit, is_word
from noisyagg_cli.tables.parts import Query, Report, Row, Sheet
from noisyagg_cli.tables.shape import Shape
from noisyagg_cli.tables.subheaders import Kind, count_subheaders, kind_of, marks_no_units

_DECIMAL = re.compile(r"\d[.,]\d")


@dataclass(frozen=True)
class Header:
    """The data start at index `start` of the rows. `names` come from `row`, if there are any.

    If `shifted`, that row is one cell short, and the first column is taken for row labels.
    """

    start: int
    row: Row | None = None
    names: list[str] | None = None
    shifted: bool = False


def spellings(row: Row, sought: list[str]) -> list[list[str]]:
    """The names that a row may give to the columns. NumPy writes them in a comment."""
    if not row.marked or folded(row.cells[0]) in ["", *map(folded, sought)]:
        return [row.cells]
    first, rest = row.cells[0].lstrip("#% ").strip('"'), row.cells[1:]
    return [[first, *rest]] if first else [rest, ["", *rest]]


def find_header(sheet: Sheet, shape: Shape, query: Query, report: Report) -> Header:
    return _Search(sheet, shape, query, report).header()


@dataclass
class _Search:
    sheet: Sheet
    shape: Shape
    query: Query
    report: Report

    def __post_init__(self) -> None:
        self.rows = self.sheet.rows
        typical = (i for i, row in enumerate(self.rows) if self.shape.is_typical(row))
        self.first_typical = next(typical, len(self.rows))

    def header(self) -> Header:
        if self.query.header is False:
            return Header(self._below_titles())
        return self._by_names() or self._numbered(self._by_words())

    def _as_header(self, index: int) -> Header | None:
        """The row as a header, if it has a cell for each column."""
        row, shape = self.rows[index], self.shape
        # Spaces split titles and names as well, and a comment may list anything.
        may_be_wider = self.sheet.delimiter != " " and not row.marked
        options = spellings(row, self.query.sought)
        # A mark on its own may head a column of labels. Before a space or a tab, it may not.
        if self.sheet.delimiter not in (" ", "\t") or len(options[-1]) == shape.width:
            options = options[-1:]
        for names in options:
            if len(names) >= shape.used and (may_be_wider or not any(names[shape.width :])):
                return Header(index + 1, row, names)
        if len(options[0]) == shape.used - 1:  # R leaves out the name of its row labels
            return Header(index + 1, row, ["", *options[0]], shifted=True)
        return None

    def _by_names(self) -> Header | None:
        """The row with the names that were asked for, or with our defaults above all data."""
        sought, found = self.query.sought, None
        if not sought:
            return None
        for index in range(len(self.rows) if self.query.names else self.first_typical):
            row = self.rows[index]
            if found and not row.marked and any(map(is_number, row.cells)):
                break
            if not any(holds_names(names, sought) for names in spellings(row, sought)):
                continue
            header = self._as_header(index)
            if header and holds_names(header.names or [], sought):
                # A title or a comment may mention the names too, so the last such row counts.
                found = found if found and row.marked else header
        if found is None:
            return None
        if found.start > self.first_typical + 1:
            self.report.warn(
                self.rows[self.first_typical].number,
                f"holds numbers, but is above the header in row {self.rows[found.start - 1].number}"
                ", so it is left out. Move it below the header, or start it with #.",
            )
        names = list(map(folded, found.names or []))
        columns = [names.index(folded(name)) for name in sought]
        skipped = count_subheaders(
            self.rows, found.start, columns, self.shape, self.query, self.report
        )
        return replace(found, start=found.start + skipped)

    def _is_heading(self, index: int) -> bool:
        """A row of words where the numbers go. Below another row, `about 0.3` is not one."""
        row, codes = self.rows[index], list(map(folded, self.query.missing or []))
        cells = [row.cell(column) for column in self.shape.numeric]
        words = [cell for cell in cells if is_word(cell) and folded(cell) not in codes]
        follows = index > 0 and not self.rows[index - 1].marked
        return (
            bool(words)
            and not row.marked
            and not any(is_number(cell) for cell in cells)
            and not (follows and any(map(_DECIMAL.search, cells)))
        )

    def _by_words(self) -> Header:
        """With no names to go by: the last row of words above the data, or else a comment."""
        headings = [index for index in range(self.first_typical) if self._is_heading(index)]
        if headings:
            index, start = self._top_of_header(headings)
        else:
            index = start = self._below_titles()
        above = map(self._as_header, range(min(index, start - 1), -1, -1))
        header = next(filter(None, above), Header(0))
        while start < self.first_typical and self.rows[start].marked:
            if header.row is None or header.shifted:  # then a comment may be a better header
                header = self._as_header(start) or header
            start += 1
        return replace(header, start=start)

    def _top_of_header(self, headings: list[int]) -> tuple[int, int]:
        """The indices of the header and of the first row of data.

        The last rows of words may be units, or answers in words, with the header above them.
        """
        asked = [int(c) - 1 for c in self.query.asked if c.isdecimal() and 0 < len(c) < 9]
        columns = [column for column in asked if column >= 0] or self.shape.numeric
        index, start = headings[-1], headings[-1] + 1
        while index - 1 in headings and self._continues(index, columns):
            kind = kind_of(self.rows, index, columns, self.shape, self.query)
            if kind == Kind.DATA:
                start = index
            elif kind != Kind.HEADER:
                if start == headings[-1] + 1:
                    self.report.warn(
                        self.rows[index].number,
                        "is taken for the header, and the row above it for a title. If that one "
                        "is the header, this row is lost. Name the column with `columns`.",
                    )
                    break
                start = index
            elif not any(map(is_unit, self.rows[index].cells)):
                break
            index -= 1
        if start < len(self.rows) - 1 and marks_no_units(self.rows, start, columns):
            start += 1
        return index, start

    def _continues(self, index: int, columns: list[int]) -> bool:
        """Whether the row right above this one could be its header."""
        above, row = self.rows[index - 1], self.rows[index]
        return (
            above.number + above.lines == row.number
            and len(above.cells) >= self.shape.used
            and self._as_header(index - 1) is not None
            and all(is_word(above.cell(column)) for column in columns)
        )

    def _below_titles(self) -> int:
        """Titles are words that don't fill a row. A damaged row counts as data, and is reported."""
        start = self.first_typical
        while start:
            row = self.rows[start - 1]
            filled = [cell for cell in row.cells if cell]
            is_title = is_word(filled[0]) and len(filled) != self.shape.used
            has_data = len(row.cells) == self.shape.width and any(
                is_number(row.cell(column)) for column in self.shape.numeric
            )
            if is_title and not has_data and not row.marked:
                break
            start -= 1
        while start < self.first_typical and self.rows[start].marked:
            start += 1
        return start

    def _numbered(self, header: Header) -> Header:
        """The first row of numbers may itself be the header: pandas names columns 0, 1, …"""
        start = header.start
        titled = header.row is not None and not header.row.marked
        if start >= len(self.rows) or (titled and not header.shifted):
            return header
        row, used = self.rows[start], self.shape.used
        cells = row.cells[:used]
        counts = count_up(cells if cells[0] or used == 1 else cells[1:], 0)
        if titled and not counts:
            return header
        indexed = [below.cells[0] for below in self.rows[start : start + 2]] == ["", "0"]
        # A year, say, was asked for, and no column has such a number.
        asked = self.query.asked
        named = holds_names(cells, asked) and any(len(c) > len(str(used)) for c in asked)
        if self.query.header or (counts and indexed) or (named and any(map(is_word, cells))):
            return Header(start + 1, row, row.cells)
        has_word = any(is_word(row.cell(c)) for c in self.shape.numeric + self.shape.dated)
        if (counts and not holds_names(header.names or [], self.query.wanted)) or has_word:
            self.report.warn(
                row.number,
                f"({', '.join(cells)[:40]}) is read as data, but looks like names of columns. Set "
                "`header: true` or `header: false` beside `path`.",
            )
        return header
