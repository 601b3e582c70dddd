"""An .xlsx workbook → the rows of one of its sheets."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from noisyagg_cli.errors import InputError
from noisyagg_cli.tables.cells import StoredNumber, folded, is_marked
from noisyagg_cli.tables.parts import MAX_BYTES, Query, Report, Row, Sheet, listing

MAX_CELLS = 20_000_000
SAVE_AS = "Save it as .xlsx or as CSV."

# Other formats are zip archives too. A member's name gives each away.
_OTHER_ARCHIVES = {
    "content.xml": f"is an OpenDocument file (.ods), which cannot be read. {SAVE_AS}",
    "xl/workbook.bin": f"is a binary workbook (.xlsb), which cannot be read. {SAVE_AS}",
}


def read_workbook(query: Query, report: Report) -> Sheet:
    try:
        _check_archive(report)
        with _opened(report, values=False) as book:
            sheet = _choose_sheet(book.worksheets, query.sheet, report)
            cells, formulas = _read_cells(sheet, report)
        if formulas:
            with _opened(report, values=True) as book:
                _fill_in_results(cells, formulas, book[sheet.title], report)
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        cause = " ".join(str(error).split())[:80] or type(error).__name__
        report.refuse(None, f"is a damaged workbook ({cause}). Copy or save it again.")
    filled = {number: row for number, row in cells.items() if any(row)}
    width = max(map(len, filled.values()), default=0)
    _check_size(width * len(filled), report)
    return Sheet(
        [
            Row(number, row + [""] * (width - len(row)), is_marked(row[0]))
            for number, row in filled.items()
        ]
    )


def _check_archive(report: Report) -> None:
    with zipfile.ZipFile(report.path) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    for member, message in _OTHER_ARCHIVES.items():
        if member in sizes:
            report.refuse(None, message)
    if sizes and all(name.endswith(".npy") for name in sizes):
        report.refuse(None, "is an archive of arrays (.npz). Save one of them with numpy.save.")
    if "[Content_Types].xml" not in sizes:
        report.refuse(None, "is a zip archive, not a table. Unpack it first.")
    if sum(sizes.values()) > MAX_BYTES:
        report.refuse(
            None,
            f"unpacks to more than the limit of {MAX_BYTES // 1024**2} MiB for a table. Save the "
            "columns that you need as CSV.",
        )


def _check_size(cells: int, report: Report) -> None:
    if cells > MAX_CELLS:
        report.refuse(
            None,
            f"has more than the limit of {MAX_CELLS:,} cells, empty ones included. Save the "
            "columns that you need as CSV.",
        )


@contextmanager
def _opened(report: Report, values: bool) -> Iterator[Any]:
    """With `values`, a formula's cell holds its stored result instead of its text."""
    import openpyxl

    # Given a path, openpyxl would go by its suffix. Its warnings are about styles and the like.
    with (
        report.path.open("rb") as file,
        warnings.catch_warnings(action="ignore"),
        closing(openpyxl.load_workbook(file, read_only=True, data_only=values)) as book,
    ):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state too few rows
        yield book


def _choose_sheet(sheets: list[Any], asked: str | None, report: Report) -> Any:
    """By name or by number; by default the first that is neither hidden nor empty."""
    titles = [sheet.title for sheet in sheets]
    if asked is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        sheet = next((sheet for sheet in visible if any(sheet.values)), sheets[0])
    elif folded(asked) in map(folded, titles):
        sheet = sheets[list(map(folded, titles)).index(folded(asked))]
    elif asked in map(str, range(1, len(sheets) + 1)):
        sheet = sheets[int(asked) - 1]
    else:
        report.refuse(
            None,
            f"has no sheet {asked!r}; it has {listing(titles)}. Set `sheet` to one of these, or to "
            "its number from 1.",
        )
    if len(sheets) > 1:
        report.sheet = sheet.title
        if asked is None:
            others = [title for title in titles if title != sheet.title]
            report.other_sheets = f"Set `sheet` to read another sheet: {listing(others)}."
    return sheet


def _read_cells(sheet: Any, report: Report) -> tuple[dict[int, list[str]], set[tuple[int, int]]]:
    """The cells of each row by its number, and the (number, column) of each formula."""
    cells, formulas, count = {}, set(), 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        count += len(row) or 1
        _check_size(count, report)
        texts = []
        for column, cell in enumerate(row):
            if cell.data_type == "f":
                formulas.add((number, column))
                texts.append(cell.value if isinstance(cell.value, str) else "=ARRAY()")
            else:
                texts.append(_as_text(cell.value))
        while texts and not texts[-1]:
            texts.pop()
        if texts:
            cells[number] = texts
    return cells, formulas


def _fill_in_results(
    cells: dict[int, list[str]], formulas: set[tuple[int, int]], sheet: Any, report: Report
) -> None:
    """A formula with no stored result keeps its text, and is refused if its column is chosen."""
    results = set()
    for number, row in enumerate(sheet.iter_rows(), 1):
        for column, cell in enumerate(row):
            # An empty result of the type "str" is the empty text, which is a result.
            if (number, column) in formulas and (cell.value is not None or cell.data_type == "str"):
                cells[number][column] = _as_text(cell.value)
                results.add(cell.value)
    if results == {0}:
        report.warn(
            None,
            "stores 0 for every formula, as some programs do that cannot calculate them. Open it "
            "in a spreadsheet program, recalculate it and save it again.",
        )


def _as_text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(repr(value))
    return "" if value is None else str(value).strip()
