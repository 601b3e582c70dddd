"""The terms of the velocity mₛ (−∇Vₛ + bₛ) of a species s, where Vₛ = Σ_q Θₛq∗ρ_q + Fₛ + ∂U/∂ρₛ.

A term states what it contributes: kernels, a local potential, a drift, a mobility. Its velocity and
its linearisation follow from those, so solvers add up the contributions and never ask which terms
there are.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.fields import Coordinates, Field, first_undefined, on_faces
from noisyagg_cli.model.formula_fields import FormulaField
from noisyagg_cli.model.images import far_field
from noisyagg_cli.model.kernels import Kernel
from noisyagg_cli.model.variables import TIME, TOTAL_DENSITY

# A config's key, and what is wrong with it.
Problems = Iterator[tuple[str, str]]
# A translation along one axis or a rotation in a plane, as the components of its velocity.
Motion = Mapping[int, Array | float]

# The nearest image alone gets a warning if it cuts a kernel off above this share of its height.
_CUT_WARNING = 0.05
# Relative to the size of the kernels. It forgives round-off, and nothing that a user would type.
_RECIPROCITY_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Term:
    """One entry of a config's model. By default it contributes nothing.

    `key` is the term's place in the config, `text` its formula as `check` prints it, and `symbol`
    the letter under which that is listed. Species are given by their indices.
    """

    key: str
    text: str

    symbol: ClassVar[str]

    def kernel(self, target: int, source: int) -> Kernel | None:
        """The term's contribution to Θₛq, which the species `source` exerts on `target`."""
        return None

    def potential(self, species: int) -> Field | None:
        """The term's contribution to Vₛ that is no convolution."""
        return None

    def drift(self, species: int) -> tuple[Field, ...] | None:
        """The term's contribution to the drift bₛ, with a component for each axis."""
        return None

    def mobility(self, species: int) -> Field | None:
        """The mobility mₛ, if this term gives it. At most one term does."""
        return None

    def fields(self, species: int) -> list[Field]:
        """The term's potential, the components of its drift and its mobility, where it has them."""
        parts = (self.potential(species), *(self.drift(species) or ()), self.mobility(species))
        return list(filter(None, parts))

    @property
    def internal_energy(self) -> Field | None:
        """The term's energy per volume, if its potential depends on the densities."""
        return None

    def energy_obstacle(self, box: Box) -> str | None:
        """Why this term alone keeps the dynamics from being a gradient flow, if it does."""
        return None

    def is_invariant(self, motion: Motion, x: Coordinates) -> bool:
        """Whether the term's energy stays the same when all densities at `x` move rigidly."""
        return False

    def line(self, species: int, names: Sequence[str]) -> str | None:
        """What `check` prints for the term under a species, or None if it does not act on that."""
        return self.text if self.fields(species) else None

    def faults(self, box: Box, x: Coordinates) -> Problems:
        """What makes the term unusable on a box, whose points are at `x`."""
        yield from ()

    def jump(self, box: Box) -> str | None:
        """A sentence on where the term's potential jumps, if it does."""
        return None

    def warnings(self, box: Box) -> Iterator[str]:
        """Warnings for a user who may have meant something else."""
        yield from ()


@dataclass(frozen=True)
class ConfiguredKernel:
    """A kernel, and whether the user has said which of its periodic images count."""

    kernel: Kernel
    images_chosen: bool = False

    def faults(self, key: str, box: Box, x: Coordinates) -> Problems:
        """What makes the kernel at `key` unusable on a box, whose points are at `x`."""
        faults = list(self.kernel.faults(box))
        yield from ((key + subkey, text) for subkey, text in faults)
        if not faults and 2 * self.kernel.highest_mode >= min(axis.size for axis in x):
            yield key, "has more modes than the grid can hold. Raise grid.points."

    def truncation_warnings(self, key: str, box: Box) -> Iterator[str]:
        """A warning if the nearest image cuts off much of the kernel, and nobody asked for that."""
        if not box.periodic or self.images_chosen:
            return
        if (cut := far_field(self.kernel, box).truncation) > _CUT_WARNING:
            yield (
                f"The box cuts {key} off at {cut:.0%} of its height, since only the nearest "
                "image counts. Set `images: all` on it to sum over every image, or "
                "`images: nearest` if that is what you mean."
            )

    def jump(self, box: Box) -> str | None:
        """Where the kernel jumps, in words. An uneven one can do so half a period away."""
        if place := self.kernel.jump(box):
            return place
        if box.periodic and not self.kernel.is_even and self.kernel.images == 1:
            x = box.gaps.samples
            allowed = 1e-3 * np.ptp(self.kernel.at(x))
            for axis in range(box.dimension):
                ends = self.kernel.at(on_faces(box.gaps, axis, x))
                if np.abs(np.diff(ends, axis=axis)).max() > allowed:
                    return "at half a period, where the nearest image changes side"
        return None


