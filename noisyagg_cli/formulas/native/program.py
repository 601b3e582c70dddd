"""A list of passes over rows of numbers, which runs for many steps without returning to Python."""

import itertools
import threading
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.native import board
from noisyagg_cli.formulas.native.driver import as_pass, driver, list_driver
from noisyagg_cli.formulas.native.listing import Listing, Pace, list_trees
from noisyagg_cli.formulas.native.loops import TILE, Output, each_loop, pair_loop
from noisyagg_cli.formulas.native.machine import require_executable_memory
from noisyagg_cli.formulas.native.vectors import WIDTH
from noisyagg_cli.formulas.symbols import Symbol
from noisyagg_cli.formulas.tree import node_of, variable
from noisyagg_cli.threads import helped_by

# Rows with their new values.
Stores = Iterable[tuple[Symbol, Any]]
View = Callable[[Symbol], Array]
PythonPass = Callable[[View], None]

# A program's arrays are its working memory, its constants, and then those given to `run`.
_MEMORY, _CONSTANTS, _GIVEN = range(3)


class _Place(NamedTuple):
    """In numbers, not bytes. A single number has the stride 0."""

    array: int
    offset: int
    stride: int = 0
    length: int = 1
    pace: Pace = Pace.TARGET


class _Pass(NamedTuple):
    address: int
    operands: list[_Place]
    lanes: int = 1


# A pass in Python, or the table of the compiled passes between two such.
_Stage = PythonPass | Array


class _Finished(NamedTuple):
    """A program that is ready to run. It has one `table` only if no pass is in Python."""

    lists: list[list[_Stage]]
    table: Array | None
    constants: Array
    most_operands: int
    most_lanes: int


