"""Finds a formula's narrow features, such as peaks, pulses and jumps, by interval bisection.

A sum or a product varies no faster than its parts, so every narrow feature starts at some other
operation of the tree: the exp of a Gaussian, the quotient of a Lorentzian, a comparison. A cell
*resolves* the formula if interval arithmetic proves that no such operation jumps in it, or changes
by more than a few times its own size. That change is bounded by the mean value theorem, |Δf| ≤ Σ
max|∂f/∂a| |Δa|. A handful of samples in such a cell shows all that the formula does there. Cells
that fail are halved, as in the generalized bisection of Stradi-Granados, "Interval Arithmetic for
Nonlinear Problem Solving" (2013), which seeks roots. The test for a resolved cell is ours. It has
no unit and ignores amplitudes, so it is for the caller to judge whether a feature matters.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array, distinct
from noisyagg_cli.formulas.derivatives import ARGUMENTS, parsed_rule
from noisyagg_cli.formulas.intervals import Interval, bound_product, enclose, node_bounds
from noisyagg_cli.formulas.operations import OPERATIONS, Operation
from noisyagg_cli.formulas.tree import Formula, Node, distinct_nodes

# A cell resolves an operation f if width · max|f′| ≤ this · max|f|. That allows an exponent to
# change by 3, and gives a sine two cells to a period, and a Gaussian about twenty in all.
_STEEPEST = 3.0
# A change is negligible below these shares of the largest value of an operation, or of the formula.
_NEGLIGIBLE, _ROUND_OFF = 1e-6, 1e-14
# A partition closes in on a kink until the formula changes by this share of its size in the cell.
_AT_A_KINK = 0.01
# A cell is not halved below these shares of its own coordinates, and of the whole range.
_NARROWEST, _NARROWEST_AT_ZERO = 2.0**-46, 2.0**-60
# A jump in one variable is narrowed by this many halvings at once, which takes fewer rounds.
_HALVINGS_AT_A_JUMP = 4
# A jump that moves in space may cross this share of the range of the other variables in one cell.
_FRONT = 1 / 256
# The operations that vary no faster than their arguments.
_SLOWLY_VARYING = {"+", "-", "*", "chain", "sqrt", "abs", "where"}
# By the number of variables: the cells along each at first, and in the search for breakpoints.
_FIRST_CELLS = {0: 1, 1: 32, 2: 8, 3: 4, 4: 4}
_OTHER_CELLS = {0: 1, 1: 64, 2: 16, 3: 6}
# The most cells of a partition; and the most intervals between breakpoints, and cells in those.
_MOST_CELLS, _MOST_INTERVALS, _MOST_WORK = 2**14, 2**19, 2**22

Domain = Mapping[str, tuple[float, float]]


class _Verdict(NamedTuple):
    """What the test of resolution finds in some cells, along one variable.

    `steep`, `jumps` and `kinks` are masks of the cells in which an operation is too steep, jumps,
    or changes branch. `change` bounds how much the whole formula changes in each, as a share of its
    size.
    """

    steep: Any
    jumps: Any
    kinks: Any
    change: Any


class _ResolutionTest:
    """Tests whether cells resolve a formula. It learns each operation's size from their centres."""

    def __init__(self, formula: Formula) -> None:
        self._nodes = distinct_nodes([formula.tree])[0]
        self._sizes = np.zeros(len(self._nodes))

    def sample(self, centres: Mapping[str, Array]) -> None:
        """Raise the known size of each operation to its largest value at these points."""
        values: list[Any] = []
        for node, arguments in self._nodes:
            if arguments:
                values.append(OPERATIONS[node.operation].value(*(values[a] for a in arguments)))
            else:
                values.append(np.asarray(centres.get(str(node.leaf), node.leaf)))
        sizes = [np.max(np.abs(v), initial=0.0, where=np.isfinite(v)) for v in values]
        self._sizes = np.maximum(self._sizes, sizes)

    def __call__(
        self, cells: Mapping[str, Interval], crossable: Mapping[str, float]
    ) -> tuple[Interval, dict[str, _Verdict]]:
        """The formula's bounds on the cells, and the verdict on them along each variable.

        `crossable` names the variables along which a jump or a kink may move, as in `x > t`, each
        with the number of its cells that a jump may cross. A moving jump that crosses more is too
        steep. One that moves less, or a moving kink, is not reported.
        """
        bounds: list[Interval] = []
        changes: list[dict[str, Any]] = []  # for each node, a bound on its change by variable
        steep: dict[str, Any] = dict.fromkeys(cells, False)
        jumps, kinks = steep.copy(), steep.copy()
        for (node, arguments), size in zip(self._nodes, self._sizes, strict=True):
            children, inputs = [bounds[a] for a in arguments], [changes[a] for a in arguments]
            bounds.append(value := node_bounds(node, children, cells))
            if not arguments:
                changes.append({str(node.leaf): value.width} if node.operation != "number" else {})
                continue
            operation, width = OPERATIONS[node.operation], value.width
            linear = _mean_value_bounds(operation, width, children, inputs)
            changes.append({name: np.minimum(change, width) for name, change in linear.items()})
            if operation.switch:
                leeway = sum(c.get(name, 0.0) * n for c in inputs for name, n in crossable.items())
                if operation.is_step:
                    flags, at_switch = jumps, width > 0
                else:
                    flags, at_switch = kinks, _rule_bounds(operation.switch, children).contains(0)
                for name in linear:
                    move = sum(change.get(name, 0.0) for change in inputs)
                    flags[name] = flags[name] | (at_switch & (move > 0) & (leeway == 0))
                    if operation.is_step:
                        steep[name] = steep[name] | (at_switch & (move > leeway) & (leeway > 0))
            if _can_steepen(node):
                # A min or a max is judged by its range, since a constant may hide its bump.
                allowed = _STEEPEST * (width if operation.switch else value.magnitude)
                for name, change in linear.items():
                    failed = (change > allowed) | ((change > 0) & np.isinf(width))
                    steep[name] = steep[name] | (failed & (changes[-1][name] > _NEGLIGIBLE * size))
        verdicts = {}
        for name in cells:
            change = changes[-1].get(name, 0.0) / self._sizes[-1]
            felt = change > _ROUND_OFF
            # The change across a kink shrinks with the cell, so it has no such threshold.
            kinked = kinks[name] & (change > 0)
            verdicts[name] = _Verdict(steep[name] & felt, jumps[name] & felt, kinked, change)
        return bounds[-1], verdicts


