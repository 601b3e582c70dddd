"""The noise σ g dW of one species, and the drift that turns one calculus into the other."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.tree import Values
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.fields import Coordinates, Field, first_undefined
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.model.variables import TYPICAL


@dataclass(frozen=True)
class Noise:
    """The noise σ g dW of one species, where the `shape` g is 1 if it is None.

    With D = σ²/2, Itô noise diffuses by D Δ(g²ρ), and Stratonovich noise by D ∇·(g ∇(gρ)). The keys
    are the places of σ and g in the config, and `text` is g as `check` prints it.
    """

    sigma: float
    shape: Field | None = None
    calculus: Literal["ito", "stratonovich"] = "ito"
    sigma_key: str = "noise.sigma"
    shape_key: str = "noise.shape"
    text: str = ""

    @property
    def diffusion(self) -> float:
        """The diffusion coefficient D = σ²/2."""
        return self.sigma**2 / 2

    @property
    def reaches_everywhere(self) -> bool:
        """Whether the noise is sure to carry some mass to every place in the box."""
        return self.sigma > 0 and self.shape is None

    @property
    def inner_power(self) -> int:
        """The p with which the diffusive flux is −D g²⁻ᵖ ∇(gᵖρ), or −Dg² ∇ρ − ½p ρ ∇(Dg²)."""
        return 2 if self.calculus == "ito" else 1

    def local_diffusion(self, x: Coordinates, state: Values = TYPICAL) -> Array | float:
        """The diffusion coefficient D g² at the points `x`."""
        if self.shape is None:
            return self.diffusion
        return self.diffusion * self.shape.value(x, state) ** 2

    def ito_drift(self, x: Coordinates, state: Values) -> list[Array]:
        """The drift D g ∇g, which an Itô scheme must add to follow Stratonovich noise.

        It has one array for each axis. If there is nothing to add, the list is empty.
        """
        if self.shape is None or self.calculus == "ito":
            return []
        g, slopes = self.shape.value(x, state), self.shape.gradient(x, state)
        # Where g vanishes like a square root its slope is infinite, on a set of measure zero.
        return [self.diffusion * g * np.where(g == 0, 0.0, slope) for slope in slopes]

    def faults(self, box: Box, x: Coordinates) -> Problems:
        """The problems of a shape that is undefined at or between the points `x`, or jumps."""
        if self.shape is None:
            return
        # Particles reach the walls themselves, and fluxes sit between the points.
        sides = zip(box.bounds, x, strict=True)
        between = np.ix_(*(np.linspace(a, b, axis.size + 1) for (a, b), axis in sides))
        for points in () if self.shape.variables else (between, x):
            if place := first_undefined(self.shape.value(points), points):
                hint = self.shape.overflow_hint(points) or " max(0, …) under a root may help."
                yield self.shape_key, f"is undefined at {place}.{hint}"
                return
        if self.shape.jumps_at_seam(box) or self.shape.jumps(box):
            yield (
                self.shape_key,
                "jumps inside the box, or between opposite faces of a periodic one, which no "
                "solver here supports. Make it continuous.",
            )
