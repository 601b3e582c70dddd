"""The force of a spring of finite reach in 2D and 3D, exactly, by sums over cells."""

from dataclasses import dataclass

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.native.program import View
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.kernels import RadialKernel
from noisyagg_cli.particles.cell_list import cell_grid
from noisyagg_cli.particles.compiled import compiled, compiled_sum
from noisyagg_cli.particles.crowd import Crowd, KernelSum, Summed
from noisyagg_cli.threads import thread_map

# Cells are split until a particle shares its cell with about this many, but only so far.
_OCCUPANCY = 20
_MAX_SPLIT = {2: 24, 3: 6}


@dataclass(frozen=True)
class Cells:
    """Particle `order[i]` is at `x[:, i]`, and cell c holds starts[c] ≤ i < starts[c + 1]."""

    shape: Array
    sides: Array
    starts: Array
    order: Array
    x: Array

    @classmethod
    def sort(cls, positions: Array, box: Box, side: float) -> "Cells":
        low, shape, sides = cell_grid(positions, box, side)
        return cls(shape, sides, *_counting_sort(positions, low, 1 / sides, shape))

    def unsorted(self, values: Array) -> Array:
        """Values (sorted particle, axis) in the particles' own order."""
        result = np.empty(values.shape)
        result[self.order] = values
        return result


def cell_sum(crowd: Crowd, total: KernelSum) -> Summed:
    kernel, parts, rows = total.kernel, crowd.population.parts, crowd.rows(crowd.box.dimension)
    assert isinstance(kernel, RadialKernel)

    def task(view: View) -> None:
        x = crowd.positions(view)
        for s in total.targets:
            own = x[parts[s]]
            force = np.zeros_like(own)
            alone = spring_cell_sum(own, kernel.reach, crowd.box)
            for q in total.sources_of(s):
                pull = alone
                if q != s:  # add the sources, and take away what the targets do alone
                    both = np.concatenate([own, x[parts[q]]])
                    pull = spring_cell_sum(both, kernel.reach, crowd.box)[: len(own)] - alone
                force += crowd.population.weights[q] * pull
            for row, component in zip(rows, np.transpose(force), strict=True):
                view(row)[parts[s]] = component

    crowd.program.call_python(task)
    return {s: [kernel.spring * row for row in rows] for s in total.targets}