class Program:
    """Its rows and numbers are symbols, so that a pass is written as NumPy code.

    Each thread has its own working memory. Storing a number other than 0 in `halt` ends the steps
    of the present run.
    """

    def __init__(self) -> None:
        require_executable_memory()  # before anything is compiled for it, by us or by Numba
        self._places: dict[str, _Place] = {}
        self._names: dict[_Place, str] = {}
        self._size = 0
        self._constants: list[float] = []
        self._lists: list[list[_Pass | PythonPass]] = [[]]
        # What the passes point to, and so must stay alive.
        self._kept: list[Any] = []
        self._own = threading.local()
        self.halt = self.number()

    def _named(self, place: _Place) -> Symbol:
        name = self._names.setdefault(place, f"v{len(self._names)}")
        self._places[name] = place
        return Symbol(variable(name))

    def _place(self, symbol: Symbol, start: int = 0) -> _Place:
        place = self._places[str(symbol.node.leaf)]
        return place._replace(offset=place.offset + start * place.stride)

    def _reserved(self, length: int, stride: int) -> Symbol:
        symbol = self._named(_Place(_MEMORY, self._size, stride, length))
        self._size += _padded(length)
        return symbol

    def row(self, length: int) -> Symbol:
        return self._reserved(length, stride=1)

    def copies(self, length: int, lanes: int) -> list[Symbol]:
        """A row for each lane of `pairs`."""
        return [self.row(length) for _ in range(lanes)]

    def number(self) -> Symbol:
        return self._reserved(1, stride=0)

    def constants(self, values: Iterable[float]) -> Symbol:
        place = _Place(_CONSTANTS, len(self._constants))
        self._constants.extend(values)
        return self._named(place)

    def given(self, array: int, offset: int = 0, stride: int = 0) -> Symbol:
        """A number or a row in one of the arrays that `run` is given."""
        return self._named(_Place(_GIVEN + array, offset, stride))

    def at_source(self, row: Symbol | float) -> Symbol | float:
        """In a pass over pairs, the element at the source. A row itself is that at the target."""
        if isinstance(row, Symbol):
            return self._named(self._place(row)._replace(pace=Pace.SOURCE))
        return row

    def in_tile(self, index: int) -> Symbol:
        """In a pass over pairs, one of the present tile's own three numbers."""
        return self._named(_Place(_MEMORY, 0, 4 + index, pace=Pace.TILE))

    def tiles(self, tiles: Array) -> Symbol:
        """For `pairs`, from rows of four bounds and up to three numbers."""
        self._kept.append(_tile_table(tiles))
        return self.constants([self._kept[-1].ctypes.data])

    def set_tiles(self, number: Symbol, tiles: Array) -> None:
        """In a pass in Python: lets a number stand for these tiles."""
        table = self._own.tiles[number.node.leaf] = _tile_table(tiles)
        self._view(number)[0] = table.ctypes.data

    def next_list(self) -> None:
        """Passes come before the steps, then in each step, and then after the steps."""
        self._lists.append([])

    def _listed(self, values: Sequence[Any], start: int = 0) -> tuple[Listing, list[_Place]]:
        kinds = {n: (p.pace if p.stride else Pace.CALL, p.stride) for n, p in self._places.items()}
        listing, names, numbers = list_trees([node_of(value) for value in values], kinds)
        variables = [self._place(Symbol(variable(name)), start) for name in names]
        return listing, [self._place(self.constants(numbers)), *variables]

    def each(
        self, span: slice, stores: Stores = (), totals: Stores = (), peaks: Stores = ()
    ) -> None:
        """A pass over a span of the rows. Every value is computed before any is stored."""
        kinds: dict[Literal["each", "total", "peak"], Stores]
        kinds = {"each": stores, "total": totals, "peak": peaks}
        wanted = [(kind, *store) for kind, own in kinds.items() for store in own]
        listing, operands = self._listed([value for *_, value in wanted], span.start)
        places = [self._place(target, span.start) for _, target, _ in wanted]
        outputs = (Output(kind, p.stride) for (kind, *_), p in zip(wanted, places, strict=True))
        count = self._place(self.constants([span.stop - span.start]))
        self._lists[-1].append(
            _Pass(each_loop(listing, tuple(outputs)), [*operands, *places, count])
        )

    def once(self, *stores: tuple[Symbol, Any]) -> None:
        """A pass over single numbers."""
        self.each(slice(0, 1), stores)

    def totals(self, span: slice, values: Sequence[Any]) -> list[Symbol]:
        totals = [self.number() for _ in values]
        self.each(span, totals=zip(totals, values, strict=True))
        return totals

    def pairs(
        self, tiles: Symbol, to_targets: Stores, to_sources: Stores, triangle: bool, lanes: int
    ) -> None:
        """Adds values to rows for each pair, as `pair_loop` describes. Give the first `copies`."""
        first = list(to_targets)
        rows, values = zip(*first, *to_sources, strict=True)
        listing, operands = self._listed(values)
        sharing = self.constants([lanes, _padded(self._place(rows[0]).length)])
        operands += [self._place(each) for each in (*rows, tiles, sharing)]
        self._lists[-1].append(_Pass(pair_loop(listing, len(first), triangle), operands, lanes))

    def call(self, address: int, *operands: Symbol) -> None:
        """A C function, which takes a pointer to each operand."""
        places = [self._place(each) for each in operands]
        self._lists[-1].append(_Pass(as_pass(address, len(places)), places))

    def call_python(self, task: PythonPass) -> None:
        """`task` gets a function that gives the array of a row, or of a number, in the memory."""
        self._lists[-1].append(task)

    def _view(self, symbol: Symbol) -> Array:
        place = self._place(symbol)
        return self._own.memory[place.offset : place.offset + place.length]

    @cached_property
    def _finished(self) -> _Finished:
        lists = [*self._lists, [], []][:3]
        compiled = [[each for each in passes if isinstance(each, _Pass)] for passes in lists]
        every = [each for passes in compiled for each in passes]
        return _Finished(
            [_stages(passes) for passes in lists],
            np.concatenate([*map(_list_table, compiled)]) if compiled == lists else None,
            np.array(self._constants, dtype=float),
            max((len(each.operands) for each in every), default=0),
            max((each.lanes for each in every), default=1),
        )

    def run(self, *given: Array) -> None:
        """Each array has the axes (step, run, …), of which the first two may have length 1.

        It must be of floats, and contiguous along its other axes.
        """
        lists, table, constants, most, lanes = self._finished
        own = self._own
        if not hasattr(own, "memory"):
            own.memory, own.tiles = _aligned_zeros(self._size), {}
        arrays = [own.memory.ctypes.data, 0, 0, constants.ctypes.data, 0, 0]
        steps, runs = (max(array.shape[axis] for array in given) for axis in (0, 1))
        for array in given:
            fits = array.shape[0] in (1, steps) and array.shape[1] in (1, runs)
            if not (fits and array.dtype == float and array[0, 0].flags.c_contiguous):
                raise ValueError("An array does not have the layout that the program reads.")
            strides = (array.strides[axis] * (array.shape[axis] > 1) for axis in (0, 1))
            arrays += [array.ctypes.data, *strides]
        layout, shared = np.array(arrays, dtype=np.int64), np.zeros(board.SIZE, dtype=np.int64)
        context = layout.ctypes.data, shared.ctypes.data, most
        try:
            # The task holds the board itself, so that it stays alive for a helper who comes late.
            helped_by(lambda: board.helper()(shared.ctypes.data), lanes - 1)
            if table is None:
                self._drive_from_python(lists, context, steps, runs)
            else:
                driver()(table.ctypes.data, *context, steps, runs)
        finally:
            shared[board.CLOSED] = 1

    def _drive_from_python(
        self, lists: list[list[_Stage]], context: tuple[int, ...], steps: int, runs: int
    ) -> None:
        """The loop of `driver`, for a program with passes in Python.

        Machine code never calls Python, because ctypes drops an exception that leaves a callback,
        and a signal's handler can raise one before the callback's first line.
        """
        (opening, stepping, closing), halt = lists, self._view(self.halt)

        def call(stages: list[_Stage], step: int, run: int) -> None:
            for stage in stages:
                if halt[0]:
                    return
                if callable(stage):
                    stage(self._view)
                else:
                    list_driver()(stage.ctypes.data, *context, step, run)

        for run in range(runs):
            halt[0] = 0
            call(opening, 0, run)
            for step in itertools.takewhile(lambda _: not halt[0], range(steps)):
                call(stepping, step, run)
            halt[0] = 0
            call(closing, 0, run)


def _list_table(passes: Iterable[_Pass]) -> Array:
    """A list of passes in the form that the drivers read."""
    entries = []
    for address, places, lanes in passes:
        entries += [address, len(places), lanes]
        entries += [number for p in places for number in (p.array, 8 * p.offset)]
    return np.array([1 + len(entries), *entries], dtype=np.int64)


def _stages(passes: Iterable[Any]) -> list[_Stage]:
    """Each pass in Python, and one table for each sequence of compiled passes."""
    stages: list[_Stage] = []
    for in_python, group in itertools.groupby(passes, callable):
        if in_python:
            stages += group
        else:
            stages.append(_list_table(group))
    return stages


def _tile_table(tiles: Array) -> Array:
    table = np.zeros(1 + TILE * len(tiles))
    table[0] = len(tiles)
    table[1:].reshape(-1, TILE)[:, : tiles.shape[1]] = tiles
    return table


def _padded(length: int) -> int:
    """The room for a row: whole vectors, and one more."""
    return WIDTH * (length // WIDTH + 2)


def _aligned_zeros(size: int) -> Array:
    """So that no vector of a row lies across two lines of the cache."""
    room = np.zeros(size + WIDTH)
    return room[-room.ctypes.data // 8 % WIDTH :]
