"""The two compiled loops in which a tape runs: over single elements, and over pairs of elements.

Both are passes. Their operands are the address of the tape's numbers, then those of its variables,
and then those of the outputs.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, reduce
from typing import Literal, NamedTuple

from noisyagg_cli.formulas.native.builder import DOUBLE, POINTER, FunctionBuilder, Value, integer
from noisyagg_cli.formulas.native.tape import Instruction, LoopLevel, Scope, Tape
from noisyagg_cli.formulas.native.vectors import WIDTH, VectorBuilder

# A tile is a rectangle of pairs, and is stored as this many floats: the start and the end of its
# targets, the start and the end of its sources, and three numbers that formulas may read.
TILE_SIZE = 7

# How the values of an elementwise loop are combined: by their sum, or by their maximum with 0.
Reduction = Literal["+", "max"]


class _Operands:
    """The addresses that a loop is given, and the loading of a tape's inputs from them."""

    def __init__(self, builder: FunctionBuilder, tape: Tape, outputs: int) -> None:
        count = sum(instruction.operation == "variable" for instruction in tape.instructions)
        self.builder, self.tape = builder, tape
        self.numbers, *rest = map(builder.operand, range(1 + count + outputs))
        self.variables, self.outputs = rest[:count], rest[count:]

    def _address(self, leaf: Instruction, index: Value) -> Value:
        if leaf.operation == "number":
            return self.builder.at(self.numbers, int(leaf.immediate))
        offset = self.builder.mul(index, integer(leaf.stride))
        return self.builder.at(self.variables[int(leaf.immediate)], offset)

    def broadcast(self, vectors: VectorBuilder, index: Value) -> Callable[[Instruction], Value]:
        """A loader that puts a variable's element at `index` into every SIMD lane."""
        return lambda leaf: vectors.broadcast(self.builder.read(self._address(leaf, index), 0))

    def consecutive(self, vectors: VectorBuilder, index: Value) -> Callable[[Instruction], Value]:
        """A loader that fills the SIMD lanes with a variable's elements from `index` on."""
        return lambda leaf: vectors.load(self._address(leaf, index), leaf.stride)

    def invariants(self, vectors: VectorBuilder) -> Scope:
        """The scope outside all loops."""
        scope = Scope(self.tape, vectors, {})
        return scope.enter(LoopLevel.INVARIANT, self.broadcast(vectors, integer(0)))


@cache
def elementwise_loop(
    tape: Tape, strides: tuple[int, ...], reductions: tuple[Reduction, ...]
) -> int:
    """Compile a loop that evaluates the tape at each element, and return its address.

    The first results are stored element by element, with the given `strides`. Each further one is
    reduced to a single number. The last operand holds the number of elements.
    """
    builder, stored = FunctionBuilder(), len(strides)
    operands = _Operands(builder, tape, len(tape.results) + 1)
    *outputs, count = operands.outputs
    count = builder.read_as_integer(count, 0)
    scalars, vectors = (VectorBuilder(builder, width, fused=False) for width in (1, WIDTH))

    def emit_loop(simd: VectorBuilder, start: Value, initial: list[Value]) -> list[Value]:
        invariants = operands.invariants(simd)

        def body(index: Value, *so_far: Value) -> list[Value]:
            values = invariants.enter(LoopLevel.TARGET, operands.consecutive(simd, index)).results()
            for output, stride, value in zip(outputs, strides, values, strict=False):
                simd.store(value, builder.at(output, builder.mul(index, integer(stride))), stride)
            return list(map(simd.apply, reductions, so_far, values[stored:]))

        stop = builder.sub(count, integer(simd.width - 1))
        return builder.for_range(start, stop, integer(simd.width), body, *initial)

    def reduce_lanes(reduction: Reduction, vector: Value) -> Value:
        lanes = map(scalars.broadcast, vectors.lanes(vector))
        return reduce(lambda a, b: scalars.apply(reduction, a, b), lanes)

    # Whole vectors come first, and a scalar loop takes the remainder.
    done, partial = integer(0), [scalars.constant(0)] * len(reductions)
    if reductions or any(strides):
        done, *by_lane = emit_loop(vectors, done, [vectors.constant(0)] * len(reductions))
        partial = list(map(reduce_lanes, reductions, by_lane))
    for output, result in zip(outputs[stored:], emit_loop(scalars, done, partial)[1:], strict=True):
        scalars.store(result, output)
    return builder.compile()


