"""Folds and branch points, and the ways out of a branch point.

An event is where an eigenvalue of the second variation passes through zero. Brent's method locates
it within a step.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.equilibrium.arclength import Direction, Family, Point
from noisyagg_cli.equilibrium.dispersion import uniform_stiffness
from noisyagg_cli.equilibrium.hessian import Hessian
from noisyagg_cli.equilibrium.state import State
from noisyagg_cli.space import fourier

# At a located crossing, eigenvalues below this belong to the null space.
_NULL = 1e-5
_MAX_SPLITS = 12


class LostBranch(Exception):
    """The corrector failed inside a step that it had completed."""


@dataclass(frozen=True)
class Step:
    """A completed step, whose inner points can be computed by their distance from its start."""

    family: Family
    start: Point
    direction: Direction
    length: float
    end: Point

    def at(self, distance: float) -> Point:
        if distance in (0, self.length):
            return self.end if distance else self.start
        # Newton's method can stall right on a singular point, so we also try just beside it.
        for nudge in (0, 1e-6, -1e-5, 1e-4):
            if point := self.family.step(self.start, self.direction, distance * (1 + nudge)):
                point.guess = self.start.known_vectors
                return point
        raise LostBranch

    def crossings(self) -> list[Point]:
        """The points, in order, at which eigenvalues pass through zero."""
        return self._crossings(0, self.start, self.length, self.end, depth=0)

    def _crossings(self, a: float, left: Point, b: float, right: Point, depth: int) -> list[Point]:
        from scipy.optimize import brentq

        # An eigenvalue that only fades into round-off changes one of these counts, not both.
        gained = right.unstable_modes - left.unstable_modes
        if gained * (right.unstable_or_neutral - left.unstable_or_neutral) <= 0:
            return []
        first = min(left.unstable_modes, right.unstable_modes)
        last = max(left.unstable_or_neutral, right.unstable_or_neutral)
        seen = {a: left, b: right}

        def involved(distance: float) -> Array:
            if distance not in seen:
                seen[distance] = self.at(distance)
            point = seen[distance]
            if len(point.curvatures) < last:
                return Hessian(point.state).lowest(last, point.eigenpairs[1])[0][first:]
            return point.curvatures[first:last]

        def total(distance: float) -> float:
            value = float(involved(distance).sum())
            return value if abs(value) > 1e-9 else 0.0

        root = brentq(total, a, b, xtol=1e-9)
        if np.abs(involved(root)).max() < _NULL:
            return [seen[root]]
        if depth > _MAX_SPLITS:
            raise LostBranch
        # Several crossings share the step, and the root of their sum lies between them.
        if seen[root].unstable_or_neutral > seen[root].unstable_modes:
            root = (a + b) / 2
            involved(root)
        before = self._crossings(a, left, root, seen[root], depth + 1)
        return before + self._crossings(root, seen[root], b, right, depth + 1)

    def turning_point(self, onward: Direction) -> Point:
        """Where the parameter is extreme, interpolated from points that keep clear of it.

        At a pitchfork the corrector cannot tell our branch from the stem.
        """
        from scipy.interpolate import BarycentricInterpolator
        from scipy.optimize import brentq

        guess = self.direction.parameter / (self.direction.parameter - onward.parameter)
        inner = (1 - np.cos(np.pi * np.arange(1, 6) / 6)) / 2
        shares = [0.0, *inner[np.abs(inner - guess) > 0.1], 1.0]
        points = [self.at(share * self.length) for share in shares]
        height = np.polynomial.Polynomial.fit(
            shares, [p.parameter for p in points], len(shares) - 1
        )
        slope = height.deriv()
        share = brentq(slope, 0, 1) if slope(0) * slope(1) < 0 else guess
        states = BarycentricInterpolator(shares, np.array([p.state.log_density for p in points]))
        parameter = float(np.clip(height(share), self.family.low, self.family.high))
        return Point(State(self.family.gridded_at(parameter), states(share)), parameter)


def departures(family: Family, point: Point, along: Direction) -> list[Direction]:
    """Directions in which other branches may leave a branch point that we reached `along` ours.

    At a multiple eigenvalue, branches leave along the null vectors with the most symmetry. The
    projection of a point mass on the null space has every symmetry that fixes that point.
    """
    state, grid = point.state, point.state.grid
    if state.is_uniform:
        changes = _plane_waves(point)
    else:
        hessian = Hessian(state)
        values, vectors = point.eigenpairs
        null = vectors[np.abs(values) < _NULL]
        places = [np.argmax(state.density), np.argmax((null**2).sum(axis=0))]
        # Among equal peaks a point mass might miss the crossing mode, so try the modes too.
        candidates = [null[:, place] @ null for place in places] + list(null)
        changes = [
            hessian.log_change(psi, 0.0) for psi in candidates if psi @ psi > 1e-6 / grid.size
        ]

    ours = family.vector(point, along)
    found: list[Direction] = []
    for change in changes:
        overlap = family.vector(point, Direction(change, 0.0)) @ ours
        across = Direction(change - overlap * along.log_density, -overlap * along.parameter)
        across = family.unit(point, across)
        vector = family.vector(point, across)
        if all(abs(vector @ family.vector(point, other)) < 0.999 for other in found):
            found += [across, across.scaled(-1)]
    return found


def _plane_waves(point: Point) -> list[Array]:
    """Off the uniform state: all critical waves together, then each alone, then pairs of them."""
    gridded = point.state.gridded
    grid = gridded.grid
    values, shares = np.linalg.eigh(np.moveaxis(uniform_stiffness(gridded), (0, 1), (-2, -1)))
    vectors = np.stack(np.broadcast_arrays(*fourier.wavenumbers(grid)), axis=-1)
    offsets = [x - middle for x, middle in zip(grid.coordinates, grid.middle, strict=True)]
    distinct = {}
    for *mode, number in np.argwhere(np.abs(1 + values) < _NULL):
        k, share = vectors[*mode], shares[*mode, :, number]
        # Each species has its own height and phase in the wave. That of the highest is set to 0.
        share = (share / share[np.abs(share).argmax()]).reshape(gridded.mass.shape)
        wave = share * np.exp(1j * sum(q * x for q, x in zip(k, offsets, strict=True)))
        if k.any():  # k and −k are one wave
            distinct[max(tuple(k), tuple(-k)), number] = wave.real / (
                gridded.noisiness * gridded.mass**0.5
            )
    waves = [distinct[key] for key in sorted(distinct)]
    pairs = [a + b for a, b in itertools.islice(itertools.combinations(waves, 2), 3)]
    return [np.asarray(sum(waves)), *waves, *pairs]
