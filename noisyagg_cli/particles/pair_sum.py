"""Sums over pairs of particles, for any kernel.

For each two species, one compiled loop visits each pair once, and adds to all the sums of both.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.native.program import View
from noisyagg_cli.formulas.symbols import Symbol
from noisyagg_cli.model.images import ImageSum
from noisyagg_cli.particles.cell_list import neighbour_tiles, reach_of
from noisyagg_cli.particles.crowd import Crowd, KernelSum, Summed
from noisyagg_cli.particles.pair_terms import PairTerms, at_origin, nearest_gaps

# A tile has at most this many sources, so that they stay in the fastest cache.
_COLUMNS = 1024
# The work is cut into lanes of at least this many pairs, whatever the number of threads.
_LANE_PAIRS = 60_000
# There are at most 8 lanes, or 32 for at least this many particles.
_MANY = 8000


class _Visit(NamedTuple):
    """The species of the outer and the inner loop. With `images`, it runs for each of those."""

    outer: int
    inner: int
    images: ImageSum | None


def pair_sums(crowd: Crowd, totals: Sequence[KernelSum], by_cells: bool = False) -> list[Summed]:
    """Sums that add up to the same thing share their rows, which are returned for the first."""
    visits = _visits(crowd, totals)
    if not by_cells:
        tiles = [crowd.program.tiles(_all_tiles(crowd, visit)) for visit, _ in visits]
        rows = _Loops(crowd, totals).add(visits, tiles)
    else:
        rows = _in_cells(crowd, totals, visits)
    targets = {s for total in totals for s in total.targets}
    sums = {name: [crowd.population.weights[0] * row for row in own] for name, own in rows.items()}
    return [
        dict.fromkeys(targets, own) if (own := sums.pop(_name(t), None)) else {} for t in totals
    ]


def _name(total: KernelSum) -> tuple[str, bool]:
    return total.field, total.gradient


def _visits(crowd: Crowd, totals: Sequence[KernelSum]) -> list[tuple[_Visit, list[KernelSum]]]:
    counts = crowd.population.counts
    found: dict[tuple[int, int, int], tuple[_Visit, list[KernelSum]]] = {}
    by_size = sorted(range(len(counts)), key=counts.__getitem__)  # the inner loop is the longer
    for (s, q), total in itertools.product(
        itertools.combinations_with_replacement(by_size, 2), totals
    ):
        if total.pairs & {(s, q), (q, s)}:
            images = total.kernel if isinstance(total.kernel, ImageSum) else None
            found.setdefault((s, q, id(images)), (_Visit(s, q, images), []))[1].append(total)
    return list(found.values())


def _all_tiles(crowd: Crowd, visit: _Visit) -> Array:
    outer, inner = (crowd.population.parts[species] for species in visit[:2])
    shifts, tiles = visit.images.shifts.tolist() if visit.images else [[]], []
    for left in range(inner.start, inner.stop, _COLUMNS):
        top = left if outer == inner else outer.start
        tiles += [[top, outer.stop, left, min(left + _COLUMNS, inner.stop), *by] for by in shifts]
    return np.array(tiles, dtype=float)


def _in_cells(
    crowd: Crowd, totals: Sequence[KernelSum], visits: list[tuple[_Visit, list[KernelSum]]]
) -> dict[tuple[str, bool], list[Any]]:
    program, reach = crowd.program, max(reach_of(total, crowd.box) for total in totals)
    lined_up, (order,) = replace(crowd, x=crowd.rows(len(crowd.x))), crowd.rows(1)
    tiles = [program.number() for _ in visits]

    def sort(view: View) -> None:
        pairs = [(visit.outer, visit.inner) for visit, _ in visits]
        indices, each = neighbour_tiles(crowd, crowd.positions(view), pairs, reach)
        view(order).view(np.int64)[:] = indices
        for row, source in zip(lined_up.x, crowd.x, strict=True):
            view(source).take(indices, out=view(row))
        for number, own in zip(tiles, each, strict=True):
            program.set_tiles(number, own)

    def unsort(view: View) -> None:
        for row in itertools.chain(*rows.values()):
            view(row)[view(order).view(np.int64)] = view(row).copy()

    program.call_python(sort)
    rows = _Loops(lined_up, totals).add(visits, tiles)
    program.call_python(unsort)
    return rows


class _Loops:
    """Each lane adds to a copy of its own of the rows.

    Masses count in units of the first, which spares a product where they are equal.
    """

    def __init__(self, crowd: Crowd, totals: Sequence[KernelSum]) -> None:
        self.crowd, self.totals, self.program = crowd, totals, crowd.program
        self.masses = [mass / crowd.population.weights[0] for mass in crowd.population.weights]
        images = max(total.kernel.images for total in totals)
        self.lanes = self._lanes_for(images * crowd.size**2 / 2)
        self.copies = {
            name: [self.program.copies(crowd.size, self.lanes) for _ in range(count)]
            for name, count in {_name(total): crowd.components(total) for total in totals}.items()
        }
        self.factors: dict[KernelSum, Any] = dict.fromkeys(totals, 1.0)
        for total in totals:
            if total.weight:
                (self.factors[total],) = crowd.rows(1)
                self.program.each(crowd.everyone, [(self.factors[total], crowd.factor(total))])

    def _lanes_for(self, pairs: float) -> int:
        return 2 ** int(
            np.log2(np.clip(pairs / _LANE_PAIRS, 1, 8 if self.crowd.size < _MANY else 32))
        )

    def add(
        self, visits: list[tuple[_Visit, list[KernelSum]]], tiles: list[Symbol]
    ) -> dict[tuple[str, bool], list[Any]]:
        crowd, every = self.crowd, list(itertools.chain(*self.copies.values()))
        for copy in itertools.chain(*every):
            self.program.each(crowd.everyone, [(copy, 0.0)])
        for (visit, own), table in zip(visits, tiles, strict=True):
            self._add_loop(visit, own, table)
        for copies in every if self.lanes > 1 else ():
            self.program.each(crowd.everyone, [(copies[0], sum(copies))])
        self._add_own_shares()
        return {name: [copies[0] for copies in rows] for name, rows in self.copies.items()}

    def _add_own_shares(self) -> None:
        for total, (s, part) in itertools.product(
            self.totals, enumerate(self.crowd.population.parts)
        ):
            own = at_origin(total.kernel, self.crowd.box, total.gradient)
            if (s, s) in total.pairs and any(own) and not (total.gradient and total.kernel.is_even):
                weight = self.masses[s] * self.factors[total]
                rows = (copies[0] for copies in self.copies[_name(total)])
                self.program.each(
                    part, [(r, r + weight * v) for r, v in zip(rows, own, strict=True)]
                )

    def _add_loop(self, visit: _Visit, totals: list[KernelSum], tiles: Symbol) -> None:
        crowd, program, (s, q, images) = self.crowd, self.program, visit
        gap = nearest_gaps(crowd.box, crowd.x, [program.at_source(row) for row in crowd.x])
        if images:
            gap = [part + program.in_tile(axis) for axis, part in enumerate(gap)]
        masses, unit = self.masses, crowd.population.weights[0]
        outer, inner = (defaultdict[tuple[Any, int], Any](float) for _ in range(2))
        for total in totals:
            there, back = (s, q) in total.pairs, (q, s) in total.pairs
            pulled = unit * (there * masses[q] + back * masses[s])
            closing = None if total.field else crowd.dt * pulled
            parts = mirrored = self._terms(total, gap, closing)
            if not total.kernel.is_even:
                mirrored = self._terms(total, [-part for part in gap], closing)
            sign = -1.0 if total.gradient and total.kernel.is_even else 1.0
            own = self.factors[total]
            for axis, (part, other) in enumerate(zip(parts, mirrored, strict=True)):
                if there:
                    outer[_name(total), axis] += masses[q] * program.at_source(own) * part
                if back:
                    inner[_name(total), axis] += sign * (masses[s] * own * other)
        to_targets, to_sources = (
            [(self.copies[n][a][0], v) for (n, a), v in own.items()] for own in (outer, inner)
        )
        counts = crowd.population.counts
        pairs = (images.images if images else 1) * counts[s] * counts[q] / (1 + (s == q))
        lanes = min(self._lanes_for(pairs), self.lanes)
        program.pairs(tiles, to_targets, to_sources, triangle=s == q, lanes=lanes)

    def _terms(self, total: KernelSum, gap: list[Any], closing: Any) -> list[Any]:
        kernel, constant = total.kernel, 0.0
        if isinstance(kernel, ImageSum):
            constant = kernel.constant / kernel.images
            kernel = kernel.part
        terms = PairTerms(kernel, self.crowd.box, gap)
        return terms.gradient(closing) if total.gradient else [terms.value() + constant]
