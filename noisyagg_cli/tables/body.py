"""The rows of data: everything below the header that is not a comment."""

from noisyagg_cli.tables.cells import are_row_numbers, is_number
from noisyagg_cli.tables.comments import without_comments
from noisyagg_cli.tables.header import Header
from noisyagg_cli.tables.parts import SAMPLE_ROWS, Report, Row, Sheet
from noisyagg_cli.tables.shape import Shape

_SHOWN_TITLES = 5


def data_rows(
    sheet: Sheet, header: Header, shape: Shape, columns: list[int], report: Report
) -> list[Row]:
    start = header.start
    while start and sheet.rows[start - 1].marked and sheet.rows[start - 1] is not header.row:
        start -= 1  # with no header, the first rows may only look like comments
    rows = without_comments(sheet.rows[start:], sheet, header, shape, columns, report)
    if not rows:
        report.refuse(None, "holds no rows of numbers below its header.")
    width = len(header.names) if header.names else shape.width
    _check_widths(rows, width, sheet, report)
    _check_line_breaks(rows, width, sheet, columns, report)
    covered = sum(row.lines for row in rows)
    if gaps := rows[-1].number + rows[-1].lines - rows[0].number - covered:
        report.notes.append(f"Empty or comment lines between them: {gaps}.")
    if titles := [row for row in sheet.rows[:start] if not row.marked][-_SHOWN_TITLES:]:
        shown = (f"{row.number}: {' '.join(' '.join(row.cells).split())[:40]}" for row in titles)
        report.notes.append(f"Lines taken as titles or headers: {'; '.join(shown)}.")
    return rows


def _check_widths(rows: list[Row], width: int, sheet: Sheet, report: Report) -> None:
    """A cell too many or too few may have moved the chosen column. Workbooks are safe from that."""
    uneven = [row for row in rows if len(row.cells) != width and sheet.delimiter]
    for row in uneven:
        if any(row.cells[width:]):
            report.refuse(
                row.number,
                f"has {len(row.cells)} cells, but the table has {width} columns. Put quotes around "
                f"any cell that holds a {sheet.delimiter!r}.",
            )
    if sheet.delimiter == " " and (short := [row for row in uneven if len(row.cells) < width]):
        report.warn(
            short[0].number,
            f"has {len(short[0].cells)} of {width} cells, and spaces don't show which are empty, "
            "so the last ones are taken to be. Write NA in empty cells.",
        )


def _check_line_breaks(
    rows: list[Row], width: int, sheet: Sheet, columns: list[int], report: Report
) -> None:
    """Two stray quotes make a valid cell of all the rows between them."""

    def looks_like_a_row(line: str) -> bool:
        cells = line.split(sheet.delimiter)
        return len(cells) == width and all(
            is_number(cells[c].strip()) for c in columns if c < width
        )

    # One such line is likely to be chance, and the cell's first is only the rest of its own row.
    for row in (row for row in rows if row.lines > 2):
        lines = [line for cell in row.cells for line in cell.split("\n")]
        if sum(map(looks_like_a_row, lines)) >= row.lines - 1:
            report.warn(
                row.number,
                f"has a quoted cell of {row.lines} lines that look like rows, and counts as one "
                "row. If the quotes are stray, remove them.",
            )
            return


def check_row_labels(rows: list[Row], header: Header, sheet: Sheet, report: Report) -> None:
    """R gives its row labels no name. A header can be one cell short for other reasons too."""
    labels, first = [row.cells[0] for row in rows[:SAMPLE_ROWS]], rows[0]
    if header.shifted and not first.quoted and all(map(is_number, labels)):
        if sheet.delimiter == "," or not are_row_numbers(labels):
            report.warn(
                first.number,
                "has one cell more than the header, so its first is taken for a row label. Give "
                f"every column a name, and quote any number that holds a {sheet.delimiter!r}.",
            )
    elif len(first.cells) > len(header.names or []) and first.quoted and are_row_numbers(labels):
        report.warn(
            first.number,
            "has one cell more than the header, so its last, which is empty, is dropped. If the "
            "first is a row label instead, give that column a name.",
        )