@dataclass(frozen=True)
class Interaction(Term):
    """The potential Θ∗ρ, with the energy ½∬Θρρ, between the `pairs` of a target and a source."""

    use: ConfiguredKernel
    pairs: frozenset[tuple[int, int]]

    symbol = "Θ"

    def kernel(self, target: int, source: int) -> Kernel | None:
        return self.use.kernel if (target, source) in self.pairs else None

    def is_invariant(self, motion: Motion, x: Coordinates) -> bool:
        return len(motion) == 1 or self.use.kernel.isotropic

    def line(self, species: int, names: Sequence[str]) -> str | None:
        sources = [name for q, name in enumerate(names) if self.kernel(species, q)]
        if not sources:
            return None
        return f"{self.text}; from {', '.join(sources)}" if any(names) else self.text

    def faults(self, box: Box, x: Coordinates) -> Problems:
        return self.use.faults(self.key, box, x)

    def jump(self, box: Box) -> str | None:
        place = self.use.jump(box)
        return place and f"The interaction potential jumps {place}"

    def warnings(self, box: Box) -> Iterator[str]:
        yield from self.use.truncation_warnings(self.key, box)


@dataclass(frozen=True)
class External(Term):
    """An external potential F on the species `targets`, with the energy ∫Fρ."""

    field: Field
    targets: frozenset[int]

    symbol = "F"

    def potential(self, species: int) -> Field | None:
        return self.field if species in self.targets else None

    def energy_obstacle(self, box: Box) -> str | None:
        return "depends on the time" if TIME in self.field.variables else None

    def is_invariant(self, motion: Motion, x: Coordinates) -> bool:
        slopes = self.field.gradient(x)
        work = sum(speed * slopes[axis] for axis, speed in motion.items())
        return bool(np.abs(work).max() <= 1e-10 * max(np.abs(slope).max() for slope in slopes))

    def faults(self, box: Box, x: Coordinates) -> Problems:
        size = sum(map(np.abs, [self.field.value(x), *self.field.gradient(x)]))
        if place := first_undefined(size, x):
            when = ", t = 0" * (TIME in self.field.variables)
            text = f"or its gradient is infinite or undefined at {place}{when}."
            yield f"{self.key}.formula", text + self.field.overflow_hint(x)

    def jump(self, box: Box) -> str | None:
        return "The external potential jumps" if self.field.jumps(box) else None


@dataclass(frozen=True)
class Pressure(Term):
    """The potential ∂U/∂ρₛ, with the energy ∫U, for a formula U in the densities `names`."""

    energy: FormulaField
    names: tuple[str, ...]

    symbol = "U"

    def potential(self, species: int) -> Field | None:
        return self._potentials[species]

    @cached_property
    def _potentials(self) -> list[Field | None]:
        partials = (self.energy.partial(TOTAL_DENSITY, name) for name in self.names)
        return [None if partial.formula.constant == 0 else partial for partial in partials]

    @property
    def internal_energy(self) -> Field:
        return self.energy

    def is_invariant(self, motion: Motion, x: Coordinates) -> bool:
        return True


@dataclass(frozen=True)
class Drift(Term):
    """A drift b of the species `targets`, with a component for each axis."""

    components: tuple[Field, ...]
    targets: frozenset[int]

    symbol = "b"

    def drift(self, species: int) -> tuple[Field, ...] | None:
        return self.components if species in self.targets else None

    def energy_obstacle(self, box: Box) -> str:
        return "need not be the slope of a potential"

    def is_invariant(self, motion: Motion, x: Coordinates) -> bool:
        return len(motion) == 1 and not any(part.uses_position for part in self.components)


@dataclass(frozen=True)
class Mobility(Term):
    """The mobility m of the species `targets`, which multiplies their whole velocity."""

    field: Field
    targets: frozenset[int]

    symbol = "m"

    def mobility(self, species: int) -> Field | None:
        return self.field if species in self.targets else None

    def is_invariant(self, motion: Motion, x: Coordinates) -> bool:
        return True


def nonreciprocal_terms(
    terms: Sequence[Term], moving: Sequence[int], names: Sequence[str], box: Box
) -> Problems:
    """The keys of the terms that break Newton's third law, Θₛq(x) = Θ_qs(−x), with the reasons.

    Without it, interactions have no energy. Only the `moving` species count, since frozen ones need
    not react. `names` are those of all the species.
    """
    for s, q in itertools.combinations_with_replacement(moving, 2):
        suspects = [term for term in terms if not _is_reciprocal([term], s, q, box)]
        if suspects and not _is_reciprocal(suspects, s, q, box):
            for term in suspects:
                if term.kernel(s, q) and term.kernel(q, s):
                    yield term.key, "is not even: Θ(x) differs from Θ(−x)"
                else:
                    target, source = (s, q) if term.kernel(s, q) else (q, s)
                    route = f"from {names[source]} on {names[target]}"
                    yield term.key, f"acts {route}, and no equal force acts back"


def _is_reciprocal(terms: Sequence[Term], s: int, q: int, box: Box) -> bool:
    """Whether the terms' kernels add up to Θₛq(x) = Θ_qs(−x), but for a constant."""
    forward = list(filter(None, (term.kernel(s, q) for term in terms)))
    backward = list(filter(None, (term.kernel(q, s) for term in terms)))
    if forward == backward and all(kernel.is_even for kernel in forward):
        return True
    gaps = box.gaps.samples
    with np.errstate(all="ignore"):
        parts = [kernel.at(gaps) for kernel in forward]
        parts += [-kernel.at([-gap for gap in gaps]) for kernel in backward]
    allowed = _RECIPROCITY_TOLERANCE * max(np.abs(part).max() for part in parts)
    return not np.ptp(sum(parts)) > allowed
