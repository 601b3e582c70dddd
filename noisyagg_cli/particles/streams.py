"""The random numbers of an ensemble.

Small realizations form blocks, with one generator to a block. Blocks depend on the size and the
number of the realizations alone, never on the threads.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.threads import one_ahead

# About this many particles or cells make a block, and this many normals are drawn at a time.
_BLOCK, _BATCH = 16_384, 131_072


def _generators(seed: int, count: int) -> list[np.random.Generator]:
    children = np.random.SeedSequence(seed).spawn(count)
    return [np.random.Generator(np.random.SFC64(child)) for child in children]


@dataclass(frozen=True)
class Streams:
    """Each step of a realization takes normals of a `shape`. `start` is for the initial state."""

    shape: tuple[int, ...]
    blocks: list[range]
    start: np.random.Generator
    generators: list[np.random.Generator]

    @classmethod
    def of(cls, seed: int, realizations: int, shape: tuple[int, ...]) -> "Streams":
        size = max(1, _BLOCK // math.prod(shape[:-1]))
        blocks = [range(top, min(top + size, realizations)) for top in range(0, realizations, size)]
        start, *generators = _generators(seed, 1 + len(blocks))
        return cls(shape, blocks, start, generators)

    def batches(self, block: int, steps: int) -> Iterator[Array]:
        """Normals (step, realization, …). A spare core draws ahead; the stream is the same."""
        shape = (len(self.blocks[block]), *self.shape)
        batch = max(1, _BATCH // math.prod(shape))
        sizes = [(min(batch, steps - first), *shape) for first in range(0, steps, batch)]
        return one_ahead(self.generators[block].standard_normal, sizes)

    def snapshot(self) -> list[list[int]]:
        return [rng.bit_generator.state["state"]["state"].tolist() for rng in self.generators]

    def restore(self, snapshot: list[list[int]]) -> None:
        for rng, words in zip(self.generators, snapshot, strict=True):
            state = {"state": np.array(words, dtype=np.uint64)}
            rng.bit_generator.state = {**rng.bit_generator.state, "state": state}