def _rule_bounds(rule: str, arguments: list[Interval]) -> Interval:
    """Bounds on an operation's derivative or switching function, from those on its arguments."""
    return enclose(parsed_rule(rule), dict(zip(ARGUMENTS, arguments, strict=False)))


def _can_steepen(node: Node) -> bool:
    """Whether a continuous operation can vary much faster than its arguments. A square cannot."""
    last = node.children[-1]
    if node.operation in ("^", "pow", "/") and last.operation == "number":
        return node.operation != "/" and not 0 <= float(last.leaf) <= 4
    return node.operation not in _SLOWLY_VARYING and not OPERATIONS[node.operation].is_step


def _mean_value_bounds(
    operation: Operation, width: Any, arguments: list[Interval], changes: list[dict[str, Any]]
) -> dict[str, Any]:
    """How much an operation can change along each variable, from how much its arguments can.

    `width` is that of its own bounds, by which it can jump where its derivative is 0.
    """
    total: dict[str, Any] = {}
    for rule, by_variable in zip(operation.partials, changes, strict=True):
        if by_variable and rule not in ("0", "1", "-1"):
            slope = _rule_bounds(rule, arguments).magnitude
            by_variable = {name: bound_product(slope, c) for name, c in by_variable.items()}
        for name, change in by_variable.items():
            part = np.where(change > 0, width, 0.0) if rule == "0" else change
            total[name] = total.get(name, 0.0) + part
    return total


