"""The noise σ g(x) dW, and the drift that turns one calculus into the other."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.fields import Coordinates, Field, first_undefined
from noisyagg_cli.model.terms import Problems


@dataclass(frozen=True)
class Noise:
    """With D = σ²/2, Itô noise diffuses by D Δ(g²ρ), and Stratonovich noise by D ∇·(g ∇(gρ))."""

    sigma: float
    shape: Field | None = None
    calculus: Literal["ito", "stratonovich"] = "ito"

    @property
    def diffusion(self) -> float:
        return self.sigma**2 / 2

    def local_diffusion(self, x: Coordinates) -> Array | float:
        """D g²."""
        return self.diffusion if self.shape is None else self.diffusion * self.shape.value(x) ** 2

    def effective_potential(self, x: Coordinates) -> Array | float:
        """U such that the diffusive flux is −D g² ∇ρ − ρ ∇U."""
        if self.shape is None:
            return 0.0
        return self.local_diffusion(x) * (1.0 if self.calculus == "ito" else 0.5)

    def ito_drift(self, x: Coordinates) -> list[Array] | None:
        """D g ∇g, which an Itô scheme must add to follow Stratonovich noise."""
        if self.shape is None or self.calculus == "ito":
            return None
        g = self.shape.value(x)
        # Where g vanishes like a square root its slope is infinite, on a set of measure zero.
        return [self.diffusion * g * np.where(g == 0, 0.0, dg) for dg in self.shape.gradient(x)]

    def faults(self, box: Box, x: Coordinates) -> Problems:
        if self.shape is None:
            return
        # Particles reach the walls themselves, and fluxes sit between the points.
        sides = zip(box.bounds, x, strict=True)
        between = np.ix_(*(np.linspace(a, b, axis.size + 1) for (a, b), axis in sides))
        for points in (between, x):
            if place := first_undefined(self.shape.value(points), points):
                yield "noise.shape", f"is undefined at {place}. max(0, …) under a root may help."
                return
        if self.shape.jumps_at_seam(box) or self.shape.jumps(box):
            yield (
                "noise.shape",
                "jumps inside the box, or between opposite faces of a periodic one, which no "
                "solver here supports. Make it continuous.",
            )
