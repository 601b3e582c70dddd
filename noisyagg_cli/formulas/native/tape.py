"""Flattens the trees of formulas into a tape of instructions, and emits the code for a tape.

A tape is in static single assignment form: each instruction computes one value from those of
earlier ones, and equal subexpressions appear once. It holds none of the formulas' numbers, so it is
the key under which compiled loops are cached. Each instruction is computed in the outermost loop
that its arguments allow (loop-invariant code motion).
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

from noisyagg_cli.formulas.native.builder import Value
from noisyagg_cli.formulas.native.vectors import VectorBuilder
from noisyagg_cli.formulas.operations import OPERATIONS
from noisyagg_cli.formulas.tree import Node, distinct_nodes, is_number

# A power up to this one, if it is a multiple of ½, is multiplied out. That is much faster than the
# C library's pow, but loses a little precision with each product.
_HIGHEST_POWER = 16


class LoopLevel(IntEnum):
    """The innermost loop in which a value changes: none, or that over tiles, targets or sources."""

    INVARIANT, TILE, TARGET, SOURCE = range(4)


class Instruction(NamedTuple):
    """One operation, on the values of the instructions whose indices are the `arguments`.

    `immediate` is the exponent of a `power`, or the index of a `variable` or a `number` among those
    of its kind. `stride` is the distance between a variable's elements, in floats.
    """

    operation: str
    arguments: tuple[int, ...] = ()
    level: LoopLevel = LoopLevel.INVARIANT
    immediate: float = 0
    stride: int = 0


class Tape(NamedTuple):
    """Instructions in the order of evaluation, and the indices of those that give the `results`."""

    instructions: tuple[Instruction, ...]
    results: tuple[int, ...]


def flatten(
    trees: Sequence[Node], layouts: Mapping[str, tuple[LoopLevel, int]]
) -> tuple[Tape, list[str], list[float]]:
    """The tape that computes the trees, the names of its variables, and the values of its numbers.

    `layouts` gives the loop level and the stride of each variable, by its name.
    """
    nodes, results = distinct_nodes(trees)
    tape: list[Instruction] = []
    variables: list[str] = []
    numbers: list[float] = []
    for node, arguments in nodes:
        if node.operation == "variable":
            level, stride = layouts[str(node.leaf)]
            tape.append(Instruction("variable", (), level, len(variables), stride))
            variables.append(str(node.leaf))
        elif node.operation == "number" and node.leaf == 0:
            tape.append(Instruction("zero"))
        elif node.operation == "number":
            tape.append(Instruction("number", immediate=len(numbers)))
            numbers.append(float(node.leaf))
        else:
            tape.append(_instruction(node, arguments, max(tape[a].level for a in arguments)))
    return Tape(tuple(tape), results), variables, numbers


def _instruction(node: Node, arguments: tuple[int, ...], level: LoopLevel) -> Instruction:
    """The instruction for an inner node. Small powers and negations get cheaper operations."""
    name, last = {"pow": "^"}.get(node.operation, node.operation), node.children[-1]
    if name not in OPERATIONS:
        raise KeyError(f"{name!r} is not an operation.")
    if name == "^" and last.operation == "number":
        exponent = float(last.leaf)
        if abs(exponent) <= _HIGHEST_POWER and exponent % 0.5 == 0:
            return Instruction("power", arguments[:1], level, exponent)
    if name == "*" and is_number(node.children[0], -1):
        return Instruction("negative", arguments[1:], level)
    return Instruction(name, arguments, level)


class Scope:
    """One place in the code of a loop nest, with the `values` of a tape that are known there."""

    def __init__(self, tape: Tape, vectors: VectorBuilder, values: Mapping[int, Value]) -> None:
        self.tape, self.vectors, self.values = tape, vectors, dict(values)

    def enter(self, level: LoopLevel, load: Callable[[Instruction], Value]) -> "Scope":
        """The scope inside the loop of a level, where `load` emits its variables and numbers.

        The other instructions of that level are emitted at once if a loop lies further inside.
        """
        inner, instructions = Scope(self.tape, self.vectors, self.values), self.tape.instructions
        indices = [i for i, instruction in enumerate(instructions) if instruction.level == level]
        for index in indices:
            if instructions[index].operation in ("variable", "number"):
                inner.values[index] = load(instructions[index])
        if level < max(instruction.level for instruction in instructions):
            inner._emit(indices)
        return inner

    def results(self) -> list[Value]:
        """Emit the results of the tape, as vectors of floats."""
        self._emit(self.tape.results)
        return [self.vectors.as_float(self.values[index]) for index in self.tape.results]

    def results_added_to(self, totals: Sequence[Value]) -> list[Value]:
        """Emit the results of the tape, the first of which each have a total added.

        A result that is a product becomes a fused multiply-add, even if two results share it.
        """
        vectors, instructions, sums = self.vectors, self.tape.instructions, []
        values = self.results()
        for index, value, total in zip(self.tape.results, values, totals, strict=False):
            last = instructions[index]
            negated = last.operation == "negative"
            last = instructions[last.arguments[0]] if negated else last
            if last.operation == "*":
                a, b = (vectors.as_float(self.values[argument]) for argument in last.arguments)
                a = vectors.apply("negative", a) if negated else a
                sums.append(vectors.apply("multiply_add", a, b, total))
            else:
                sums.append(vectors.add(total, value))
        return sums + values[len(totals) :]

    def _emit(self, wanted: Iterable[int]) -> None:
        """Emit the `wanted` instructions, after those that they need and that are not yet known."""
        needed, stack = set(), list(wanted)
        while stack:
            if (index := stack.pop()) not in needed and index not in self.values:
                needed.add(index)
                operation, arguments, *_ = self.tape.instructions[index]
                stack += arguments[::2] if operation == "rarely" else arguments
        for index in sorted(needed):
            self.values[index] = self._emit_instruction(self.tape.instructions[index])

    def _emit_instruction(self, instruction: Instruction) -> Value:
        operation, arguments, vectors = instruction.operation, instruction.arguments, self.vectors
        if operation == "zero":
            return vectors.constant(0)
        if operation == "rarely":
            return self._emit_rare_branch(*arguments)
        values = [self.values[argument] for argument in arguments]
        if operation == "power":
            return vectors.power(values[0], instruction.immediate)
        if operation in ("min", "max"):
            for side, argument in enumerate(arguments):
                if self.tape.instructions[argument].operation in ("number", "zero"):
                    return vectors.clamp(operation, values[side], values[1 - side])
        return vectors.apply(operation, *values)

    def _emit_rare_branch(self, test: int, rare: int, usual: int) -> Value:
        """Emit `where(test, rare, usual)`, computing `rare` only if some SIMD lane needs it."""

        def emit_rare() -> Value:
            inner = Scope(self.tape, self.vectors, self.values)
            inner._emit([rare])
            return inner.values[rare]

        return self.vectors.where_rarely(self.values[test], emit_rare, self.values[usual])