@dataclass(frozen=True, eq=False)
class Partition:
    """Cells that tile a domain, as arrays (cell, variable) of their `low` and `high` corners.

    `bounds` are the formula's on each cell. A cell is not `resolved` if it holds a jump or a pole,
    or if the formula has more features than the cells that are allowed can follow.
    """

    names: tuple[str, ...]
    low: Array
    high: Array
    bounds: Interval
    resolved: Array

    @cached_property
    def centres(self) -> dict[str, Array]:
        return dict(zip(self.names, (self.low + self.high).T / 2, strict=True))

    @cached_property
    def widths(self) -> dict[str, Array]:
        return dict(zip(self.names, (self.high - self.low).T, strict=True))

    @property
    def volumes(self) -> Array:
        return (self.high - self.low).prod(axis=1)

    def edges(self, name: str, below: float = math.inf, most: int | None = None) -> Array:
        """The faces across one variable of the cells that are narrower along it than `below`.

        Of more than `most`, those are kept whose cells can hold most of the formula's integral.
        """
        column, chosen = self.names.index(name), self.widths[name] < below
        order = np.argsort(-(self.bounds.magnitude * self.volumes)[chosen], kind="stable")
        faces = np.stack([self.low[chosen, column], self.high[chosen, column]], axis=1)
        faces = faces[order].ravel()
        return np.sort(faces[np.sort(np.unique(faces, return_index=True)[1])[:most]])


def partition(formula: Formula, domain: Domain) -> Partition:
    """Cells that resolve a formula, on a domain that gives the range of each of its variables."""
    names, test = tuple(domain), _ResolutionTest(formula)
    used = [name for name in names if name in formula.variables]
    counts = [_FIRST_CELLS[len(used)] if name in used else 1 for name in names]
    edges = [np.linspace(*domain[name], n + 1) for name, n in zip(names, counts, strict=True)]
    low, high = (
        np.stack(np.meshgrid(*(x[part] for x in edges), indexing="ij"), -1).reshape(-1, len(names))
        for part in (slice(-1), slice(1, None))
    )
    spans, finished, count = np.array([np.ptp(x) for x in edges]), [], len(low)
    with np.errstate(all="ignore"):
        while len(low):
            test.sample(dict(zip(names, (low + high).T / 2, strict=True)))
            bounds, verdicts = test(dict(zip(names, map(Interval, low.T, high.T), strict=True)), {})
            bounds = Interval(*(np.full(len(low), end) for end in bounds))
            table = np.empty((len(_Verdict._fields), *low.shape))
            for column, verdict in enumerate(verdicts.values()):
                for row, values in zip(table, verdict, strict=True):
                    row[:, column] = values
            (steep, jumps, kinks), change = table[:3] > 0, table[3]
            at_a_jump = _HALVINGS_AT_A_JUMP if len(used) == 1 else 1
            halvings = np.where(steep, 1, (jumps | (kinks & (change > _AT_A_KINK))) * at_a_jump)
            halvings *= _can_be_halved(low, high, spans)
            # Each round may add half of the cells that are left, where most is uncertain.
            order = np.argsort(-bounds.width * (high - low).prod(axis=1), kind="stable")
            added = np.cumsum(2 ** halvings[order].sum(axis=1) - 1)
            unfinished = halvings.any(axis=1) & (_MOST_CELLS - count > 2**8)
            halvings[order[added > (_MOST_CELLS - count) / 2]] = 0
            resolved = ~(steep | jumps).any(axis=1)
            finished.append([column[~unfinished] for column in (low, high, *bounds, resolved)])
            low, high = _halved(low[unfinished], high[unfinished], halvings[unfinished])
            count += len(low) - unfinished.sum()
    low, high, least, largest, resolved = map(np.concatenate, zip(*finished, strict=True))
    return Partition(names, low, high, Interval(least, largest), resolved)


