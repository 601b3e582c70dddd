"""An .xlsx workbook → the rows of one of its sheets."""

import bisect
import zipfile

from noisyagg_cli.errors import InputError
from noisyagg_cli.tables.cells import folded, holds_names, is_marked, is_number, is_number_like
from noisyagg_cli.tables.parts import MAX_BYTES, Query, Report, Row, Sheet, listing
from noisyagg_cli.tables.xlsx import Cells, Tab, TooManyCellsError, Workbook

MAX_CELLS = 20_000_000
SAVE_AS = "Save it as .xlsx or as CSV."

# Other formats are zip archives too. A member's name gives each away.
_OTHER_ARCHIVES = {
    "content.xml": f"is an OpenDocument file (.ods), which cannot be read. {SAVE_AS}",
    "xl/workbook.bin": f"is a binary workbook (.xlsb), which cannot be read. {SAVE_AS}",
}


def read_workbook(query: Query, report: Report) -> Sheet:
    try:
        with zipfile.ZipFile(report.path) as archive:
            _check_archive(archive, report)
            cells = _read_sheet(Workbook(archive), query, report)
        _fill_merged(cells, report)
        width = max(map(len, cells.rows.values()), default=0)
        if width * len(cells.rows) > MAX_CELLS:
            raise TooManyCellsError
    except TooManyCellsError:
        report.refuse(
            None,
            f"has more than the limit of {MAX_CELLS:,} cells, empty ones included. Save the "
            "columns that you need as CSV.",
        )
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:  # from the archive, the XML, or a part that is not there
        cause = " ".join(str(error).split())[:80] or type(error).__name__
        report.refuse(None, f"is a damaged workbook ({cause}). Copy or save it again.")
    if cells.results and cells.results <= {"0", "0.0"}:
        report.warn(
            None,
            "stores 0 for every formula, as some programs do that cannot calculate them. Open it "
            "in a spreadsheet program, recalculate it and save it again.",
        )
    return Sheet(
        [
            Row(number, row + [""] * (width - len(row)), is_marked(row[0]))
            for number, row in sorted(cells.rows.items())
        ]
    )


def _check_archive(archive: zipfile.ZipFile, report: Report) -> None:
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


def _read_sheet(book: Workbook, query: Query, report: Report) -> Cells:
    tabs, asked = book.tabs, query.sheet
    if asked is None:
        tab, cells = _first_with_data(book, query.names)
    else:
        tab = _asked_tab(tabs, asked, report)
        cells = book.cells(tab, MAX_CELLS)
    if len(tabs) > 1:
        report.sheet = tab.title
        if asked is None and (others := [t.title for t in tabs if t.member and t != tab]):
            report.other_sheets = f"Set `sheet` to read another sheet: {listing(others)}."
    return cells


def _first_with_data(book: Workbook, names: list[str]) -> tuple[Tab, Cells]:
    """The first visible sheet with numbers and these names; failing that, the first not empty."""
    fallback = None
    for tab in (tab for tab in book.tabs if not tab.hidden):
        cells = book.cells(tab, MAX_CELLS)
        rows = cells.rows.values()
        unmarked = ([cell.lstrip("#% ") for cell in row] + row for row in rows)
        named = not names or any(holds_names(row, names) for row in unmarked)
        if named and any(is_number(cell) for row in rows for cell in row):
            return tab, cells
        if rows and fallback is None:
            fallback = tab, cells
    return fallback or (book.tabs[0], book.cells(book.tabs[0], MAX_CELLS))


def _asked_tab(tabs: list[Tab], asked: str, report: Report) -> Tab:
    """The tab of that name, or else of that number. Charts and hidden sheets count too."""
    titles = listing([tab.title for tab in tabs])
    if named := [tab for tab in tabs if folded(tab.title) == folded(asked)]:
        tab = named[0]
    elif asked in map(str, range(1, len(tabs) + 1)):
        tab = tabs[int(asked) - 1]
        shown = [each for each in tabs if not each.hidden][int(asked) - 1 :]
        if shown and shown[0] != tab:
            report.warn(
                None,
                f"sheet {asked} is {tab.title!r}, since hidden sheets count, but of the visible "
                f"tabs it would be {shown[0].title!r}. Set `sheet` to its name.",
            )
    else:
        report.refuse(
            None,
            f"has no sheet {asked!r}; it has {titles}. Set `sheet` to one of these, or to its "
            "number from 1.",
        )
    if tab.member is None:
        report.refuse(
            None,
            f"has only a chart on its sheet {tab.title!r}. Set `sheet` to another of {titles}.",
        )
    return tab


def _fill_merged(cells: Cells, report: Report) -> None:
    """Gives a number in merged cells to each of them, in the rows that hold anything.

    Words stay in their first cell, where a title or a name is looked for. So does a number that is
    alone in the first row, such as a year above the table.
    """
    numbers, filled, count = sorted(cells.rows), set(), 0
    for rows, columns in cells.merged:
        top = cells.rows.get(rows.start, [])
        text = top[columns.start] if columns.start < len(top) else ""
        if not is_number_like(text) or (rows.start == numbers[0] and sum(map(bool, top)) == 1):
            continue
        covered = numbers[
            bisect.bisect_left(numbers, rows.start) : bisect.bisect_left(numbers, rows.stop)
        ]
        if (count := count + len(covered) * len(columns)) > MAX_CELLS:
            raise TooManyCellsError
        for number in covered:
            row = cells.rows[number]
            row += [""] * (columns.start - len(row))
            row[columns.start : columns.stop] = [text] * len(columns)
        filled.update(covered[1:])
    if filled:
        report.notes.append(
            f"A number in merged cells counts in each of their rows ({listing(sorted(filled), 5)})."
        )
