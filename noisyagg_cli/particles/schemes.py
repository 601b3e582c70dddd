"""One step of dX = (−∇V + b) dt + σ g dW, by the Euler–Maruyama or the stochastic Heun method.

For a particle, ∇V = Σⱼ mⱼ ∇Θ(X − Xⱼ) + ∇F(X).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.fields import FieldSum
from noisyagg_cli.model.noise import Noise
from noisyagg_cli.particles.forces import Forces, coordinates

WEAK_ORDERS = {"euler-maruyama": 1, "srk": 2}


@dataclass(frozen=True)
class Scheme:
    """`srk` is the stochastic Heun method, of weak order 2 for additive noise and smooth forces."""

    forces: Forces
    method: str = "euler-maruyama"

    @cached_property
    def _movers(self) -> list[tuple[int, slice, Noise, FieldSum, tuple[FieldSum, ...]]]:
        """Each moving species, with its particles, its noise, its F and its drift."""
        model, parts = self.forces.model, self.forces.population.parts
        each = zip(model.moving, model.noises, model.shares, strict=True)
        return [(s, parts[s], n, own.external, own.drift * any(own.drift)) for s, n, own in each]

    def _descents(
        self, positions: Array, time: float
    ) -> Iterator[tuple[slice, Array, Array | float]]:
        """For each moving species: its particles, their ∇V − b in Itô's calculus, and their σg."""
        for species, part, noise, external, drift in self._movers:
            total = self.forces.on(species, positions)
            if not (external or drift or noise.shape):
                yield part, total, noise.sigma
                continue
            x, state = coordinates(positions[:, part]), self.forces.state(species, positions, time)
            for axis, slope in enumerate(external.gradient(x, state) if external else ()):
                total[..., axis] += slope
            for vector in ([b.value(x, state) for b in drift], noise.ito_drift(x, state)):
                for axis, component in enumerate(vector):
                    total[..., axis] -= component
            g = noise.shape.value(x, state)[..., None] if noise.shape else 1.0
            yield part, total, noise.sigma * g

    def descent(self, positions: Array, time: float) -> Array:
        """∇V − b for every particle. It is 0 for the frozen."""
        total = np.zeros_like(positions)
        for part, own, _ in self._descents(positions, time):
            total[:, part] = own
        return total

    def step(self, positions: Array, time: float, dt: float, normals: Array) -> Array:
        """The new positions, in the memory of `normals`."""
        model, moved, changes = self.forces.model, normals, []
        for species in model.frozen:
            part = self.forces.population.parts[species]
            moved[:, part] = positions[:, part]
        for part, change, strength in self._descents(positions, time):
            own = moved[:, part]
            own *= strength * dt**0.5
            own += positions[:, part]
            change *= dt
            own -= change
            changes.append(change)
        if self.method == "srk":
            later = self._descents(model.box.confine(moved.copy()), time + dt)
            for change, (part, descent, _) in zip(changes, later, strict=True):
                moved[:, part] += (change - dt * descent) / 2
        return model.box.confine(moved)

    def stiffness(self, positions: Array, time: float, dt: float) -> float:
        """By what fraction a typical particle's drift changes over one step without noise.

        It is that of the species for which this is largest.
        """
        before = self.descent(positions[:1], time)
        after = self.descent(self.forces.model.box.confine(positions[:1] - dt * before), time)
        medians = [0.0]
        for _, part, *_ in self._movers:
            sizes = np.linalg.norm(before[:, part], axis=-1)
            if (moving := sizes > 1e-3 * sizes.max()).any():
                changes = np.linalg.norm((after - before)[:, part], axis=-1)
                medians.append(float(np.median(changes[moving] / sizes[moving])))
        return max(medians)
