"""The two loops in which a listing runs: over each element, and over pairs of elements.

Each takes the addresses of its numbers, then of its variables, and then of its outputs.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import Literal, NamedTuple

from noisyagg_cli.formulas.native.listing import Evaluation, Instruction, Listing, Pace
from noisyagg_cli.formulas.native.machine import POINTER, Function, Value, integer
from noisyagg_cli.formulas.native.vectors import WIDTH, Vectors

# A tile is the first target, the end of the targets, the same two of the sources, and 3 numbers.
TILE = 7


class Output(NamedTuple):
    """Each value is stored, or else only their `total` or their `peak` above 0."""

    kind: Literal["each", "total", "peak"]
    stride: int = 0


class _Operands:
    def __init__(self, function: Function, listing: Listing, outputs: int) -> None:
        count = sum(each.operation == "variable" for each in listing.instructions)
        self.function, self.listing = function, listing
        self.numbers, *rest = map(function.operand, range(1 + count + outputs))
        self.variables, self.outputs = rest[:count], rest[count:]

    def address(self, variable: Instruction, index: Value) -> Value:
        offset = self.function.mul(index, integer(variable.stride))
        return self.function.at(self.variables[int(variable.detail)], offset)

    def one(self, vectors: Vectors, index: Value) -> Callable[[Instruction], Value]:
        """Reads the element at an index into every lane."""
        return lambda each: vectors.spread(self.function.read(self.address(each, index), 0))

    def several(self, vectors: Vectors, index: Value) -> Callable[[Instruction], Value]:
        return lambda each: vectors.load(self.address(each, index), each.stride)

    def constants(self, vectors: Vectors) -> Evaluation:
        def read(each: Instruction) -> Value:
            if each.operation == "number":
                return vectors.spread(self.function.read(self.numbers, int(each.detail)))
            return self.one(vectors, integer(0))(each)

        return Evaluation(self.listing, vectors, {}).within(Pace.CALL, read)


@cache
def each_loop(listing: Listing, outputs: tuple[Output, ...]) -> int:
    """Its last operand is the number of elements."""
    function = Function()
    operands = _Operands(function, listing, len(outputs) + 1)
    count = function.read_integer(operands.outputs[-1], 0)
    places = list(zip(outputs, operands.outputs, strict=False))
    reduced = [(output.kind, place) for output, place in places if output.kind != "each"]
    single, several = (Vectors(function, width, fused=False) for width in (1, WIDTH))

    def joined(vectors: Vectors, kind: str, so_far: Value, value: Value) -> Value:
        return (
            vectors.add(so_far, value) if kind == "total" else vectors.apply("max", so_far, value)
        )

    def run(vectors: Vectors, start: Value, first: list[Value]) -> list[Value]:
        constants = operands.constants(vectors)

        def body(index: Value, *carried: Value) -> list[Value]:
            values = constants.within(Pace.TARGET, operands.several(vectors, index)).results()
            kept: list[Value] = []
            for (output, place), value in zip(places, values, strict=True):
                if output.kind == "each":
                    offset = function.mul(index, integer(output.stride))
                    vectors.store(value, function.at(place, offset), output.stride)
                else:
                    kept.append(joined(vectors, output.kind, carried[len(kept)], value))
            return kept

        stop = function.sub(count, integer(vectors.width - 1))
        return function.for_range(start, stop, integer(vectors.width), body, *first)

    done, results = integer(0), [single.constant(0)] * len(reduced)
    if reduced or any(output.stride for output in outputs):
        done, *vectors = run(several, done, [several.constant(0)] * len(reduced))
        results = [
            reduce(
                lambda a, b, kind=kind: joined(single, kind, a, b),  # type: ignore[misc]
                map(single.spread, several.lanes(vector)),
            )
            for (kind, _), vector in zip(reduced, vectors, strict=True)
        ]
    for (_, place), result in zip(reduced, run(single, done, results)[1:], strict=True):
        single.store(result, place)
    return function.compile()


@cache
def pair_loop(listing: Listing, to_targets: int, triangle: bool) -> int:
    """Adds the first results to rows at the target, and the rest to distinct rows at the source.

    In a `triangle`, only sources before the target count. Rows need room for a vector past their
    end. The last two operands hold the address of the tiles, which follow their count; and the
    number of lanes, with the distance between their copies of a row. A lane takes every so many
    of the targets.
    """
    function = Function()
    operands = _Operands(function, listing, len(listing.results) + 2)
    *rows, address, lanes = operands.outputs
    tiles, lane = (
        function.inttoptr(function.read_integer(address, 0), POINTER),
        function.arguments[1],
    )
    lane_count, room = (function.read_integer(lanes, index) for index in (0, 1))
    rows = [function.at(row, function.mul(lane, room)) for row in rows]
    vectors = Vectors(function, WIDTH, fused=True)
    constants, zero = operands.constants(vectors), vectors.constant(0)

    def add_sources(known: Evaluation, j: Value, totals: list[Value], live: Value) -> list[Value]:
        places = [function.at(row, j) for row in rows[to_targets:]]
        before = [*totals, *map(vectors.load, places)]
        sums = known.within(Pace.SOURCE, operands.several(vectors, j)).added_to(before)
        if live is not None:
            sums = [vectors.where(live, new, old) for new, old in zip(sums, before, strict=True)]
        for place, value in zip(places, sums[to_targets:], strict=True):
            vectors.store(value, place)
        return sums[:to_targets]

    def add_target(tile: Evaluation, i: Value, first: Value, end: Value) -> None:
        known = tile.within(Pace.TARGET, operands.one(vectors, i))
        end = function.select(function.below(i, end), i, end) if triangle else end
        j, *totals = function.for_range(
            first,
            function.sub(end, integer(WIDTH)),
            integer(WIDTH),
            lambda j, *totals: add_sources(known, j, list(totals), None),
            *[zero] * to_targets,
        )
        totals = add_sources(known, j, totals, vectors.first_lanes(function.sub(end, j)))
        for row, total in zip(rows, totals, strict=False):
            place = function.at(row, i)
            function.store(function.fadd(function.read(place, 0), vectors.total(total)), place)

    def add_tile(index: Value) -> None:
        tile = function.at(tiles, function.add(function.mul(index, integer(TILE)), integer(1)))
        top, bottom, first, end = (function.read_integer(tile, k) for k in range(4))
        known = constants.within(
            Pace.TILE, lambda own: vectors.spread(function.read(tile, own.stride))
        )
        start = function.add(function.sub(top, function.srem(top, lane_count)), lane)
        start = function.select(function.below(start, top), function.add(start, lane_count), start)
        function.for_range(start, bottom, lane_count, lambda i: add_target(known, i, first, end))

    function.for_range(integer(0), function.read_integer(tiles, 0), integer(1), add_tile)
    return function.compile()
