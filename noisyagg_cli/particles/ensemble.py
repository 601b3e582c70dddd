"""Independent realizations of the particle system, stepped together."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.particles.population import Population
from noisyagg_cli.particles.schemes import Scheme
from noisyagg_cli.particles.twin import Twin
from noisyagg_cli.space.gridded import GriddedModel
from noisyagg_cli.threads import one_ahead, thread_map

# Small realizations are stepped in blocks of about this many particles, with one generator to a
# block. Blocks depend on the numbers of particles and realizations alone, never on the threads.
_BLOCK_PARTICLES = 16_384
_BATCH_NORMALS = 32_768


def _blocks(realizations: int, particles: int) -> list[slice]:
    size = max(1, _BLOCK_PARTICLES // particles)
    return [slice(top, min(top + size, realizations)) for top in range(0, realizations, size)]


def _generators(seed: int, count: int) -> list[np.random.Generator]:
    children = np.random.SeedSequence(seed).spawn(count)
    return [np.random.Generator(np.random.SFC64(child)) for child in children]


def _normals(rng: np.random.Generator, shape: tuple[int, ...], steps: int) -> Iterator[Array]:
    """Each step's numbers. A spare core draws a batch ahead; the stream is the same either way."""
    batch = max(1, _BATCH_NORMALS // math.prod(shape))
    sizes = [(min(batch, steps - first), *shape) for first in range(0, steps, batch)]
    for numbers in one_ahead(rng.standard_normal, sizes):
        yield from numbers


@dataclass
class Ensemble:
    positions: Array
    generators: list[np.random.Generator]
    time: float = 0.0
    steps: int = 0
    # The run of equal steps that leads to the next saved time.
    leg_start: float = 0.0
    leg_end: float = 0.0
    leg_steps: int = 0
    twin: Twin | None = None

    @classmethod
    def draw(
        cls, gridded: GriddedModel, realizations: int, particles: int, seed: int
    ) -> "Ensemble":
        rng, *generators = _generators(seed, 1 + len(_blocks(realizations, particles)))
        each = zip(gridded.starts, Population.of(gridded.model, particles).counts, strict=True)
        parts = [start.draw(rng, (realizations, count), gridded.grid) for start, count in each]
        return cls(np.concatenate(parts, axis=1), generators)

    def snapshot(self) -> dict[str, Any]:
        """Everything but the positions, as plain data."""
        states = [rng.bit_generator.state["state"]["state"].tolist() for rng in self.generators]
        clock = {
            name: getattr(self, name)
            for name in ("time", "steps", "leg_start", "leg_end", "leg_steps")
        }
        return {"generators": states, "clock": clock}

    @classmethod
    def restore(cls, positions: Array, snapshot: dict[str, Any]) -> "Ensemble":
        generators = _generators(0, len(snapshot["generators"]))
        for rng, words in zip(generators, snapshot["generators"], strict=True):
            state = {"state": np.array(words, dtype=np.uint64)}
            rng.bit_generator.state = {**rng.bit_generator.state, "state": state}
        return cls(positions, generators, **snapshot["clock"])

    def advance(
        self, scheme: Scheme, longest: float, target: float, seconds: float = math.inf
    ) -> None:
        """Take equal steps to `target`, or stop on the way after about `seconds` of work."""
        if target != self.leg_end:
            self.leg_start, self.leg_end, self.leg_steps = self.time, target, 0
        count = max(1, math.ceil((target - self.leg_start) / longest - 1e-6))
        dt = (target - self.leg_start) / count
        began, first, burst = time.monotonic(), self.leg_steps, 1
        while self.leg_steps < count:
            burst = min(burst, count - self.leg_steps)
            self._run(scheme, dt, burst)
            self.steps += burst
            self.leg_steps += burst
            self.time = self.leg_start + self.leg_steps * dt
            if self.leg_steps < count and time.monotonic() - began > seconds / 2:
                return
            # As many steps as should fit in half the time, since long bursts run faster.
            pace = (time.monotonic() - began) / (self.leg_steps - first)
            burst = max(1, int(min(seconds / 2 / max(pace, 1e-9), count)))
        self.time = target

    def _run(self, scheme: Scheme, dt: float, steps: int) -> None:
        def run(work: tuple[slice, np.random.Generator]) -> Array:
            block, rng = work
            x = self.positions[block]
            with np.errstate(all="ignore"):
                for step, normals in enumerate(_normals(rng, x.shape, steps), self.leg_steps):
                    if self.twin and not block.start:
                        self.twin.step(x, self.leg_start + step * dt, dt, normals)
                    x = scheme.step(x, self.leg_start + step * dt, dt, normals)
                    if not abs(x.sum()) < 1e100:
                        raise ComputationError(
                            f"Particles flew to infinity or NaN after t = {self.time:.6g}. Lower "
                            "solver.sde.dt, and check that the potentials and the noise are "
                            "defined wherever particles can go."
                        )
            return x

        blocks = _blocks(*self.positions.shape[:2])
        moved = thread_map(run, list(zip(blocks, self.generators, strict=True)))
        self.positions = moved[0] if len(moved) == 1 else np.concatenate(moved)
