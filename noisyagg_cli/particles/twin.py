"""The bias of the time step, from a twin of some realizations that doubles it, on their noise.

At weak order 1 the twin's bias is twice the run's, so their difference is the run's own. It is
measured in the means ⟨e^(ikX)⟩ at wavenumbers k, 2k, 4k, …, which see any shift or change of width.
An unstable flow would pull the two apart by chance alone, so the twin goes its own way only for
short outings. They come ever more seldom, so that a long run pays nothing for them.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.particles.dynamics import STRAIN, Dynamics, new_log

# The twin has at most a quarter of the realizations, and about this many particles or cells in all.
_SIZE = 4096
# The steps of an outing. A bias that takes longer to settle is below 1%.
_OUTING = 100
# The next outing starts once the number of steps has grown by this share.
_BETWEEN_OUTINGS = 0.4
# The two differ by chance too. A bias counts for what it has beyond this many standard errors.
_STANDARD_ERRORS = 3.5


class Bias(NamedTuple):
    """Its `size`, and how much of that is `beyond_chance`."""

    size: float = 0.0
    beyond_chance: float = 0.0

    def or_worse(self, other: "Bias") -> "Bias":
        return max(self, other, key=lambda bias: (bias.beyond_chance, bias.size))


BLOWN_UP = Bias(1.0, 1.0)


@dataclass
class Twin:
    """It follows the first `count` that are running; `finest` is the top wavenumber on each axis.

    If it takes only some `columns` of each, those need `single` steps of their own too. `start` is
    the step of the present or the next outing, and `worst` the largest bias of those that are over.
    """

    dynamics: Dynamics
    count: int
    columns: Array | None
    finest: Array
    start: int = 0
    worst: Bias = Bias()  # noqa: RUF009
    # During an outing: the numbers of its realizations, and for each `double`, `single`, their
    # `log`, and the `kick` (the noise) and the length of a step that is `waiting` for the next.
    rows: Array = field(default_factory=lambda: np.arange(0))
    arrays: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, dynamics: Dynamics, realizations: int, finest: Array) -> "Twin":
        count = max(min(_SIZE // math.prod(dynamics.noise_shape[:-1]), realizations // 4), 1)
        own, columns = dynamics.thinned() or (dynamics, None)
        return cls(own, count, columns, finest)

    def _part(self, values: Array, axis: int) -> Array:
        return values if self.columns is None else values.take(self.columns, axis)

    def meet(self, state: Array, running: Array, time: float, steps: int) -> int:
        """Call between the run's steps. Returns how many it may take before the next call."""
        if self.arrays and steps >= self.start + _OUTING:
            self.worst, self.arrays = self.bias(state, time), {}
            self.start = round((1 + _BETWEEN_OUTINGS) * self.start)
        if not self.arrays and steps >= self.start:
            self.start = steps
            self._set_out(state, np.flatnonzero(running)[: self.count])
        return self.start + _OUTING * bool(self.arrays) - steps

    def _set_out(self, state: Array, rows: Array) -> None:
        self.rows, own = rows, self._part(state[rows], 1)
        self.arrays = {
            "double": own,
            "kick": np.zeros((len(rows), *self.dynamics.noise_shape)),
            "waiting": np.zeros(len(rows)),
            "log": new_log(len(rows)),
        } | ({} if self.columns is None else {"single": own.copy()})

    def at_breakpoint(self, time: float, steps: int) -> None:
        """Call where a formula in t may jump or begin a pulse, to compare the steps from there on.

        No double step straddles that time, since it would miss what the run does not.
        """
        if self.arrays:
            self._catch_up(self.arrays, time)
        else:
            self.start = steps

    def _catch_up(self, own: dict[str, Array], time: float) -> None:
        """Take the step that waits for a second one as a single step, which ends at `time`."""
        if waiting := float(own["waiting"].max(initial=0.0)):
            normals = own["kick"][None] / math.sqrt(waiting)
            clock = np.array([[time - waiting, waiting]])
            self.dynamics.run(own["double"], clock, normals, own["log"])
            own["waiting"][:] = 0

    def keep(self, running: Array) -> None:
        """Lets go of each pair of which either has been stopped."""
        if self.arrays:
            kept = running[self.rows] & self.dynamics.watch.running(self.arrays["log"])
            if not kept.all():
                self.rows = self.rows[kept]
                self.arrays = {name: values[kept] for name, values in self.arrays.items()}

    def follow(self, rows: Array, clock: Array, normals: Array) -> None:
        """Call with the run's steps for some of its realizations."""
        if not (self.arrays and len(self.rows)) or rows[0] > self.rows[-1]:
            return
        _, mine, theirs = np.intersect1d(self.rows, rows, True, return_indices=True)
        if len(mine):
            own = {name: values[mine] for name, values in self.arrays.items()}
            self._step(own, clock, self._part(normals.take(theirs, 1), 2))
            for name, values in own.items():
                self.arrays[name][mine] = values

    def _step(self, own: dict[str, Array], clock: Array, normals: Array) -> None:
        if "single" in own:
            self.dynamics.run(own["single"], clock, normals, own["log"])
        # The run's steps, after the one that waits. Each two of them make one of the twin's.
        waiting, shape = own["waiting"][0], (-1, *[1] * (normals.ndim - 1))
        kicks = np.sqrt(clock[:, 1]).reshape(shape) * normals
        if waiting:
            kicks = np.concatenate([own["kick"][None], kicks])
            clock = np.concatenate([[[np.nan, waiting]], clock])
        own["kick"][:], own["waiting"][:] = (kicks[-1], clock[-1, 1]) if len(clock) % 2 else (0, 0)
        if len(clock) > 1:
            first, second = clock[:-1:2], clock[1::2]
            joined = np.stack([second[:, 0] - first[:, 1], first[:, 1] + second[:, 1]], axis=1)
            normals = (kicks[:-1:2] + kicks[1::2]) / np.sqrt(joined[:, 1]).reshape(shape)
            self.dynamics.run(own["double"], joined, normals, own["log"])

    def bias(self, state: Array, time: float) -> Bias:
        """The largest so far, among the species, the axes and the wavenumbers."""
        if not (self.arrays and len(self.rows)):
            return self.worst
        own = {name: values.copy() for name, values in self.arrays.items()}
        self._catch_up(own, time)
        if not own["log"][:, STRAIN].max() < math.inf:
            return BLOWN_UP
        pair = np.concatenate([own["double"], own.get("single", state[self.rows])])
        found = [bias for s in self.dynamics.model.moving for bias in self._gaps(pair, s)]
        size, beyond = max(found, key=lambda bias: bias.beyond_chance)
        # The order is the divisor for 1, and for 2 it allows for the walls and kinks that lower it.
        order = self.dynamics.weak_order
        return self.worst.or_worse(Bias(size / order, max(beyond, 0.0) / order))

    def _gaps(self, pair: Array, species: int) -> list[Bias]:
        box, found = self.dynamics.model.box, []
        for axis, first in enumerate((2 if box.periodic else 1) * np.pi / box.lengths):
            doublings = max(math.floor(math.log2(self.finest[axis] / first)), 0)
            places = self.dynamics.places(pair, species)[axis]
            waves = np.exp(1j * first * places)
            for _ in range(doublings + 1):
                samples = self.dynamics.samples(pair, species, waves)
                found.append(_mean_gap(np.subtract(*np.split(samples, 2))))
                waves *= waves
            if box.boundary == "free":
                found.append(_widening(np.array(np.split(places, 2)), 1 / self.finest[axis]))
        return found

    def snapshot(self) -> tuple[dict[str, Any], Array]:
        rows = self.rows.tolist() if self.arrays else None
        values = np.concatenate([np.zeros(1), *(each.ravel() for each in self.arrays.values())])
        return {"start": self.start, "worst": self.worst, "rows": rows}, values

    def restore(self, state: Array, data: dict[str, Any], values: Array) -> None:
        self.start, self.worst, used = data["start"], Bias(*data["worst"]), 1
        if data["rows"] is not None:
            self._set_out(state, np.array(data["rows"], dtype=int))
        for own in self.arrays.values():
            own[...], used = values[used : used + own.size].reshape(own.shape), used + own.size


def _widening(pair: Array, smallest: float) -> Bias:
    """The relative change of width. No wave sees it once particles have flown far away."""
    squares = (pair - pair.mean(axis=-1, keepdims=True)) ** 2
    return _mean_gap((squares[0] - squares[1]) / (2 * (squares.mean() + smallest**2)))


def _mean_gap(gaps: Array) -> Bias:
    """Of (realization, sample). A realization may move as one, so both spreads count."""
    variance = gaps.var() / gaps.size
    if len(gaps) > 1:
        variance = max(variance, gaps.mean(axis=1).var(ddof=1) / len(gaps))
    size = float(abs(gaps.mean()))
    return Bias(size, size - _STANDARD_ERRORS * float(variance) ** 0.5)