def _can_be_halved(low: Array, high: Array, span: Array | float) -> Array:
    """Whether cells are wide enough that round-off would not blur their halves."""
    narrowest = np.maximum(_NARROWEST * Interval(low, high).magnitude, _NARROWEST_AT_ZERO * span)
    return high - low > narrowest


def _halved(low: Array, high: Array, halvings: Array) -> tuple[Array, Array]:
    """The cells (cell, variable), each halved along each variable as often as `halvings` says."""
    while halvings.any():
        column = int(halvings.any(axis=0).argmax())
        rows = np.flatnonzero(halvings[:, column])
        middle = (low[rows, column] + high[rows, column]) / 2
        low, high, halvings = (np.concatenate([a, a[rows]]) for a in (low, high, halvings))
        added = np.arange(len(low) - len(rows), len(low))
        high[rows, column] = low[added, column] = middle
        halvings[np.concatenate([rows, added]), column] -= 1
    return low, high


class Breakpoints(NamedTuple):
    """Ascending `values` of one variable, between which a formula is resolved along it.

    A jump or a kink lies between two values that differ by round-off, and the last value may lie
    beyond the range. They are not `complete` if the formula needs more than are allowed.
    """

    values: Array
    complete: bool


def breakpoints(formula: Formula, name: str, end: float, others: Domain) -> Breakpoints:
    """The breakpoints of a variable that runs from 0 to `end`, for all values of the `others`.

    The bisection starts from a power of two, so a later `end` keeps the earlier breakpoints.
    """
    others = {other: span for other, span in others.items() if other in formula.variables}
    count, test = _OTHER_CELLS[len(others)], _ResolutionTest(formula)
    edges = [np.linspace(*span, count + 1) for span in others.values()]
    # The cells of each other variable lie along their own axis, and the intervals along the last.
    lows, highs = (np.ix_(*(x[end] for x in edges), np.zeros(1)) for end in np.s_[:-1, 1:])
    other_cells = dict(zip(others, map(Interval, lows, highs), strict=False))
    crossable, size = dict.fromkeys(others, _FRONT * count), count ** len(others)

    def failures(low: Array, high: Array) -> Array:
        """For each interval, whether the formula is too steep, and whether it jumps or bends."""
        steep, jumps, kinks, _ = test(other_cells | {name: Interval(low, high)}, crossable)[1][name]
        masks, shape = (steep, jumps | kinks), (*[count] * len(others), len(low))
        return np.array([np.broadcast_to(mask, shape).reshape(size, -1).any(0) for mask in masks])

    span = 2.0 ** math.ceil(math.log2(end))
    low, high, points = np.zeros(1), np.full(1, span), [np.zeros(0)]
    with np.errstate(all="ignore"):
        test.sample(partition(formula, {**others, name: (0.0, end)}).centres)
        while 0 < len(low) <= min(_MOST_INTERVALS, _MOST_WORK / size):
            blocks = np.array_split(np.stack([low, high]), 1 + len(low) * size // 2**16, axis=1)
            steep, jumps = np.hstack([failures(*block) for block in blocks])
            wide, width = _can_be_halved(low, high, span), high - low
            points.append(((low + high) / 2)[steep & wide])
            points += [(low - width)[jumps & ~wide], (high + width)[jumps & ~wide]]
            halvings = wide * np.where(steep, 1, jumps * _HALVINGS_AT_A_JUMP)
            cells = _halved(*(column[halvings > 0, None] for column in (low, high, halvings)))
            low, high = (column[cells[0] < end] for column in cells)
    values = np.concatenate(points)
    values = distinct(values[values > 0], [span] * bool(len(values)))
    return Breakpoints(values[: values.searchsorted(end) + 1], complete=not len(low))


def is_bracket(low: Any, high: Any) -> Any:
    """Whether two successive breakpoints are so close that nothing but a jump lies between them."""
    return high - low <= 8 * _NARROWEST * high
