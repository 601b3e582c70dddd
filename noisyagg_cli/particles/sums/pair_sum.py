"""Direct summation over pairs of particles, for any kernel: O(N²) work and O(N) memory.

For each two species, one compiled loop visits each pair of particles once, and adds to all the sums
of both (Newton's third law). The loop runs over tiles, which are rectangles of consecutive targets
and sources. With a cell list, the tiles cover only the pairs in neighbouring cells.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.native.program import Program
from noisyagg_cli.formulas.symbols import Symbol
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.images import ImageSum
from noisyagg_cli.particles.population import Population
from noisyagg_cli.particles.sums.cell_list import cutoff, neighbour_tiles
from noisyagg_cli.particles.sums.kernel_sum import KernelSum, SumsByTarget, TracedParticles
from noisyagg_cli.particles.sums.pair_terms import at_origin, minimum_image, pair_term

# A tile has at most this many sources, so that they stay in the fastest cache.
_TILE_SOURCES = 1024
# The work is cut into chunks of at least this many pairs, which is worth handing to a thread. The
# cut does not depend on the number of threads, so neither does the order of summation.
_CHUNK_PAIRS = 60_000
# Each chunk has rows of its own to clear and to add up. So there are at most 8 chunks, or 32 from
# this many particles on.
_MANY_PARTICLES = 8000
# A selection of the particles is usually empty, so that clearing its rows is all that it costs.
_CHUNKS_OF_A_SELECTION = 4

# What a sum adds to: the name of its mean field (empty for the force), and whether it is a
# gradient.
_Output = tuple[str, bool]


class _Block(NamedTuple):
    """The pairs of an `outer` and an `inner` species, with the `terms` that one loop sums there.

    A `triangle` holds each pair within one species once. With `images`, the loop runs once for each
    periodic image of that kernel.
    """

    outer: int
    inner: int
    triangle: bool
    images: ImageSum | None
    terms: list[KernelSum]


def pair_sums(
    particles: TracedParticles,
    terms: Sequence[KernelSum],
    use_cell_list: bool = False,
    only: Symbol | None = None,
) -> list[SumsByTarget]:
    """Add the passes for some sums, and return the symbols of each.

    Sums of one output, such as all forces, are added together, and the first of them gets the
    total. If `only` is a row of ones and zeros, a pair counts only if it is 1 at either particle.
    """
    population, program, spans = (
        particles.population,
        particles.program,
        particles.population.slices,
    )
    blocks = _blocks(population, terms, both_ways=only is not None)
    if use_cell_list:
        rows = _trace_with_cell_list(particles, terms, blocks)
    else:
        tiles = [
            program.fixed_tiles(tiles_between(spans[s], spans[q], images, triangle))
            for s, q, triangle, images, _ in blocks
        ]
        rows = _PairLoops(particles, terms, only).trace(blocks, tiles)
    targets, unit = {s for term in terms for s in term.targets}, population.particle_masses[0]
    sums = {output: {s: [unit * row for row in rows[output]] for s in targets} for output in rows}
    return [sums.pop(_output(term), {}) for term in terms]


def _output(term: KernelSum) -> _Output:
    return term.field, term.gradient


def _blocks(population: Population, terms: Sequence[KernelSum], both_ways: bool) -> list[_Block]:
    """Group the sums by their two species and their images.

    The larger species is the inner one, unless each pair is to be visited `both_ways`.
    """
    blocks: dict[tuple[int, int, int], _Block] = {}
    by_size = np.argsort(population.counts, kind="stable").tolist()
    once = itertools.combinations_with_replacement(by_size, 2)
    for s, q in itertools.product(by_size, by_size) if both_ways else once:
        for term in terms:
            if term.pairs & {(s, q), (q, s)}:
                images = term.kernel if isinstance(term.kernel, ImageSum) else None
                block = _Block(s, q, s == q and not both_ways, images, [])
                blocks.setdefault((s, q, id(images)), block).terms.append(term)
    return list(blocks.values())


def tiles_between(
    targets: slice, sources: slice, images: ImageSum | None, triangle: bool = False
) -> Array:
    """The tiles that cover every pair of two spans, each with the shift of its periodic image."""
    shifts, tiles = images.shifts.tolist() if images else [[]], []
    for left in range(sources.start, sources.stop, _TILE_SOURCES):
        top, right = left if triangle else targets.start, min(left + _TILE_SOURCES, sources.stop)
        tiles += [[top, targets.stop, left, right, *shift] for shift in shifts]
    return np.array(tiles, dtype=float)


def gap_in_tile(
    program: Program, box: Box, x: list[Any], y: list[Any], images: ImageSum | None
) -> list[Any]:
    """The gap from the present tile's image of a source in the rows y, to a target in x."""
    gap = minimum_image(box, x, list(map(program.at_source, y)))
    return images.shifted(gap, map(program.tile_number, range(len(gap)))) if images else gap


