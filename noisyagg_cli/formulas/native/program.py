"""A compiled program: passes over rows of floats, run for many steps in one call from Python."""

import threading
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.native import work_queue
from noisyagg_cli.formulas.native.builder import require_executable_memory
from noisyagg_cli.formulas.native.driver import as_pass, driver
from noisyagg_cli.formulas.native.loops import TILE_SIZE, PairLayout, elementwise_loop, pair_loop
from noisyagg_cli.formulas.native.tape import LoopLevel, Tape, flatten
from noisyagg_cli.formulas.native.vectors import WIDTH
from noisyagg_cli.formulas.symbols import Symbol
from noisyagg_cli.formulas.tree import node_of, variable
from noisyagg_cli.threads import start_on_spare_threads

# Pairs of a row or a scalar of a program, and the expression that is to be written to it.
Assignments = Iterable[tuple[Symbol, Any]]

# A program's arrays are its working memory, its constants, and then the arguments of `run`.
_MEMORY, _CONSTANTS, _ARGUMENTS = range(3)


class _Location(NamedTuple):
    """Where a symbol's values lie in one of the arrays, in floats. A scalar has the stride 0."""

    array: int
    offset: int
    stride: int = 0
    length: int = 1
    level: LoopLevel = LoopLevel.TARGET


