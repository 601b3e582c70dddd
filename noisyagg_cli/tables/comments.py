"""Tells comments from rows of data whose first cell happens to start with # or %."""

from noisyagg_cli.tables.cells import is_number, is_tag, is_word
from noisyagg_cli.tables.header import Header
from noisyagg_cli.tables.parts import Report, Row, Sheet, listing, sample
from noisyagg_cli.tables.shape import Shape


def without_comments(
    rows: list[Row], sheet: Sheet, header: Header, shape: Shape, columns: list[int], report: Report
) -> list[Row]:
    """A marked row is data if it is whole, and its mark is not in a chosen column."""
    width = max(shape.width, len(header.names or []))
    plain = [row for row in sample(rows) if not row.marked]
    # Columns of nothing but numbers, in which a mark or a word is out of place.
    numeric = [
        column
        for column in shape.numeric
        if len(plain) > 1 and all(is_number(row.cell(column)) for row in plain)
    ]
    commented_header = header.row is None or header.row.marked
    kept, read, left_out = [], [], []
    for row in rows:
        label = row.cells[0]
        if not row.marked:
            kept.append(row)
        elif not _is_whole(row, width, shape, columns):
            continue
        elif is_tag(label) and 0 not in numeric:
            kept.append(row)
        elif header.row is None or _is_sentence(row, sheet, numeric):
            continue
        elif 0 in numeric and is_number(label[1:].strip()) and (commented_header or " " in label):
            left_out.append(row.number)  # numbers that were commented out
        else:
            kept.append(row)
            read.append(row.number)
    for numbers, fate, remedy in (
        (read, "read as data", "Delete the comments, or put quotes around the labels."),
        (left_out, "left out", "Delete such rows, or else their marks."),
    ):
        if numbers:
            report.warn(
                numbers[0],
                f"starts like a comment, but is a whole row. It is {fate} (rows: "
                f"{listing(numbers, 5)}). {remedy}",
            )
    return kept


def _is_whole(row: Row, width: int, shape: Shape, columns: list[int]) -> bool:
    marked = next(column for column, cell in enumerate(row.cells) if cell)
    if marked in columns or any(row.cells[width:]):
        return False
    tagged = is_tag(row.cells[0]) and len(row.cells) >= shape.used
    return tagged or all(is_number(row.cell(column)) for column in columns)


def _is_sentence(row: Row, sheet: Sheet, numeric: list[int]) -> bool:
    """Split at its spaces, a comment such as `# block 2` can look like a row."""
    if sheet.delimiter != " " or row.cells[0] not in ("#", "%"):
        return False
    return sheet.aligned or any(is_word(row.cell(column)) for column in numeric if column)
