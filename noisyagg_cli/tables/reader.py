"""Tables of numbers as spreadsheets, R, MATLAB and NumPy save them. No row is dropped silently."""

import csv
import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np

from noisyagg_cli.errors import InputError
from noisyagg_cli.model.grid import Array
from noisyagg_cli.text import read_text

MAX_BYTES = 256 * 1024**2

_NUMBER = re.compile(r"[-+−]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+−]?[0-9]+)?")
_NUMBER_LIKE = re.compile(r"[-+−(]?[.,]?[0-9]")
_GROUPED = re.compile(r"[-+−]?[1-9][0-9]{0,2},[0-9]{3}")
_MISSING = re.compile(r"|[-+]?(nan|inf)|n/?a|null|none|[-.?]|#[a-z/0]+[!?]?", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average):?", re.IGNORECASE)
_STANDARD = str.maketrans({",": ".", "−": "-", "d": "e", "D": "e"})


@dataclass(frozen=True)
class Row:
    number: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """`rows` are the line numbers of `values`, and `note` says how the file was read."""

    values: Array
    rows: list[int]
    note: str


def read_table(
    path: Path, wanted: list[str], columns: list[str] | None = None, decimal: str = "auto"
) -> Table:
    """One column for each name in `wanted`: those given, or else the only ones that fit."""
    return _TableReader(path, decimal).read(wanted, columns)