def _trace_with_cell_list(
    particles: TracedParticles, terms: Sequence[KernelSum], blocks: list[_Block]
) -> dict[_Output, list[Any]]:
    """Add passes that sort the particles by cell, sum over neighbours, and undo the sorting."""
    program, box, view = particles.program, particles.box, particles.program.view
    reach = max(cutoff(term, box) for term in terms)
    by_cell = replace(particles, x=particles.new_rows(box.dimension))
    (order_row,), tiles = particles.new_rows(1), [program.scalar() for _ in blocks]

    def sort() -> None:
        x, pairs = particles.positions(), [(block.outer, block.inner) for block in blocks]
        order, tables = neighbour_tiles(x, box, particles.population, pairs, reach)
        view(order_row).view(np.int64)[:] = order
        for row, coordinates in zip(by_cell.x, x, strict=True):
            coordinates.take(order, out=view(row))
        for scalar, table in zip(tiles, tables, strict=True):
            program.set_tiles(scalar, table)

    def unsort() -> None:
        for row in itertools.chain(*rows.values()):
            view(row)[view(order_row).view(np.int64)] = view(row).copy()

    program.call_python(sort)
    rows = _PairLoops(by_cell, terms).trace(blocks, tiles)
    program.call_python(unsort)
    return rows


class _PairLoops:
    """Builds the compiled loops over pairs for some sums.

    Each chunk of the work adds to its own copy of the output rows, so that threads never collide.
    Masses count in units of the first species' particles, which spares a product if all are equal.

    With `only`, the loops run from each selected particle to all others and to itself. So a pair of
    two selected ones is visited twice, and counts half each time.
    """

    def __init__(
        self, particles: TracedParticles, terms: Sequence[KernelSum], only: Symbol | None = None
    ) -> None:
        self.only = only
        self.particles, self.terms, population = particles, terms, particles.population
        self.masses = [mass / population.particle_masses[0] for mass in population.particle_masses]
        images = max(term.kernel.images for term in terms)
        self.chunks = self._chunks_for(images * population.size**2 / 2)
        components = {_output(term): particles.components(term) for term in terms}
        # For each output and each of its components, one row for each chunk.
        self.copies = {
            output: [particles.new_rows(self.chunks) for _ in range(count)]
            for output, count in components.items()
        }
        self.rows = {output: [rows[0] for rows in copies] for output, copies in self.copies.items()}
        self.weights = {term: particles.new_rows(1)[0] if term.weight else 1.0 for term in terms}

    def _chunks_for(self, pairs: float) -> int:
        """The number of chunks, a power of 2, into which that many pairs are cut."""
        most = 8 if self.particles.population.size < _MANY_PARTICLES else 32
        most = most if self.only is None else _CHUNKS_OF_A_SELECTION
        return 2 ** int(np.log2(np.clip(pairs / _CHUNK_PAIRS, 1, most)))

    def trace(self, blocks: list[_Block], tiles: list[Symbol]) -> dict[_Output, list[Any]]:
        """Add all the passes, with the given tiles for each block. Returns each output's rows."""
        particles, components = self.particles, list(itertools.chain(*self.copies.values()))
        for term in self.terms:
            if term.weight:
                particles.store([self.weights[term]], [particles.weight(term)])
        for row in itertools.chain(*components):
            particles.store([row], [0.0])
        for block, table in zip(blocks, tiles, strict=True):
            self._trace_block(block, table)
        for copies in components if self.chunks > 1 else ():
            particles.store(copies[:1], [sum(copies)])
        for term in self.terms if self.only is None else ():
            self._trace_self_interaction(term)
        return self.rows

    def _trace_self_interaction(self, term: KernelSum) -> None:
        """Add the pass for each particle's contribution to its own sum, which the loops omit."""
        values = at_origin(term.kernel, self.particles.box, term.gradient)
        if any(values) and not (term.gradient and term.kernel.is_even):
            for s in (s for s in term.targets if (s, s) in term.pairs):
                rows, strength = self.rows[_output(term)], self.masses[s] * self.weights[term]
                totals = [row + strength * value for row, value in zip(rows, values, strict=True)]
                self.particles.store(rows, totals, s)

    def _trace_block(self, block: _Block, tiles: Symbol) -> None:
        particles, masses, (s, q, triangle, images, terms) = self.particles, self.masses, block
        program, population = particles.program, particles.population
        unit, mobilities = population.particle_masses[0], population.mobilities
        pull_on_outer, pull_on_inner = mobilities[s] * masses[q], mobilities[q] * masses[s]
        gap = gap_in_tile(program, particles.box, particles.x, particles.x, images)
        share = 1.0 if self.only is None else 1 - 0.5 * program.at_source(self.only)
        on_outer, on_inner = (defaultdict[tuple[_Output, int], Any](float) for _ in range(2))
        for term in terms:
            outer_feels, inner_feels = (s, q) in term.pairs, (q, s) in term.pairs
            pulling_mass = unit * (outer_feels * pull_on_outer + inner_feels * pull_on_inner)
            mass_dt = None if term.field else particles.dt * pulling_mass
            forward = backward = pair_term(term, particles.box, gap, mass_dt)
            if not term.kernel.is_even:
                backward = pair_term(term, particles.box, [-x for x in gap], mass_dt)
            sign = -1.0 if term.gradient and term.kernel.is_even else 1.0
            weight = self.weights[term]
            for axis, (there, back) in enumerate(zip(forward, backward, strict=True)):
                if outer_feels:
                    on_outer[_output(term), axis] += masses[q] * program.at_source(weight) * there
                if inner_feels:
                    on_inner[_output(term), axis] += sign * (masses[s] * weight * back)
        to_targets, to_sources = (
            [(self.rows[name][axis], share * value) for (name, axis), value in increments.items()]
            for increments in (on_outer, on_inner)
        )
        pairs = population.counts[s] * population.counts[q] * (images.images if images else 1)
        chunks = min(self._chunks_for(pairs / 2 if triangle else pairs), self.chunks)
        program.over_pairs(tiles, to_targets, to_sources, triangle, chunks, only=self.only)
