"""Finds the delimiter, by splitting the top of a table in every way and comparing the results."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from noisyagg_cli.tables.cells import folded, holds_names, is_missing, is_number
from noisyagg_cli.tables.delimited import Dialect, long_cells, split_rows
from noisyagg_cli.tables.header import spellings
from noisyagg_cli.tables.parts import MAX_BYTES, SAMPLE_ROWS, Query, Report, Row, Sheet
from noisyagg_cli.text import read_text

SEMICOLON, TAB, BAR, COMMA = map(Dialect, ";\t|,")
ALIGNED, ONE_SPACE = Dialect(" ", aligned=True), Dialect(" ")
# A table of one column has no delimiter, and read_text lets no text with this character through.
UNSPLIT = Dialect("\x01")

_DECLARATION = re.compile(r'"?sep=([^"]?)"?')
# Digits after a comma that nobody would write as a whole number: 1,05 or -0,5.
_ONLY_DECIMAL = re.compile(r",0[0-9]|-0,")


def read_sheet(query: Query, report: Report) -> Sheet:
    lines = read_text(report.path, "table", MAX_BYTES, lenient=True).split("\n")
    with long_cells():
        dialect = None
        for index, line in enumerate(lines[:SAMPLE_ROWS]):
            if declared := _DECLARATION.fullmatch(line.strip(" ")):  # Excel's way to name it
                lines[index] = ""
                dialect = Dialect(declared[1]) if declared[1] else None
            elif line.strip():
                break
        dialect = dialect or _detect(lines, query, report)
        return Sheet(list(split_rows(lines, dialect, report)), dialect.delimiter, dialect.aligned)


def _is_plain_number(cell: str) -> bool:
    """In `1, 2` the first comma is a delimiter, although `1,` could be a number."""
    return is_number(cell) and not cell.endswith(",")


@dataclass
class _Trial:
    """The top of a table as one dialect splits it, down to SAMPLE_ROWS rows with digits."""

    dialect: Dialect
    rows: list[Row]
    body: list[Row]

    @classmethod
    def of(cls, lines: list[str], dialect: Dialect) -> "_Trial":
        rows, body = [], []
        for row in split_rows(lines, dialect):
            rows.append(row)
            if not row.is_comment and re.search(r"\d", "".join(row.cells)):
                body.append(row)
                if len(body) == SAMPLE_ROWS:
                    break
        return cls(dialect, rows, body)

    @cached_property
    def numbers(self) -> Counter[int]:
        """How many each column holds. Titles, which have another width, don't count."""
        rows = [row for row in self.body if (len(row.cells) > 1) == (self.width > 1)]
        return Counter(i for row in rows for i, c in enumerate(row.cells) if _is_plain_number(c))

    @cached_property
    def width(self) -> int:
        widths = Counter(len(row.cells) for row in reversed(self.body))
        return widths.most_common(1)[0][0] if widths else 1

    @property
    def longest_column(self) -> int:
        return max(self.numbers.values(), default=0)

    @property
    def is_all_numbers(self) -> bool:
        plain = [all(_is_plain_number(c) or is_missing(c) for c in row.cells) for row in self.body]
        return 2 * sum(plain) >= len(plain) > 0

    @property
    def title(self) -> Row | None:
        """The last row above the numbers."""
        above = None
        for row in self.rows:
            whole = not row.marked and len(row.cells) == self.width
            if whole and any(map(is_number, row.cells)):
                break
            above = row
        return above

    @property
    def regularity(self) -> tuple[bool, bool]:
        """Whether the row above the numbers is as wide as they are, and whether they all are."""
        top = self.title.number if self.title else 0
        widths = {len(row.cells) for row in self.body if row.number > top}
        headed = self.title is not None and len(self.title.cells) == self.width > 1
        return headed, widths == {self.width}

    def rows_under(self, names: list[str]) -> int:
        """How many rows have numbers under these names; -1 if no row holds the names."""
        for index, row in enumerate(self.rows):
            headers = [cells for cells in spellings(row, names) if holds_names(cells, names)]
            if headers:
                # R leaves out the name of its row labels.
                headers += [["", *cells] for cells in headers if self.dialect != ONE_SPACE]
                below = self.rows[index + 1 :]
                below = [other for other in below if not other.is_comment] or below
                if fitting := max(self._fitting(header, names, below) for header in headers):
                    return fitting
        return 0 if any(holds_names(row.cells, names) for row in self.rows) else -1

    def _fitting(self, header: list[str], names: list[str], rows: list[Row]) -> int:
        columns = [list(map(folded, header)).index(folded(name)) for name in names]
        if self.dialect.delimiter == " ":
            rows = [row for row in rows if len(row.cells) == len(header)]
        return sum(
            not any(row.cells[len(header) :])
            and all(_is_plain_number(row.cell(column)) for column in columns)
            for row in rows
        )