class _TableReader:
    def __init__(self, path: Path, decimal: str) -> None:
        self.path = path
        self.decimal = decimal

    def fail(self, row: int, message: str) -> NoReturn:
        raise InputError(f"{self.path}:{row}: row {row} {message}")

    def read(self, wanted: list[str], columns: list[str] | None) -> Table:
        comments, lines = self._lines()
        delimiter = self._delimiter(lines, comments, len(wanted))
        rows = [row for row in (self._split(line, delimiter) for line in lines) if any(row.cells)]
        numeric = [row for row in rows if any(_NUMBER.fullmatch(cell) for cell in row.cells)]
        if not numeric:
            raise InputError(f"{self.path}: holds no rows of numbers.")
        width = Counter(len(row.cells) for row in reversed(numeric)).most_common(1)[0][0]
        while not any(any(row.cells[width - 1 :]) for row in numeric):  # trailing delimiters
            width -= 1
        for row in rows:
            while len(row.cells) > width and not row.cells[-1]:
                row.cells.pop()
        start = _first_data_row(rows, width)
        above, rows = rows[:start], rows[start:]
        early = [self._split(line, delimiter) for line in comments if line[0] < rows[0].number]
        names = _header(sorted(above + early, key=lambda row: row.number), width, columns or wanted)
        for row in rows:
            if len(row.cells) > width:
                self.fail(row.number, f"has {len(row.cells)} cells, but most rows have {width}.")
            row.cells.extend([""] * (width - len(row.cells)))
        if any(_TOTAL.fullmatch(cell) for cell in rows[-1].cells):
            self.fail(rows[-1].number, "looks like a total, not like data. Remove it.")
        chosen = self._choose(rows, names, wanted, columns)
        values = self._numbers(rows, chosen, european=delimiter == ";" and width > 1)
        used = ", ".join(names[i] if names and names[i] else str(i + 1) for i in chosen)
        note = f"Read {len(rows)} rows of {self.path.name} (columns: {used})."
        if gaps := rows[-1].number - rows[0].number + 1 - len(rows):
            note += f" Empty or comment lines between them: {gaps}."
        if above:
            shown = "; ".join(f"{row.number}: {' '.join(row.cells)[:40]}" for row in above[-5:])
            note += f" Lines taken as titles or headers: {shown}."
        return Table(values, [row.number for row in rows], note)

    def _lines(self) -> tuple[list[tuple[int, str]], list[tuple[int, str]]]:
        """The comments, which may hold NumPy's header, and the other lines that are not blank."""
        comments, lines = [], []
        for number, line in enumerate(read_text(self.path, "table", MAX_BYTES).split("\n"), 1):
            bare = line.strip()
            if bare[:1] in ("#", "%") and not re.match(r"#(N/A|[A-Z/0]+[!?])", bare):
                comments.append((number, bare.lstrip("#% ")))
            elif bare and not re.fullmatch(r'"?sep=.?"?', bare):
                lines.append((number, line))
        return comments, lines

    def _split(self, line: tuple[int, str], delimiter: str) -> Row:
        number, text = line
        if delimiter == " ":
            text = text.strip().replace("\t", " ")
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            self.fail(number, f"cannot be read ({error}).")
        cells = [unicodedata.normalize("NFKC", cell).strip() for cell in cells]
        return Row(number, ["NA"] if text.strip() == '""' else cells)  # pandas's lone missing value

    def _delimiter(
        self, lines: list[tuple[int, str]], comments: list[tuple[int, str]], wanted: int
    ) -> str:
        """The one that yields the most numbers; a single column counts as split by semicolons."""
        sample = lines[:: 1 + len(lines) // 500]

        def score(delimiter: str) -> int:
            cells = (cell for line in sample for cell in self._split(line, delimiter).cells)
            return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)

        body = [text for _, text in sample if re.search("[0-9]", text)]
        for delimiter in ";\t|":
            if sum(delimiter in text.strip() for text in body) > len(body) / 2:
                return delimiter
        plain = max("; ", key=score)
        if (self.decimal == "comma" and score(plain)) or score(",") <= score(plain):
            return plain
        # Lines such as 0,53 are one number with a decimal comma, or two whole numbers.
        whole_lines = [self._split(line, plain).cells for line in sample]
        fitting = [cells for cells in whole_lines if all(map(_NUMBER.fullmatch, cells))]
        if self.decimal == "point" or len(fitting) < 0.5 * len(body):
            return ","
        if len(fitting[-1]) > 1:
            return plain
        labels = [
            text for _, text in (*comments[:20], *lines[:20]) if re.search("[^\\W\\deE]", text)
        ]
        if wanted > 1 or (labels and "," in labels[-1]):
            return ","
        if labels or any(
            re.search(r",0[0-9]|-0,", cells[0]) or "," not in cells[0] for cells in fitting
        ):
            return plain
        self.fail(
            lines[-1][0],
            f"is {lines[-1][1].strip()}, which could be one number or two. Set `decimal: comma` or "
            "`decimal: point` beside `path`.",
        )

    def _choose(
        self, rows: list[Row], names: list[str] | None, wanted: list[str], columns: list[str] | None
    ) -> list[int]:
        width = len(rows[0].cells)
        labels = [name.casefold() for name in names or []]
        known = ", ".join(name or "(unnamed)" for name in names) if names else f"1 to {width}"
        if columns is not None:
            if len(columns) != len(wanted):
                raise InputError(
                    f"{self.path}: `columns` must name {len(wanted)}: {', '.join(wanted)}."
                )
            for column in columns:
                numbered = column.isdecimal() and len(column) < 9 and 1 <= int(column) <= width
                if labels.count(column.casefold()) != 1 and not numbered:
                    raise InputError(
                        f"{self.path}: has no single column {column!r}; it has {known}."
                    )
            return [
                labels.index(c.casefold()) if c.casefold() in labels else int(c) - 1
                for c in columns
            ]
        if all(labels.count(name) == 1 for name in wanted):
            return [labels.index(name) for name in wanted]

        def holds_numbers(index: int) -> bool:
            filled = [row.cells[index] for row in rows if not _MISSING.fullmatch(row.cells[index])]
            named = bool(names and names[index])
            return 2 * sum(bool(_NUMBER_LIKE.match(c)) for c in filled) > len(filled) - (
                named and not filled
            )

        # R and pandas write row labels under an empty name.
        first = int(bool(names) and not labels[0] and width > len(wanted))
        candidates = [index for index in range(first, width) if holds_numbers(index)]
        if len(candidates) != len(wanted):
            remedy = (
                f"Choose with `columns`, from {known}." if len(candidates) > len(wanted) else ""
            )
            self.fail(
                rows[0].number,
                f"has {len(candidates)} columns of numbers, but {len(wanted)} are needed "
                f"({', '.join(wanted)}). {remedy}".strip(),
            )
        return candidates

    def _numbers(self, rows: list[Row], chosen: list[int], european: bool) -> Array:
        values = np.empty((len(rows), len(chosen)))
        marks = {"auto": set(), "point": {"."}, "comma": {","}}[self.decimal]
        doubtful: list[tuple[int, str] | None] = []
        for i, row in enumerate(rows):
            for j, column in enumerate(chosen):
                cell = row.cells[column]
                if _MISSING.fullmatch(cell):
                    self.fail(
                        row.number,
                        f"has a missing value in column {column + 1}. Fill or remove it.",
                    )
                if not _NUMBER.fullmatch(cell) or math.isinf(
                    value := float(cell.translate(_STANDARD))
                ):
                    self.fail(
                        row.number,
                        f"has {cell[:40]!r} in column {column + 1}, which is not a number.",
                    )
                marks |= {mark for mark in ".," if mark in cell}
                if len(marks) > 1:
                    self.fail(
                        row.number,
                        f"has {cell}, but the other decimal mark is in use. Use one throughout.",
                    )
                if "," in cell:
                    doubtful.append((row.number, cell) if _GROUPED.fullmatch(cell) else None)
                values[i, j] = value
        if doubtful and all(doubtful) and doubtful[0] and self.decimal == "auto" and not european:
            number, cell = doubtful[0]
            self.fail(
                number,
                f"has {cell}, whose comma may mark thousands. Drop it, or set `decimal: comma`.",
            )
        return values


