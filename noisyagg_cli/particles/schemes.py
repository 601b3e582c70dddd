"""One step of dX = b(X) dt + σ g(X) dW, by the Euler–Maruyama or the stochastic Heun method.

The drift is b = −(1/N) Σⱼ ∇Θ(X − Xⱼ) − ∇F(X).
"""

from dataclasses import dataclass

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.model import Model
from noisyagg_cli.particles.forces import Forces

WEAK_ORDERS = {"euler-maruyama": 1, "srk": 2}


def _coordinates(positions: Array) -> list[Array]:
    return [positions[..., axis] for axis in range(positions.shape[-1])]


@dataclass(frozen=True)
class Scheme:
    """`srk` is the stochastic Heun method, of weak order 2 for additive noise and smooth forces."""

    model: Model
    forces: Forces
    method: str = "euler-maruyama"

    def descent(self, positions: Array) -> Array:
        """−b, in Itô's calculus."""
        x = _coordinates(positions)
        total = self.forces(positions)
        if self.model.external.terms:
            for axis, part in enumerate(self.model.external.gradient(x)):
                total[..., axis] += part
        for axis, part in enumerate(self.model.noise.ito_drift(x) or ()):
            total[..., axis] -= part
        return total

    def step(self, positions: Array, dt: float, normals: Array) -> Array:
        """The new positions, in the memory of `normals`."""
        noise, box = self.model.noise, self.model.box
        moved = normals
        moved *= noise.sigma * dt**0.5
        if noise.shape is not None:
            moved *= noise.shape.value(_coordinates(positions))[..., None]
        moved += positions
        change = self.descent(positions)
        change *= dt
        moved -= change
        if self.method == "srk":
            moved += (change - dt * self.descent(box.confine(moved.copy()))) / 2
        return box.confine(moved)

    def stiffness(self, positions: Array, dt: float) -> float:
        """By what fraction a typical particle's drift changes over one step without noise."""
        before = self.descent(positions[:1])
        after = self.descent(self.model.box.confine(positions[:1] - dt * before))
        sizes = np.linalg.norm(before, axis=-1)
        moving = sizes > 1e-3 * sizes.max()
        changes = np.linalg.norm(after - before, axis=-1)[moving] / sizes[moving]
        return float(np.median(changes)) if moving.any() else 0.0
