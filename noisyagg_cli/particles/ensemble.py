"""Independent realizations of a finite population, stepped together."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.particles.dynamics import STRAIN, Dynamics, new_log
from noisyagg_cli.particles.streams import Streams
from noisyagg_cli.particles.twin import Twin
from noisyagg_cli.space.gridded import GriddedModel
from noisyagg_cli.threads import thread_count, thread_map

_CLOCK = ("time", "steps", "leg_start", "leg_end", "leg_steps")
# With fewer blocks than this to a thread, they take turns and each is shared among the threads.
_BLOCKS_PER_THREAD = 3


@dataclass
class Ensemble:
    dynamics: Dynamics
    state: Array
    streams: Streams
    log: Array
    time: float = 0.0
    steps: int = 0
    # The run of equal steps that leads to the next saved time.
    leg_start: float = 0.0
    leg_end: float = 0.0
    leg_steps: int = 0
    twin: Twin | None = None
    # The seconds that a step has taken lately.
    pace: float = math.inf

    @classmethod
    def draw(
        cls, dynamics: Dynamics, gridded: GriddedModel, realizations: int, seed: int
    ) -> "Ensemble":
        streams = Streams.of(seed, realizations, dynamics.noise_shape)
        state = dynamics.draw(gridded, streams.start, realizations)
        return cls(dynamics, state, streams, new_log(realizations))

    def snapshot(self) -> dict[str, Any]:
        """Everything but the state, as plain data."""
        clock = {name: getattr(self, name) for name in _CLOCK}
        return {"generators": self.streams.snapshot(), "clock": clock, "strain": self.strain}

    @classmethod
    def restore(cls, dynamics: Dynamics, state: Array, snapshot: dict[str, Any]) -> "Ensemble":
        streams, log = Streams.of(0, len(state), dynamics.noise_shape), new_log(len(state))
        streams.restore(snapshot["generators"])
        log[:, STRAIN] = snapshot.get("strain", 0.0)
        return cls(dynamics, state, streams, log, **snapshot["clock"])

    @property
    def strain(self) -> float:
        return float(self.log[:, STRAIN].max())

    def advance(self, longest: float, target: float, seconds: float = math.inf) -> None:
        """Take equal steps to `target`, or stop on the way after about `seconds` of work."""
        if target != self.leg_end:
            self.leg_start, self.leg_end, self.leg_steps = self.time, target, 0
        count = max(1, math.ceil((target - self.leg_start) / longest - 1e-6))
        dt, began = (target - self.leg_start) / count, time.monotonic()
        while self.leg_steps < count:
            # As many steps as should fit in half the time, since long bursts run faster.
            fitting = count if seconds == math.inf else max(1, int(seconds / 2 / self.pace))
            burst = min(fitting, count - self.leg_steps, 2**20)
            if self.twin:
                burst = min(burst, self.twin.meet(self.state, self.time, self.steps))
            started = time.monotonic()
            self._run(dt, burst)
            self.pace = max((time.monotonic() - started) / burst, 1e-9)
            self.steps += burst
            self.leg_steps += burst
            self.time = self.leg_start + self.leg_steps * dt
            if self.leg_steps < count and time.monotonic() - began > seconds / 2:
                return
        self.time = target

    def _run(self, dt: float, steps: int) -> None:
        """Nothing changes here unless every realization gets through."""
        state, log, blocks = self.state.copy(), self.log.copy(), self.streams.blocks
        clock = np.full((steps, 2), dt)
        clock[:, 0] = self.leg_start + dt * np.arange(self.leg_steps, self.leg_steps + steps)

        def run(index: int) -> None:
            rows, done = slice(blocks[index].start, blocks[index].stop), 0
            for normals in self.streams.batches(index, steps):
                own, done = clock[done : done + len(normals)], done + len(normals)
                if self.twin:
                    self.twin.follow(rows, own, normals)
                self.dynamics.run(state[rows], own, normals, log[rows])
                if not log[rows, STRAIN].max() < math.inf:
                    raise ComputationError(
                        f"The population flew to infinity or NaN after t = {self.time:.6g}. Lower "
                        "solver.sde.dt, and check that the potentials and the noise are defined "
                        "wherever it can go."
                    )

        many = len(blocks) >= _BLOCKS_PER_THREAD * thread_count() or len(blocks) == len(state)
        list((thread_map if many else map)(run, range(len(blocks))))
        self.state, self.log = state, log
