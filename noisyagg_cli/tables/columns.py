"""Chooses columns: those that were asked for, those with our names, or the only ones that fit."""

import difflib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice

from noisyagg_cli.tables.cells import (
    are_row_numbers,
    folded,
    holds_names,
    is_date,
    is_missing,
    is_number_like,
    value_of,
)
from noisyagg_cli.tables.parts import SAMPLE_ROWS, Query, Report, listing

_NEVER_WEIGHTS = ("", "id", "index", "t", "time", "x", "y", "z")


def in_wanted_order(names: list[str], wanted: list[str], report: Report) -> list[int]:
    """For each wanted quantity, the index of its namesake, or else of the next name left over."""
    given, sought = list(map(folded, names)), list(map(folded, wanted))
    namesakes = {name: given.index(name) for name in sought if name in given}
    rest = (index for index in range(len(given)) if index not in namesakes.values())
    order = [namesakes[name] if name in namesakes else next(rest) for name in sought]
    if len(namesakes) < len(sought) and order != sorted(order):
        pairs = (
            f"{names[i] or '(unnamed)'} as {name}" for i, name in zip(order, wanted, strict=True)
        )
        report.warn(
            None, f"is read with {', '.join(pairs)}. Give them those names if that is right."
        )
    return order


@dataclass(frozen=True)
class Columns:
    """A table has `width` columns in use, and `cells` gives those of one of them, from the top."""

    names: list[str] | None
    width: int
    cells: Callable[[int], Iterable[str]]
    report: Report

    def choose(self, query: Query) -> list[int]:
        """An index for each wanted quantity, and then one for the weights if there are any."""
        if query.columns is not None and len(query.columns) != len(query.wanted):
            self.report.refuse(
                None, f"`columns` must name {len(query.wanted)}: {', '.join(query.wanted)}."
            )
        # Digits are names only if all that was asked for is in the header.
        by_name = holds_names(self.names or [], query.asked)
        chosen = [self._find(column, by_name) for column in query.asked]
        if query.weights is not None and chosen[-1] in chosen[:-1]:
            self.report.refuse(None, "`weights` must name a column that is not in `columns`.")
        if query.species and self._named("species") and "density" not in query.wanted:
            self.report.warn(
                None,
                f"its column `species` is not used, so every row counts for {query.species}. Give "
                "each species an `initial` with only its own rows, and without that column.",
            )
        return chosen if query.columns is not None else self._unasked(query, chosen) + chosen

    def title(self, column: int) -> str:
        """How messages call a column."""
        name = " ".join(self._name(column).split())
        if name.isdecimal():
            return f"{column + 1} (named {name})"
        return name or str(column + 1)

    def _name(self, column: int) -> str:
        return self.names[column] if self.names and column < len(self.names) else ""

    @property
    def _known(self) -> str:
        if not self.names:
            return f"columns 1 to {self.width}" if self.width > 1 else "column 1"
        return listing([" ".join(name.split())[:40] or "(unnamed)" for name in self.names])

    def _named(self, name: str) -> list[int]:
        return [i for i, given in enumerate(self.names or []) if folded(given) == folded(name)]

    def _find(self, asked: str, by_name: bool) -> int:
        found = self._named(asked)
        count = max(self.width, len(self.names or []))
        if asked in map(str, range(1, count + 1)) and not (by_name and len(found) == 1):
            return int(asked) - 1
        found = [column for column in found if self._name(column) == asked] or found
        if len(found) == 1:
            return found[0]
        if found:
            remedy = f"Choose one by its number: {listing([column + 1 for column in found])}."
        elif close := difflib.get_close_matches(asked, self.names or [], n=1):
            remedy = f"Did you mean {close[0]!r}?"
        elif self.names:
            remedy = "Choose by name, or by number from 1."
        else:
            remedy = "No header names them all, so choose by number from 1."
        self.report.refuse(None, f"has no single column {asked!r}; it has {self._known}. {remedy}")

    def _filled(self, column: int) -> list[str]:
        cells = (cell for cell in self.cells(column) if not is_missing(cell))
        return list(islice(cells, SAMPLE_ROWS))

    def _holds_numbers(self, column: int) -> bool:
        if not (filled := self._filled(column)):
            # It may be the wanted column, with NA throughout.
            return bool(self._name(column)) and any(self.cells(column))
        return 2 * sum(is_number_like(cell) and not is_date(cell) for cell in filled) > len(filled)

    def _unasked(self, query: Query, taken: list[int]) -> list[int]:
        wanted = query.wanted
        free = [column for column in range(self.width) if column not in taken]
        named = [self._named(name) for name in wanted]
        if all(len(found) == 1 and found[0] not in taken for found in named):
            chosen = [found[0] for found in named]
            if not taken and "density" not in wanted:
                self._mention_weights([column for column in free if column not in chosen])
            return chosen
        # R and pandas write row labels under an empty name.
        if self.names and not self.names[0] and len(free) > len(wanted):
            free = [column for column in free if column != 0]
        chosen = list(filter(self._holds_numbers, free))
        if len(chosen) != len(wanted):
            remedy = f"Choose with `columns`, from {self._known}."
            if len(free) < len(wanted):
                remedy = "Check `dimension` and `initial.type`, and that each row is one position."
            self.report.refuse(
                None,
                f"has {len(chosen)} columns of numbers, but needs {len(wanted)} "
                f"({', '.join(wanted)}). {remedy}",
            )
        order = in_wanted_order([self._name(column) for column in chosen], wanted, self.report)
        chosen = [chosen[index] for index in order]
        others = max(self.width, len(self.names or [])) > len(chosen) + len(taken)
        is_id = folded(self._name(chosen[0])) == "id" or are_row_numbers(self._filled(chosen[0]))
        if others and is_id and len(wanted) == 1:
            self.report.warn(
                None,
                f"column {self.title(chosen[0])} is read as the only one of numbers, but it "
                f"seems to label the rows. Choose with `columns`, from {self._known}.",
            )
        return chosen

    def _mention_weights(self, unused: list[int]) -> None:
        """A table of positions and counts must not pass for a table of positions."""

        def could_weigh(column: int) -> bool:
            filled = self._filled(column)
            values = list(map(value_of, filled))
            return (
                folded(self._name(column)) not in _NEVER_WEIGHTS
                and bool(values)
                and all(value is not None and value >= 0 for value in values)
                and not are_row_numbers(filled)
            )

        if found := [self.title(column) for column in unused if could_weigh(column)]:
            self.report.warn(
                None,
                f"each row counts once, and the numbers in {listing(found, 5)} are not used. If "
                f"they are counts or weights, set `weights: {found[0]}` beside "
                f"{self.report.beside}; if not, name the positions with `columns`.",
            )