class PairLayout(NamedTuple):
    """What a loop over pairs does with the results of its tape, and which pairs it visits.

    The first `to_targets` results are added to rows at the target, and the next `to_sources` to
    distinct rows at the source. Any others overwrite rows at the source, and so carry a recurrence
    from one target to the next. In a `triangle`, only the sources before the target count. A
    `selective` loop skips the targets at which a further row is 0.
    """

    to_targets: int
    to_sources: int
    triangle: bool
    selective: bool


@cache
def pair_loop(tape: Tape, layout: PairLayout) -> int:
    """Compile a loop over the pairs of a target and a source in some tiles; return its address.

    Rows need room for one vector past their end. They are followed by an operand that holds the
    address of the tiles, which follow their count; by one that holds the number n of chunks, and
    the distance between their copies of an output row; and by the row that selects targets, if any.

    Chunk k takes the targets whose index is k modulo n. With a recurrence it takes such tiles
    instead, which must not share a vector of sources, and only the targets' rows have copies.
    """
    builder, (to_targets, to_sources, triangle, selective) = FunctionBuilder(), layout
    results, added = len(tape.results), to_targets + to_sources
    operands, recurs = _Operands(builder, tape, results + 2 + selective), added < results
    rows, (tile_address, chunking, *selection) = (
        operands.outputs[part] for part in (slice(results), slice(results, None))
    )
    tiles = builder.inttoptr(builder.read_as_integer(tile_address, 0), POINTER)
    chunk = builder.arguments[1]
    chunks, copy_distance = (builder.read_as_integer(chunking, index) for index in (0, 1))
    for index in range(to_targets if recurs else added):
        rows[index] = builder.at(rows[index], builder.mul(chunk, copy_distance))
    whole, share = (integer(0), integer(1)), (chunk, chunks)
    (first_tile, tile_step), (residue, target_step) = (share, whole) if recurs else (whole, share)
    vectors = VectorBuilder(builder, WIDTH, fused=True)
    invariants = operands.invariants(vectors)

    def add_sources(target: Scope, j: Value, *totals: Value, mask: Value = None) -> list[Value]:
        """Add one vector of sources from j on, or only its lanes in the `mask`."""
        addresses = [builder.at(row, j) for row in rows[to_targets:]]
        before = [*totals, *map(vectors.load, addresses)]
        source = target.enter(LoopLevel.SOURCE, operands.consecutive(vectors, j))
        sums = source.results_added_to(before[:added])
        if mask is not None:
            sums = [vectors.where(mask, new, old) for new, old in zip(sums, before, strict=True)]
        for address, value in zip(addresses, sums[to_targets:], strict=True):
            vectors.store(value, address)
        return sums[:to_targets]

    def add_target(tile: Scope, i: Value, first: Value, end: Value) -> None:
        target = tile.enter(LoopLevel.TARGET, operands.broadcast(vectors, i))
        end = builder.select(builder.less(i, end), i, end) if triangle else end
        stop, zeros = builder.sub(end, integer(WIDTH)), [vectors.constant(0)] * to_targets
        j, *totals = builder.for_range(
            first, stop, integer(WIDTH), lambda *carried: add_sources(target, *carried), *zeros
        )
        totals = add_sources(target, j, *totals, mask=vectors.first_lanes(builder.sub(end, j)))
        for row, total in zip(rows, totals, strict=False):
            value = builder.fadd(builder.read(row, i), reduce(builder.fadd, vectors.lanes(total)))
            builder.store(value, builder.at(row, i))

    def visit_target(tile: Scope, i: Value, first: Value, end: Value) -> None:
        with ExitStack() as conditions:
            for row in selection:
                is_selected = builder.fcmp_ordered("!=", builder.read(row, i), DOUBLE(0))
                conditions.enter_context(builder.if_then(is_selected))
            add_target(tile, i, first, end)

    def add_tile(index: Value) -> None:
        tile = builder.at(tiles, builder.add(builder.mul(index, integer(TILE_SIZE)), integer(1)))
        top, bottom, first, end = (builder.read_as_integer(tile, k) for k in range(4))
        scope = invariants.enter(
            LoopLevel.TILE, lambda leaf: vectors.broadcast(builder.read(tile, leaf.stride))
        )
        start = builder.add(builder.sub(top, builder.srem(top, target_step)), residue)
        start = builder.select(builder.less(start, top), builder.add(start, target_step), start)
        builder.for_range(start, bottom, target_step, lambda i: visit_target(scope, i, first, end))

    builder.for_range(first_tile, builder.read_as_integer(tiles, 0), tile_step, add_tile)
    return builder.compile()
