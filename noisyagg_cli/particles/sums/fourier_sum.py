"""Sums in O(N M) for a kernel that is a Fourier series of M modes, Θ(x) = Re Σₖ cₖ e^(ik·x).

The sources enter only through their moments Aₖ = Σⱼ mⱼ w(xⱼ) e^(−ik·xⱼ), and the sum at x is then
Re Σₖ cₖ Aₖ e^(ik·x). Both steps are loops over the pairs of a mode and a particle. They visit the
modes along a path of unit steps, so that each wave e^(ik·x) follows from the last by one product.

The series holds only for gaps within the box. So a pair with a particle that has left a free box
is summed directly. Complex symbols are lists of a real and an imaginary part.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.symbols import apply
from noisyagg_cli.particles.sums.fourier_series import FourierSeries
from noisyagg_cli.particles.sums.kernel_sum import KernelSum, SumsByTarget, TracedParticles
from noisyagg_cli.particles.sums.pair_sum import pair_sums

# The particles in a tile, whose rows then stay in the fastest cache. It is a multiple of the SIMD
# width, so that no two threads write to one vector.
_TILE_PARTICLES = 256
# The work is cut into chunks of at least this many waves, which is worth handing to a thread, and
# into no more than the second number. The cut does not depend on the number of threads.
_CHUNK_WAVES, _MOST_CHUNKS = 50_000, 32


class ModePath(NamedTuple):
    """Unit steps through all modes of a series, from the mode −1 of the last axis.

    Each step has an axis and a sign, and the coefficients (function, step) of the mode that it
    reaches. They are 0 at a mode that is only passed through.
    """

    axes: Array
    signs: Array
    coefficients: Array


def mode_path(series: FourierSeries) -> ModePath:
    """The path that runs back and forth along the last axis."""
    modes, dimension = series.modes, len(series.periods)
    line = np.unique(modes * (np.arange(dimension) < dimension - 1), axis=0, return_inverse=True)[1]
    order = np.lexsort((modes[:, -1] * (-1) ** line.ravel(), line.ravel()))
    moves = np.diff(modes[order], axis=0, prepend=-np.eye(dimension, dtype=int)[-1:])
    lengths = np.abs(moves).ravel()
    coefficients = np.zeros((len(series.coefficients), lengths.sum()), complex)
    coefficients[:, np.cumsum(np.abs(moves).sum(axis=1)) - 1] = series.coefficients[:, order]
    axes = np.tile(np.arange(dimension), len(modes))
    return ModePath(axes.repeat(lengths), np.sign(moves).repeat(lengths), coefficients)


def fourier_sum(particles: TracedParticles, term: KernelSum, series: FourierSeries) -> SumsByTarget:
    """Add the passes that compute a sum by its kernel's series, and return its symbols."""
    box, masses = particles.box, particles.population.particle_masses
    rows, path = particles.new_rows(particles.components(term)), mode_path(series)
    inside: Any = 1.0
    direct: SumsByTarget = {s: [0.0] * len(rows) for s in term.targets}
    if box.boundary == "free":
        (outside,) = particles.new_rows(1)
        beyond = (box.is_beyond(x, axis) for axis, x in enumerate(particles.x))
        particles.store([outside], [reduce(np.bitwise_or, beyond)])
        inside, (direct,) = outside == 0, pair_sums(particles, [term], only=outside)
    waves = _Waves(particles, series.periods, path)
    moments = {q: waves.moments(q, inside * particles.weight(term)) for q in term.sources}
    for sources, targets in term.targets_by_sources.items():
        total = [sum(masses[q] * moments[q][part] for q in sources) for part in (0, 1)]
        amplitudes = [waves.times_conjugate(c, total) for c in path.coefficients]
        for s in targets:
            waves.add_up(s, amplitudes, rows)
    return {
        s: [inside * row + rest for row, rest in zip(rows, direct[s], strict=True)]
        for s in term.targets
    }