def spring_cell_sum(positions: Array, reach: float, box: Box) -> Array:
    """Σⱼ (xᵢ − xⱼ) over |xᵢ − xⱼ| < reach, in 2D or 3D, with reach at most half a period.

    A cell wholly in reach of another enters by its count and its sum alone. Cells shrink where
    particles crowd, which thins the shell of cells whose particles must be tested one by one.
    """
    dimension = box.dimension
    cells = Cells.sort(positions, box, reach / 2)
    counts = np.diff(cells.starts)
    crowding = float(counts @ counts) / len(positions) / _OCCUPANCY
    split = min(round(2 * crowding ** (1 / dimension)), _MAX_SPLIT[dimension])
    if split > 2:
        cells = Cells.sort(positions, box, reach / split)

    spans = np.ceil(reach / cells.sides).astype(int)
    if not box.periodic:
        spans = np.minimum(spans, cells.shape - 1)
    offsets = np.indices(2 * spans + 1).reshape(dimension, -1).T - spans
    nearest = np.linalg.norm(np.maximum(np.abs(offsets) - 1, 0) * cells.sides, axis=1)
    farthest = np.linalg.norm((np.abs(offsets) + 1) * cells.sides, axis=1)
    touched = nearest < reach * (1 + 1e-12)
    offsets, whole = offsets[touched], farthest[touched] < reach * (1 - 1e-12)

    sums = _cell_sums(cells.x, cells.starts)
    out = np.empty(positions.shape)
    pieces = min(8, 1 + len(positions) // 2000)
    geometry = (cells.shape, box.lengths * box.periodic, offsets, whole, reach)
    thread_map(
        lambda piece: _springs(cells.x, cells.starts, sums, *geometry, piece, pieces, out),
        range(pieces),
    )
    return cells.unsorted(out)


@compiled
def _counting_sort(
    positions: Array, low: Array, scale: Array, shape: Array
) -> tuple[Array, Array, Array]:
    n, dimension = positions.shape
    cell_of = np.zeros(n, dtype=np.int64)
    starts = np.zeros(shape.prod() + 1, dtype=np.int64)
    for i in range(n):
        for axis in range(dimension):
            index = np.int64((positions[i, axis] - low[axis]) * scale[axis])
            cell_of[i] = cell_of[i] * shape[axis] + min(max(index, 0), shape[axis] - 1)
        starts[cell_of[i] + 1] += 1
    starts = np.cumsum(starts)
    free, order, x = starts.copy(), np.empty(n, dtype=np.int64), np.empty((dimension, n))
    for i in range(n):
        place = free[cell_of[i]]
        free[cell_of[i]] += 1
        order[place] = i
        for axis in range(dimension):
            x[axis, place] = positions[i, axis]
    return starts, order, x


@compiled
def _cell_sums(x: Array, starts: Array) -> Array:
    sums = np.zeros((len(starts) - 1, len(x)))
    for cell in range(len(sums)):
        for axis in range(len(x)):
            for i in range(starts[cell], starts[cell + 1]):
                sums[cell, axis] += x[axis, i]
    return sums


@compiled
def _springs(
    x: Array,
    starts: Array,
    sums: Array,
    shape: Array,
    period: Array,
    offsets: Array,
    whole: Array,
    reach: float,
    piece: int,
    pieces: int,
    out: Array,
) -> None:
    dimension = len(shape)
    shell = np.empty((dimension, 4096))
    home, shift, inner = np.empty(dimension, np.int64), np.empty(dimension), np.empty(dimension)
    for cell in range(piece, len(sums), pieces):
        first, last = starts[cell], starts[cell + 1]
        if first == last:
            continue
        rest = cell
        for axis in range(dimension - 1, -1, -1):
            rest, home[axis] = divmod(rest, shape[axis])
        inner[:] = 0.0
        out[first:last] = 0.0
        inner_count = filled = 0
        for o in range(len(offsets)):
            other, exists = 0, True
            for axis in range(dimension):
                index, shift[axis] = home[axis] + offsets[o, axis], 0.0
                while exists and not 0 <= index < shape[axis]:
                    side = -1 if index < 0 else 1
                    exists = period[axis] > 0
                    index -= side * shape[axis]
                    shift[axis] += side * period[axis]
                other = other * shape[axis] + index
            if not exists:
                continue
            begin, end = starts[other], starts[other + 1]
            if whole[o]:
                inner_count += end - begin
                for axis in range(dimension):
                    inner[axis] += sums[other, axis] + (end - begin) * shift[axis]
                continue
            while begin < end:
                taken = min(end - begin, shell.shape[1] - filled)
                for axis in range(dimension):
                    by = shift[axis]
                    for j in range(taken):  # unsigned, which spares the test for a negative index
                        shell[axis, np.uint64(filled + j)] = x[axis, np.uint64(begin + j)] + by
                begin, filled = begin + taken, filled + taken
                if filled == shell.shape[1]:
                    _test_each(x, first, last, shell, filled, reach * reach, out)
                    filled = 0
        _test_each(x, first, last, shell, filled, reach * reach, out)
        for i in range(first, last):
            for axis in range(dimension):
                out[i, axis] += inner_count * x[axis, i] - inner[axis]


@compiled
def _test_each(
    x: Array, first: int, last: int, shell: Array, filled: int, limit: float, out: Array
) -> None:
    if len(x) == 2:
        for i in range(first, last):
            fx, fy = _plane_pull(x[0, i], x[1, i], shell, filled, limit)
            out[i, 0] += fx
            out[i, 1] += fy
    else:
        for i in range(first, last):
            fx, fy, fz = _space_pull(x[0, i], x[1, i], x[2, i], shell, filled, limit)
            out[i, 0] += fx
            out[i, 1] += fy
            out[i, 2] += fz


# One loop to a function: with both in one, the compiler vectorises neither.
@compiled_sum
def _plane_pull(px: float, py: float, shell: Array, filled: int, limit: float) -> tuple[float, ...]:
    fx = fy = 0.0
    for j in range(filled):
        dx, dy = px - shell[0, j], py - shell[1, j]
        near = 1.0 if dx * dx + dy * dy < limit else 0.0
        fx, fy = fx + near * dx, fy + near * dy
    return fx, fy


@compiled_sum
def _space_pull(
    px: float, py: float, pz: float, shell: Array, filled: int, limit: float
) -> tuple[float, ...]:
    fx = fy = fz = 0.0
    for j in range(filled):
        dx, dy, dz = px - shell[0, j], py - shell[1, j], pz - shell[2, j]
        near = 1.0 if dx * dx + dy * dy + dz * dz < limit else 0.0
        fx, fy, fz = fx + near * dx, fy + near * dy, fz + near * dz
    return fx, fy, fz