def _detect(lines: list[str], query: Query, report: Report) -> Dialect:
    every = (UNSPLIT, SEMICOLON, TAB, BAR, COMMA, ONE_SPACE, ALIGNED)
    trials = {dialect: _Trial.of(lines, dialect) for dialect in every}
    guess = _by_shape(trials, query)
    named = _by_names(trials, query)
    if named == [ONE_SPACE, ALIGNED]:
        return ONE_SPACE if _has_single_spaces(lines, query) else ALIGNED
    if named and (
        guess not in named or (guess == ALIGNED and TAB in named)
    ):  # aligning spaces would absorb tabs
        return named[0]
    if named and UNSPLIT not in named:
        return guess
    if guess == COMMA and query.decimal == "auto" and trials[UNSPLIT].is_all_numbers:
        return _one_number_or_two(trials[UNSPLIT], query, report)
    return guess


def _by_names(trials: dict[Dialect, _Trial], query: Query) -> list[Dialect]:
    """The dialects that put the most numbers under the names, if the names are there."""
    if not query.sought:
        return []
    found = {dialect: trial.rows_under(query.sought) for dialect, trial in trials.items()}
    best = max(found.values())
    # Our default names may be words of a title, so they must account for most of the rows.
    if best < 0 or (not query.names and 2 * best <= len(trials[UNSPLIT].body)):
        return []
    return [dialect for dialect, count in found.items() if count == best]


def _has_single_spaces(lines: list[str], query: Query) -> bool:
    """Whether two spaces enclose an empty cell.

    Spaces that only align would make the rows uneven, or leave a column with nothing in it.
    """
    rows = split_rows(lines, ONE_SPACE)
    header = next((row for row in rows if holds_names(row.cells, query.sought)), None)
    if header is None:
        return False
    blank = [column for column, name in enumerate(header.cells[:-1]) if not name]
    for row in (row for row in rows if not row.is_comment):
        if len(row.cells) != len(header.cells):
            return False
        blank = [column for column in blank if not row.cell(column)]
    return not blank


def _by_shape(trials: dict[Dialect, _Trial], query: Query) -> Dialect:
    """The likeliest dialect, unless the header and the rows line up better under another."""
    longest = max(trial.longest_column for trial in trials.values())
    comma = trials[COMMA]
    plain = max(trials[UNSPLIT], trials[ALIGNED], key=lambda trial: trial.numbers.total())
    if query.decimal == "comma" and plain.numbers:
        ranked = [plain] if plain.is_all_numbers else [plain, comma]
    elif plain.dialect == ALIGNED and plain.is_all_numbers:
        ranked = [plain]
    else:
        ranked = sorted([plain, comma], key=lambda trial: -trial.numbers.total())
    # Commas and spaces also occur within numbers and words, so the other delimiters come first.
    if rare := [
        trial
        for trial in (trials[SEMICOLON], trials[TAB], trials[BAR])
        if trial.width > 1 and 2 * trial.longest_column > longest
    ]:
        split = [row for row in rare[0].body if len(row.cells) > 1]
        words = (cell for row in split for cell in row.cells if not is_number(cell))
        ranked = [*rare, comma] if any("," in word for word in words) else rare
    if ranked[0].is_all_numbers:
        return ranked[0].dialect
    rivals = [trial for trial in ranked[1:] if 2 * trial.longest_column > longest]
    return max([ranked[0], *rivals], key=lambda trial: trial.regularity).dialect


def _one_number_or_two(unsplit: _Trial, query: Query, report: Report) -> Dialect:
    """Lines such as 0,53 are one number with a decimal comma, or two whole numbers."""
    title = unsplit.title
    texts = [row.cells[0] for row in unsplit.body if is_number(row.cells[0])]
    only_one = any("," not in text or _ONLY_DECIMAL.search(text) for text in texts)
    # A comma in a header divides two names. In a comment it may just be a comma.
    two_names = "," in title.cells[0] and not (title.marked and only_one) if title else query.header
    if len(query.wanted) > 1 or query.weights or two_names:
        return COMMA
    if title or only_one:
        return UNSPLIT
    last = unsplit.body[-1]
    report.refuse(
        last.number,
        f"is {last.cells[0]}, which could be one number or two. Set `decimal: comma` or "
        "`decimal: point` beside `path`.",
    )