class _Waves:
    """Builds the loops whose targets are the modes of a path, and whose sources are particles."""

    def __init__(self, particles: TracedParticles, periods: Array, path: ModePath) -> None:
        self.particles, self.program = particles, particles.program
        self.modes, self._row = slice(0, len(path.axes)), particles.new_rows(2)
        # For each axis, the factor by which a step along it changes the wave.
        self._factors = [particles.new_rows(2) for _ in periods]
        for rows, x, middle, period in zip(
            self._factors, particles.x, particles.box.middle, periods, strict=True
        ):
            phase = 2 * np.pi / period * (x - middle)
            particles.store(rows, [np.cos(phase), np.sin(phase)])
        self._wave = self._after_step(*(self._per_mode(a) for a in (path.axes, path.signs)))

    def _per_mode(self, values: Array) -> Any:
        return self.program.constants(values.tolist(), stride=1)

    def _after_step(self, axis: Any, sign: Any) -> list[Any]:
        """The wave at the present mode and particle, from that at the mode before."""
        # Most steps go along the last axis, whose factor is cosine + i sine. The few along other
        # axes take their own factors, and a step backwards takes the conjugate.
        *others, (cosine, sine) = ([*map(self.program.at_source, rows)] for rows in self._factors)
        if others:
            pairs = zip(others[0], others[-1], (cosine, sine), strict=True)
            cosine, sine = (
                apply("rarely", axis < len(others), np.where(axis == 0, first, second), last)
                for first, second, last in pairs
            )
            sine = sign * sine
        real, imaginary = map(self.program.at_source, self._row)
        return [real * cosine - imaginary * sine, real * sine + imaginary * cosine]

    def _chunks(self, species: int) -> int:
        count = self.particles.population.counts[species]
        most = min(_MOST_CHUNKS, 1 + count // _TILE_PARTICLES)
        return 2 ** int(np.log2(np.clip(count * self.modes.stop / _CHUNK_WAVES, 1, most)))

    def _loop(self, species: int, strength: Any, to_modes: Any, to_particles: Any) -> None:
        """Add the passes that take the waves of a species, times a `strength`, along the path."""
        program, span = self.program, self.particles.population.slices[species]
        cosine, sine = self._factors[-1]
        cleared = [(row, 0.0) for row, _ in to_particles]
        program.elementwise(
            span, [*zip(self._row, [strength * cosine, -strength * sine], strict=True), *cleared]
        )
        firsts = range(span.start, span.stop, _TILE_PARTICLES)
        tiles = [[0, self.modes.stop, j, min(j + _TILE_PARTICLES, span.stop)] for j in firsts]
        program.over_pairs(
            program.fixed_tiles(np.array(tiles)),
            to_modes,
            to_particles,
            chunks=self._chunks(species),
            recurrence=zip(self._row, self._wave, strict=True),
        )

    def moments(self, species: int, strength: Any) -> list[Any]:
        """Add the passes for Σⱼ `strength` e^(ik·xⱼ) over a species; return it for each mode."""
        program, chunks = self.program, range(self._chunks(species))
        copies = [[program.row(self.modes.stop) for _ in chunks] for _ in range(2)]
        program.elementwise(self.modes, [(row, 0.0) for rows in copies for row in rows])
        self._loop(
            species, strength, zip((rows[0] for rows in copies), self._wave, strict=True), []
        )
        return [sum(rows) for rows in copies]

    def times_conjugate(self, coefficients: Array, moments: list[Any]) -> list[Any]:
        """Add the pass that multiplies each mode's coefficient by the conjugate of its moment."""
        (a, b), (c, d) = map(self._per_mode, (coefficients.real, coefficients.imag)), moments
        rows = [self.program.row(self.modes.stop) for _ in range(2)]
        self.program.elementwise(self.modes, zip(rows, [a * c + b * d, b * c - a * d], strict=True))
        return rows

    def add_up(self, species: int, amplitudes: list[list[Any]], rows: list[Any]) -> None:
        """Add the passes that write Re Σₖ amplitude e^(ik·x) to each row, for one species."""
        cosine, sine = self._wave
        values = [real * cosine - imaginary * sine for real, imaginary in amplitudes]
        self._loop(species, 1.0, [], list(zip(rows, values, strict=True)))