class Program:
    """A sequence of passes, each of them one loop over rows of floats.

    Rows and scalars are `Symbol`s, so the body of a pass is written as NumPy code. A run has three
    phases: the passes before the steps, those of each step, and those after the steps. Writing a
    value other than 0 to the scalar `halt` skips to the last phase. Each thread that calls `run`
    has a working memory of its own.
    """

    def __init__(self) -> None:
        require_executable_memory()  # before anything is compiled for it, by us or by Numba
        self._locations: dict[str, _Location] = {}
        self._memory_size = 0
        self._constants: list[float] = []
        # The passes as the driver reads them, and the positions there at which phases end.
        self._table: list[int] = []
        self._phase_ends: list[int] = []
        self._python_passes: dict[int, Callable[[], object]] = {}
        self._most_operands, self._most_chunks = 0, 1
        self._kept: list[Array] = []
        self._thread = threading.local()
        self.halt = self.scalar()

    def _symbol(self, location: _Location) -> Symbol:
        self._locations[repr(location)] = location
        return Symbol(variable(repr(location)))

    def _location(self, symbol: Symbol) -> _Location:
        return self._locations[str(symbol.node.leaf)]

    def row(self, length: int, stride: int = 1) -> Symbol:
        """A new row in the working memory, right after the last one."""
        symbol = self._symbol(_Location(_MEMORY, self._memory_size, stride, length))
        self._memory_size += _padded(length)
        return symbol

    def scalar(self) -> Symbol:
        """A new single number in the working memory."""
        return self.row(1, stride=0)

    def constants(self, values: Iterable[float], stride: int = 0) -> Symbol:
        """A new array of constants, for a pass that takes its address; with a `stride`, a row."""
        location = _Location(_CONSTANTS, len(self._constants), stride)
        self._constants.extend(values)
        return self._symbol(location)

    def argument(self, index: int, offset: int = 0, stride: int = 0) -> Symbol:
        """A scalar, or with a `stride` a row, in one of the arrays that `run` is given."""
        return self._symbol(_Location(_ARGUMENTS + index, offset, stride))

    def at_source(self, row: Symbol | float) -> Symbol | float:
        """A row's element at the source of a pair. The row itself means that at the target."""
        if isinstance(row, Symbol):
            return self._symbol(self._location(row)._replace(level=LoopLevel.SOURCE))
        return row

    def tile_number(self, index: int) -> Symbol:
        """One of the three numbers that the present tile of a pass over pairs carries."""
        return self._symbol(_Location(_MEMORY, 0, 4 + index, level=LoopLevel.TILE))

    def fixed_tiles(self, tiles: Array) -> Symbol:
        """The tiles for `over_pairs`, from an array whose rows are as `loops.TILE_SIZE` says."""
        return self.constants([self._keep(_tile_table(tiles))])

    def set_tiles(self, scalar: Symbol, tiles: Array) -> None:
        """From a pass in Python, make a scalar stand for these tiles in `over_pairs`."""
        table = self._thread.tiles[scalar.node.leaf] = _tile_table(tiles)
        self.view(scalar)[0] = table.ctypes.data

    def view(self, symbol: Symbol) -> Array:
        """For a pass in Python, the writable array of a row or a scalar in the working memory."""
        location = self._location(symbol)
        return self._thread.memory[location.offset : location.offset + location.length]

    def next_phase(self) -> None:
        """End the passes that come before the steps, or when called again those of a step."""
        self._phase_ends.append(len(self._table))

    def _flatten(self, expressions: Sequence[Any]) -> tuple[Tape, list[Symbol]]:
        """The tape of some expressions, and the operands from which a loop reads its inputs."""
        layouts = {
            name: (location.level if location.stride else LoopLevel.INVARIANT, location.stride)
            for name, location in self._locations.items()
        }
        tape, names, numbers = flatten([node_of(value) for value in expressions], layouts)
        return tape, [self.constants(numbers), *(Symbol(variable(name)) for name in names)]

    def _add(self, address: int, operands: list[Symbol], start: int = 0, chunks: int = 1) -> None:
        """Add a pass to the table. Its rows begin at the element `start`."""
        self._table += [address, len(operands), chunks]
        for array, offset, stride, *_ in map(self._location, operands):
            self._table += [array, 8 * (offset + start * stride)]
        self._most_operands = max(self._most_operands, len(operands))
        self._most_chunks = max(self._most_chunks, chunks)

    def elementwise(
        self, span: slice, stores: Assignments, sums: Assignments = (), maxima: Assignments = ()
    ) -> None:
        """Add a pass over a span of the rows, which computes every value before it stores any.

        `stores` are written to rows. `sums` and `maxima` (with 0) are reduced to scalars.
        """
        stores, sums, maxima = list(stores), list(sums), list(maxima)
        outputs, expressions = zip(*stores, *sums, *maxima, strict=True)
        tape, inputs = self._flatten(expressions)
        strides = tuple(self._location(row).stride for row, _ in stores)
        loop = elementwise_loop(tape, strides, ("+",) * len(sums) + ("max",) * len(maxima))
        count = self.constants([span.stop - span.start])
        self._add(loop, [*inputs, *outputs, count], span.start)

    def assign(self, *stores: tuple[Symbol, Any]) -> None:
        """Add a pass that writes expressions to scalars."""
        self.elementwise(slice(0, 1), stores)

    def sums(self, span: slice, expressions: Sequence[Any]) -> list[Symbol]:
        """Add a pass that sums each expression over a span, and return the scalars of the sums."""
        scalars = [self.scalar() for _ in expressions]
        self.elementwise(span, [], sums=zip(scalars, expressions, strict=True))
        return scalars

    def over_pairs(
        self,
        tiles: Symbol,
        targets: Assignments,
        sources: Assignments,
        triangle: bool = False,
        chunks: int = 1,
        recurrence: Assignments = (),
        only: Symbol | None = None,
    ) -> None:
        """Add a pass that adds expressions to rows, at the target and at the source of each pair.

        The `recurrence` overwrites rows at the source. Targets at which the row `only` is 0 are
        skipped. Threads share the pass in `chunks`, each with its own copy of the rows that others
        also add to. Copies are consecutive rows, which the caller adds up. `loops.pair_loop` has
        the details.
        """
        targets, sources, selection = list(targets), list(sources), [] if only is None else [only]
        rows, expressions = zip(*targets, *sources, *recurrence, strict=True)
        tape, inputs = self._flatten(expressions)
        chunking = self.constants([chunks, _padded(self._location(rows[0]).length)])
        loop = pair_loop(tape, PairLayout(len(targets), len(sources), triangle, only is not None))
        self._add(loop, [*inputs, *rows, tiles, chunking, *selection], chunks=chunks)

    def call(self, address: int, *operands: Symbol) -> None:
        """Add a pass that calls a C function, with a pointer to each operand."""
        self._add(as_pass(address, len(operands)), list(operands))

    def call_python(self, function: Callable[[], object]) -> None:
        """Add a pass that calls a Python function, which reaches the memory through `view`."""
        self._python_passes[len(self._table)] = function
        self._add(0, [])

    @cached_property
    def _frozen(self) -> list[int]:
        """The addresses of the table and the constants. No pass may be added after a run."""
        arrays = np.array([*self._table, 0, 0, 0], np.int64), np.array(self._constants, float)
        return [self._keep(array) for array in arrays]

    def _keep(self, array: Array) -> int:
        """The address of an array, which is kept alive for as long as the program is."""
        self._kept.append(array)
        return array.ctypes.data

    def run(self, *arguments: Array) -> None:
        """Run the program for each step of each run, on arrays with the axes (step, run, …).

        An array whose first or second axis has length 1 is the same for all steps or runs. Each
        must be of floats, and contiguous along its further axes.
        """
        (table, constants), thread = self._frozen, self._thread
        if not hasattr(thread, "memory"):
            thread.memory, thread.tiles = _aligned_zeros(self._memory_size), {}
        layout = [thread.memory.ctypes.data, 0, 0, constants, 0, 0]
        steps, runs = (max(array.shape[axis] for array in arguments) for axis in (0, 1))
        for array in arguments:
            fits = array.shape[0] in (1, steps) and array.shape[1] in (1, runs)
            if not (fits and array.dtype == float and array[0, 0].flags.c_contiguous):
                raise ValueError("An array does not have the layout that the program reads.")
            strides = (array.strides[axis] * (array.shape[axis] > 1) for axis in (0, 1))
            layout += [array.ctypes.data, *strides]
        end = len(self._table)
        step_start, step_end = [*self._phase_ends, end, end][:2]
        counts = (self._most_operands, steps if step_start < step_end else 1, runs)
        arrays, cursor = np.array(layout, np.int64), np.array([end, 0, -1], np.int64)
        queue = np.zeros(work_queue.SIZE, np.int64)
        addresses = table, arrays.ctypes.data, cursor.ctypes.data, queue.ctypes.data
        try:
            # The task holds the queue itself, so that it stays alive for a worker that comes late.
            start_on_spare_threads(
                lambda: work_queue.worker()(queue.ctypes.data), self._most_chunks - 1
            )
            while True:
                driver()(*addresses, step_start, step_end, end, *counts)
                position, _, run = cursor.tolist()
                if run >= runs:
                    return
                self._python_passes[position]()
        finally:
            queue[work_queue.CLOSED] = 1


def _tile_table(tiles: Array) -> Array:
    """The tiles as `pair_loop` reads them: their count, and then `TILE_SIZE` floats for each."""
    table = np.zeros(1 + TILE_SIZE * len(tiles))
    table[0] = len(tiles)
    table[1:].reshape(-1, TILE_SIZE)[:, : tiles.shape[1]] = tiles
    return table


def _padded(length: int) -> int:
    """The floats that a row takes up in memory: whole SIMD vectors, and one more."""
    return WIDTH * (length // WIDTH + 2)


def _aligned_zeros(size: int) -> Array:
    """Zeros that start at a multiple of the SIMD width, so that no vector spans two cache lines."""
    zeros = np.zeros(size + WIDTH)
    return zeros[-zeros.ctypes.data // 8 % WIDTH :]