def _is_label(cell: str) -> bool:
    return not (_NUMBER_LIKE.match(cell) or _MISSING.fullmatch(cell))


def _first_data_row(rows: list[Row], width: int) -> int:
    """Above it are only titles and headers. A damaged first row counts as data, and is reported."""
    full = [row for row in rows[:: 1 + len(rows) // 200] if len(row.cells) == width]
    numeric = [
        index
        for index in range(width)
        if 2 * sum(not _is_label(row.cells[index]) and bool(row.cells[index]) for row in full)
        >= max(len(full), 1)
    ]

    def is_data(row: Row) -> bool:
        cells = [row.cells[index] for index in numeric if index < len(row.cells)]
        return len(row.cells) >= width and all(map(_NUMBER.fullmatch, cells))

    def is_heading(index: int) -> bool:
        """A row of words where the numbers go. Below another row, `about 0.3` is not one."""
        cells = [rows[index].cells[i] for i in numeric if i < len(rows[index].cells)]
        words = [cell for cell in cells if not _MISSING.fullmatch(cell)]
        decimals = index and any(re.search(r"\d[.,]\d", word) for word in rows[index].cells)
        return bool(words) and all(map(_is_label, words)) and not decimals

    start = next((index for index, row in enumerate(rows) if is_data(row)), 0)
    if headings := [index for index in range(start) if is_heading(index)]:
        return headings[-1] + 1
    while start:
        cells = [cell for cell in rows[start - 1].cells if cell]
        if _is_label(cells[0]) and len(cells) != width:
            break
        start -= 1
    return start


def _header(above: list[Row], width: int, sought: list[str]) -> list[str] | None:
    """The row that names the columns: the one with the names that we seek, or else the last."""
    headers = []
    for row in above:
        cells = row.cells
        if len(cells) == width - 1:  # R leaves out the name of its row labels
            cells = ["", *cells]
        if len(cells) == width:
            headers.append(cells)
    for cells in headers:
        if {name.casefold() for name in sought} <= {cell.casefold() for cell in cells}:
            return cells
    return headers[-1] if headers else None
