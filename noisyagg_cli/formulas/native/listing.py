"""Trees as a list of instructions that holds none of their numbers, and the code for that list."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

from noisyagg_cli.formulas.native.machine import Value
from noisyagg_cli.formulas.native.vectors import Vectors
from noisyagg_cli.formulas.operations import OPERATIONS
from noisyagg_cli.formulas.tree import Node, distinct_nodes, is_number

# A power up to this, if it is a multiple of ½, is multiplied out.
_HIGHEST_POWER = 16


class Pace(IntEnum):
    """How often a value changes, and so how deep inside the loops it must be computed."""

    CALL, TILE, TARGET, SOURCE = range(4)


class Instruction(NamedTuple):
    """For a `variable` or a `number`, the `detail` says which one it is, counting from 0."""

    operation: str
    arguments: tuple[int, ...] = ()
    pace: Pace = Pace.CALL
    detail: float = 0
    stride: int = 0


class Listing(NamedTuple):
    instructions: tuple[Instruction, ...]
    results: tuple[int, ...]


def list_trees(
    trees: Sequence[Node], kinds: Mapping[str, tuple[Pace, int]]
) -> tuple[Listing, list[str], list[float]]:
    """The listing, its variables and its numbers. `kinds` has each variable's pace and stride."""
    nodes, results = distinct_nodes(trees)
    listed: list[Instruction] = []
    variables: list[str] = []
    numbers: list[float] = []
    for node, arguments in nodes:
        if node.operation == "variable":
            pace, stride = kinds[str(node.leaf)]
            listed.append(Instruction("variable", (), pace, len(variables), stride))
            variables.append(str(node.leaf))
        elif node.operation == "number" and node.leaf == 0:
            listed.append(Instruction("zero"))
        elif node.operation == "number":
            listed.append(Instruction("number", detail=len(numbers)))
            numbers.append(float(node.leaf))
        else:
            listed.append(_operation(node, arguments, max(listed[a].pace for a in arguments)))
    return Listing(tuple(listed), results), variables, numbers


def _operation(node: Node, arguments: tuple[int, ...], pace: Pace) -> Instruction:
    name, last = {"pow": "^"}.get(node.operation, node.operation), node.children[-1]
    if name not in OPERATIONS:
        raise KeyError(f"{name!r} is not an operation.")
    if name == "^" and last.operation == "number":
        exponent = float(last.leaf)
        if abs(exponent) <= _HIGHEST_POWER and exponent % 0.5 == 0:
            return Instruction("power", arguments[:1], pace, exponent)
    if name == "*" and is_number(node.children[0], -1):
        return Instruction("negative", arguments[1:], pace)
    return Instruction(name, arguments, pace)


class Evaluation:
    """The values of a listing's instructions, as far as they are known at one place in the code."""

    def __init__(self, listing: Listing, vectors: Vectors, known: Mapping[int, Value]) -> None:
        self.listing, self.vectors, self.known = listing, vectors, dict(known)

    def within(self, pace: Pace, read: Callable[[Instruction], Value]) -> "Evaluation":
        """Inside the loop of a pace, whose variables and numbers are to be `read`."""
        inner = Evaluation(self.listing, self.vectors, self.known)
        own = [i for i, each in enumerate(self.listing.instructions) if each.pace == pace]
        for index in own:
            if (each := self.listing.instructions[index]).operation in ("variable", "number"):
                inner.known[index] = read(each)
        if pace < max(each.pace for each in self.listing.instructions):
            inner._compute(own)
        return inner

    def results(self) -> list[Value]:
        self._compute(self.listing.results)
        return [self.vectors.number(self.known[index]) for index in self.listing.results]

    def added_to(self, totals: Sequence[Value]) -> list[Value]:
        """Each result plus a total. A product goes into the sum, even if two results share it."""
        vectors, sums = self.vectors, []
        for index, value, total in zip(self.listing.results, self.results(), totals, strict=True):
            last = self.listing.instructions[index]
            negated = last.operation == "negative"
            last = self.listing.instructions[last.arguments[0]] if negated else last
            if last.operation == "*":
                a, b = (vectors.number(self.known[argument]) for argument in last.arguments)
                a = vectors.apply("negative", a) if negated else a
                sums.append(vectors.apply("multiply_add", a, b, total))
            else:
                sums.append(vectors.add(total, value))
        return sums

    def _compute(self, wanted: Iterable[int]) -> None:
        needed, waiting = set(), list(wanted)
        while waiting:
            if (index := waiting.pop()) not in needed and index not in self.known:
                needed.add(index)
                operation, arguments, *_ = self.listing.instructions[index]
                waiting += arguments[::2] if operation == "rarely" else arguments
        for index in sorted(needed):
            self.known[index] = self._value(self.listing.instructions[index])

    def _value(self, instruction: Instruction) -> Value:
        operation, arguments, vectors = instruction.operation, instruction.arguments, self.vectors
        if operation == "zero":
            return vectors.constant(0)
        if operation == "rarely":
            return self._rarely(*arguments)
        values = [self.known[argument] for argument in arguments]
        if operation == "power":
            return vectors.power(values[0], instruction.detail)
        if operation in ("min", "max"):
            for side, argument in enumerate(arguments):
                if self.listing.instructions[argument].operation in ("number", "zero"):
                    return vectors.bounded(operation, values[side], values[1 - side])
        return vectors.apply(operation, *values)

    def _rarely(self, test: int, rare: int, usual: int) -> Value:
        """Like `where`, but the rare branch is computed only if some lane takes it."""
        vectors, function = self.vectors, self.vectors.function
        plain, before = vectors.number(self.known[usual]), function.block
        with function.if_then(vectors.any(self.known[test]), likely=False):
            inner = Evaluation(self.listing, vectors, self.known)
            inner._compute([rare])
            mixed, inside = (
                vectors.where(self.known[test], inner.known[rare], plain),
                function.block,
            )
        result = function.phi(vectors.type)
        result.add_incoming(plain, before)
        result.add_incoming(mixed, inside)
        return result
