"""The equation ∂ₜρ = ∇·(ρ ∇(Θ∗ρ + F)) + D Δρ on a box. It has no grid points."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from noisyagg_cli.model.box import Box
from noisyagg_cli.model.fields import Coordinates, FieldSum
from noisyagg_cli.model.kernels import Kernel
from noisyagg_cli.model.noise import Noise
from noisyagg_cli.model.terms import Motion, Problems, Term


@dataclass(frozen=True)
class Model:
    box: Box
    terms: tuple[Term, ...]
    noise: Noise

    @cached_property
    def kernels(self) -> tuple[Kernel, ...]:
        """The parts of Θ."""
        return tuple(kernel for term in self.terms for kernel in term.kernels)

    @cached_property
    def external(self) -> FieldSum:
        """F."""
        return FieldSum(tuple(field for term in self.terms for field in term.potentials))

    @cached_property
    def is_smooth(self) -> bool:
        """Whether a density has no kinks to inherit. Those of Θ are smoothed by the convolution."""
        return self.external.is_smooth(self.box)

    @cached_property
    def energy_obstacles(self) -> dict[str, str]:
        """The keys that keep the dynamics from being a gradient flow, each with the reason."""
        obstacles = {}
        if self.noise.shape is not None:
            obstacles["noise.shape"] = "makes the noise state-dependent"
        if self.external.jumps_at_seam(self.box):
            obstacles["potential.external"] = "is not periodic"
        return obstacles

    @property
    def has_energy(self) -> bool:
        return not self.energy_obstacles

    def is_invariant(self, motion: Motion, x: Coordinates) -> bool:
        return all(term.is_invariant(motion, x) for term in self.terms)

    def faults(self, x: Coordinates) -> Problems:
        """What makes the model unusable at the points `x`."""
        for term in self.terms:
            yield from term.faults(self.box, x)
        yield from self.noise.faults(self.box, x)

    def doubts(self) -> Iterator[str]:
        for term in self.terms:
            yield from term.doubts(self.box)
        if self.external.jumps_at_seam(self.box):
            yield (
                "The external potential jumps between opposite faces of the periodic box. Its "
                "gradient is used as the force, which drives a current, so there is no energy."
            )
