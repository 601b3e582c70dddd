"""What the steps of reading hand to each other."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, NamedTuple, NoReturn

from noisyagg_cli.errors import InputError
from noisyagg_cli.tables.cells import is_tag

MAX_BYTES = 256 * 1024**2
# The number of rows that are looked at to learn a table's shape.
SAMPLE_ROWS = 500
_MOST_LISTED = 30


@dataclass(frozen=True)
class Query:
    """What is asked of a table. `wanted` names the quantities; the rest are keys of the config."""

    wanted: list[str]
    columns: list[str] | None = None
    decimal: str = "auto"
    weights: str | None = None
    missing: list[str] | None = None
    header: bool | None = None
    sheet: str | None = None
    # The species whose start is being read, if the config names any.
    species: str = ""

    @property
    def asked(self) -> list[str]:
        """The columns that the user gave, by name or by number."""
        return [*(self.columns or []), *([] if self.weights is None else [self.weights])]

    @property
    def names(self) -> list[str]:
        """Those that can only be names."""
        return [column for column in self.asked if not column.isdecimal()]

    @property
    def sought(self) -> list[str]:
        """The names by which the header can be known."""
        if self.header is False:
            return []
        return self.names or (self.wanted if self.columns is None else [])


class Row(NamedTuple):
    """A row that is not empty. It starts on line `number`, and covers `lines` of them.

    A `marked` row starts with # or %, so it may be a comment. A `quoted` one starts with a quote.
    """

    number: int
    cells: list[str]
    marked: bool = False
    quoted: bool = False
    lines: int = 1

    @property
    def is_comment(self) -> bool:
        """At first sight. The chosen columns may yet show that it is data."""
        return self.marked and not is_tag(self.cells[0])

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    """Rows of cells, and the character that stood between the cells if they came from text.

    In an `aligned` table that is any run of spaces.
    """

    rows: list[Row]
    delimiter: str | None = None
    aligned: bool = False


@dataclass
class Report:
    """What the user hears about a file: notes on how it was read, doubts, or a refusal."""

    path: Path
    # Of a workbook with several sheets: the one that is read, and how to choose if nobody did.
    sheet: str | None = None
    other_sheets: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    # The parts of a remedy that depend on where the table comes from.
    beside: ClassVar[str] = "`path`"
    remedy_for_scatter: ClassVar[str] = "initial.type: samples"

    def about(self, row: int | None, text: str) -> str:
        place = str(self.path) if self.sheet is None else f"{self.path}[{self.sheet}]"
        return f"{place}: {text}" if row is None else f"{place}:{row}: row {row} {text}"

    def warn(self, row: int | None, text: str) -> None:
        self.warnings.append(self.about(row, text))

    def refuse(self, row: int | None, text: str) -> NoReturn:
        raise InputError(f"{self.about(row, text)} {self.other_sheets}".strip()) from None


class ArrayReport(Report):
    """The report on a table that a config holds. `path` is its key, and rows count from 0."""

    beside = "`positions`"
    remedy_for_scatter = "`positions`"

    def about(self, row: int | None, text: str) -> str:
        return f"{self.path}: {text}" if row is None else f"{self.path}: row {row} {text}"


def sample(rows: list[Row]) -> list[Row]:
    """Rows from all over a table."""
    return rows[:: 1 + len(rows) // SAMPLE_ROWS]


def listing(items: Sequence[object], most: int = _MOST_LISTED) -> str:
    shown = ", ".join(map(str, items[:most]))
    return f"{shown} and {len(items) - most} more" if len(items) > most else shown
