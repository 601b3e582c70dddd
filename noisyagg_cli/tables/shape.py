"""What most rows of a table look like. This tells titles from data, and never judges a row."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from noisyagg_cli.tables.cells import is_date, is_missing, is_number, is_number_like
from noisyagg_cli.tables.parts import Row, sample


@dataclass(frozen=True)
class Shape:
    """Most rows have `width` cells, of which those after `used` are always empty.

    `numeric` and `dated` are the columns that mostly hold numbers and dates.
    """

    rows: list[Row]
    width: int
    used: int
    numeric: list[int]
    dated: list[int]

    @classmethod
    def of(cls, every: list[Row]) -> "Shape":
        unmarked = [row for row in every if not row.is_comment]
        rows = (
            [row for row in sample(unmarked) if any(map(is_number, row.cells))]
            or [row for row in sample(every) if any(map(is_number, row.cells))]
            or sample(every)
        )
        # In a tie the lower rows count, since titles are at the top.
        width = used = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
        while used > 1 and not any(any(row.cells[used - 1 :]) for row in rows):
            used -= 1

        def mostly(test: Callable[[str], bool], column: int) -> bool:
            cells = [row.cell(column) for row in rows if len(row.cells) >= used]
            filled = [cell for cell in cells if not is_missing(cell)]
            return 2 * sum(map(test, filled)) >= len(filled) > 0

        dated = [column for column in range(used) if mostly(is_date, column)]
        numeric = [c for c in range(used) if c not in dated and mostly(is_number_like, c)]
        return cls(rows, width, used, numeric, dated)

    def is_typical(self, row: Row) -> bool:
        """Whether the row is whole, with a number wherever most rows have one."""
        cells = [row.cell(column) for column in self.numeric]
        return (
            not row.is_comment
            and len(row.cells) >= self.used
            and all(is_number_like(cell) for cell in cells)
            and any(map(is_number, cells))
        )
