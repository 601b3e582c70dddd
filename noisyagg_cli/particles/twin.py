"""The bias of the time step, from a twin of some particles that takes double steps on their noise.

At weak order 1 the twin's bias is twice the run's, so their difference is the run's own. It is
measured in the means ⟨e^(ikX)⟩ at wavenumbers k, 2k, 4k, …, which see any shift or change of width.
An unstable flow would pull the two apart by chance alone, so the twin rejoins the run now and then.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.particles.forces import Forces
from noisyagg_cli.particles.schemes import WEAK_ORDERS, Scheme

# The twin has at most a quarter of the realizations, and about this many particles in all.
_PARTICLES = 4096
# Of one realization that is this many times as large, it takes only that share.
_THINNING = 8
# It rejoins the run after this many steps. A bias that takes longer to settle is below 1%.
_STEPS_APART = 100
# The two differ by chance too. A bias counts for what it has beyond this many standard errors.
_STANDARD_ERRORS = 3.5


class Bias(NamedTuple):
    """Its `size`, and how much of that is `beyond_chance`."""

    size: float = 0.0
    beyond_chance: float = 0.0

    def or_worse(self, other: "Bias") -> "Bias":
        return max(self, other, key=lambda bias: (bias.beyond_chance, bias.size))


@dataclass
class Twin:
    """`chosen` picks from the positions. If it thins a realization, that needs `single` steps too.

    `kick` is the noise of a step that waits for the next, and `waiting` is its length. `finest` is
    the largest wavenumber along each axis, and `worst` the largest bias at which it has rejoined.
    """

    scheme: Scheme
    chosen: tuple[slice, Array | slice]
    double: Array
    single: Array | None
    kick: Array
    finest: Array
    waiting: float = 0.0
    exploded: bool = False
    steps_apart: int = 0
    worst: Bias = Bias()  # noqa: RUF009

    @classmethod
    def of(cls, scheme: Scheme, positions: Array, finest: Array) -> "Twin":
        realizations, particles = positions.shape[:2]
        rows, forces = slice(max(min(_PARTICLES // particles, realizations // 4), 1)), scheme.forces
        # The cost of a mesh hardly falls with the number of particles.
        if particles < _THINNING * _PARTICLES or forces.mesh:
            own = positions[rows].copy()
            return cls(scheme, (rows, slice(None)), own, None, np.zeros_like(own), finest)
        fewer = Forces(forces.model, particles // _THINNING, forces.method)
        pairs = zip(forces.population.parts, fewer.population.counts, strict=True)
        columns = np.concatenate([part.start + np.arange(count) for part, count in pairs])
        own = positions[rows, columns]
        return cls(
            Scheme(fewer, scheme.method), (rows, columns), own, own, np.zeros_like(own), finest
        )

    def step(self, positions: Array, time: float, dt: float, normals: Array) -> None:
        """Call before each step of the run, with its normals."""
        if self.exploded:
            return
        if self.steps_apart == _STEPS_APART:
            self.worst, self.steps_apart = self.bias(positions, time), 0
            self.double = self._partner(positions).copy()
        self.steps_apart += 1
        own = normals[self.chosen]
        self.kick = self.kick + dt**0.5 * own
        if self.single is not None:
            self.single = self.scheme.step(self.single, time, dt, np.ascontiguousarray(own))
        self.waiting += dt
        if self.waiting > dt:
            self.double = self._caught_up(time + dt)
            self.kick, self.waiting = np.zeros_like(self.kick), 0.0
        copies = (self.double, self.single)
        self.exploded = not all(abs(x.sum()) < 1e100 for x in copies if x is not None)

    def _caught_up(self, time: float) -> Array:
        if not self.waiting:
            return self.double
        normals = self.kick / self.waiting**0.5
        return self.scheme.step(self.double, time - self.waiting, self.waiting, normals)

    def _partner(self, positions: Array) -> Array:
        return positions[self.chosen] if self.single is None else self.single

    def bias(self, positions: Array, time: float) -> Bias:
        """The largest so far, among the species, the axes and the wavenumbers."""
        with np.errstate(all="ignore"):
            double = self.double if self.exploded else self._caught_up(time)
        if self.exploded or not np.isfinite(double).all():
            return Bias(1.0, 1.0)
        single, finest = self._partner(positions), self.finest
        forces, found = self.scheme.forces, []
        box, population = forces.model.box, forces.population
        for axis, first in enumerate((2 if box.periodic else 1) * np.pi / box.lengths):
            waves = np.exp(1j * first * np.stack([double[..., axis], single[..., axis]]))
            for _ in range(max(math.floor(math.log2(finest[axis] / first)), 0) + 1):
                gaps = waves[0] - waves[1]
                found += [_mean_gap(gaps[:, population.parts[s]]) for s in forces.model.moving]
                waves *= waves
            if box.boundary == "free":
                parts = (population.parts[s] for s in forces.model.moving)
                pairs = (np.stack([double[:, part, axis], single[:, part, axis]]) for part in parts)
                found += [_widening(pair, 1 / finest[axis]) for pair in pairs]
        size, beyond = max(found, key=lambda bias: bias.beyond_chance)
        # The order is the divisor for 1, and for 2 it allows for the walls and kinks that lower it.
        order = WEAK_ORDERS[self.scheme.method]
        return self.worst.or_worse(Bias(size / order, max(beyond, 0.0) / order))

    def snapshot(self) -> tuple[dict[str, Any], Array]:
        arrays = [self.double, self.kick] + ([] if self.single is None else [self.single])
        names = ("waiting", "exploded", "steps_apart", "worst")
        return {name: getattr(self, name) for name in names}, np.ravel(arrays)

    def restore(self, data: dict[str, Any], values: Array) -> None:
        self.waiting, self.exploded = data["waiting"], data["exploded"]
        self.steps_apart, self.worst = data["steps_apart"], Bias(*data["worst"])
        self.double, self.kick, *rest = values.reshape(-1, *self.double.shape)
        self.single = next(iter(rest), None)


def _widening(pair: Array, smallest: float) -> Bias:
    """The relative change of width. No wave sees it once particles have flown far away."""
    squares = (pair - pair.mean(axis=-1, keepdims=True)) ** 2
    return _mean_gap((squares[0] - squares[1]) / (2 * (squares.mean() + smallest**2)))


def _mean_gap(gaps: Array) -> Bias:
    """Of (realization, particle). A realization may move as one, so both spreads count."""
    variance = gaps.var() / gaps.size
    if len(gaps) > 1:
        variance = max(variance, gaps.mean(axis=1).var(ddof=1) / len(gaps))
    size = float(abs(gaps.mean()))
    return Bias(size, size - _STANDARD_ERRORS * float(variance) ** 0.5)
