"""The terms of the potential V = Θ∗ρ + F, whose slope moves the agents.

A term states its shares of Θ and of F. Its velocity, its linearisation and its energy follow from
those, so solvers add up the shares and never ask which terms there are.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.fields import Coordinates, Field, first_undefined
from noisyagg_cli.model.kernels import Kernel

# A config's key, and what is wrong with it.
Problems = Iterator[tuple[str, str]]
# A translation or a rotation, as the components of its velocity along some axes.
Motion = Mapping[int, Array | float]

_DISAGREEMENT = (
    "Particles feel no force from a jump, while the density does, so the solvers will disagree."
)


@dataclass(frozen=True)
class Term:
    """`key` is the term's place in the config, and `text` its formula as `check` prints it."""

    key: str
    text: str

    symbol: ClassVar[str]

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        """Its share of Θ."""
        return ()

    @property
    def potentials(self) -> tuple[Field, ...]:
        """Its share of F."""
        return ()

    def is_invariant(self, motion: Motion, x: Coordinates) -> bool:
        """Whether its energy stays the same when a density at `x` is moved as a whole."""
        return False

    def faults(self, box: Box, x: Coordinates) -> Problems:
        """What makes it unusable on a box, whose points are at `x`."""
        yield from ()

    def doubts(self, box: Box) -> Iterator[str]:
        """Warnings for a user who may have meant something else."""
        yield from ()


@dataclass(frozen=True)
class Interaction(Term):
    """Θ∗ρ, with the energy ½∬Θρρ."""

    kernel: Kernel

    symbol = "Θ"

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        return (self.kernel,)

    def is_invariant(self, motion: Motion, x: Coordinates) -> bool:
        return True

    def faults(self, box: Box, x: Coordinates) -> Problems:
        faults = list(self.kernel.faults(box))
        yield from ((self.key + below, text) for below, text in faults)
        if not faults and 2 * self.kernel.highest_mode >= min(axis.size for axis in x):
            yield self.key, "has more modes than the grid can hold. Raise grid.points."

    def doubts(self, box: Box) -> Iterator[str]:
        if jumps := self.kernel.jumps:
            yield (
                f"The interaction potential jumps at r = {jumps[0]:.6g}. {_DISAGREEMENT} Make it "
                "continuous, as min(r, c)^2 is and r^2*(r < c) is not."
            )


@dataclass(frozen=True)
class External(Term):
    """F, with the energy ∫Fρ."""

    field: Field

    symbol = "F"

    @property
    def potentials(self) -> tuple[Field, ...]:
        return (self.field,)

    def is_invariant(self, motion: Motion, x: Coordinates) -> bool:
        slopes = self.field.gradient(x)
        work = sum(speed * slopes[axis] for axis, speed in motion.items())
        return bool(np.abs(work).max() <= 1e-10 * max(np.abs(slope).max() for slope in slopes))

    def faults(self, box: Box, x: Coordinates) -> Problems:
        size = sum(map(np.abs, [self.field.value(x), *self.field.gradient(x)]))
        if place := first_undefined(size, x):
            yield f"{self.key}.formula", f"or its gradient is infinite or undefined at {place}."

    def doubts(self, box: Box) -> Iterator[str]:
        if self.field.jumps(box):
            yield (
                f"The external potential jumps. {_DISAGREEMENT} Smooth the step, with tanh for "
                "example."
            )
