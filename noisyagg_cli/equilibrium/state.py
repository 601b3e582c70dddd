"""A candidate equilibrium, held as u = ln ρ so that tails never underflow."""

import itertools
from functools import cached_property

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.space import fourier
from noisyagg_cli.space.gridded import ROUND_OFF, GriddedModel
from noisyagg_cli.space.resolution import ROUGHNESS, SPECTRAL_TAIL, state_warnings


class State:
    """ρ = eᵘ, scaled to mass 1. It is an equilibrium if Θ∗ρ + F + D u = λ everywhere."""

    def __init__(self, gridded: GriddedModel, log_density: Array) -> None:
        self.gridded = gridded
        self.grid = gridded.grid
        shifted = log_density - log_density.max()
        weights = np.exp(shifted)
        mass = self.grid.integrate(weights)
        self.log_density = shifted - np.log(mass)
        self.density = weights / mass

    @classmethod
    def from_density(cls, gridded: GriddedModel, density: Array) -> "State":
        return cls(gridded, np.log(np.maximum(density, 1e-14 * density.max())))

    @cached_property
    def root(self) -> Array:
        return np.exp(self.log_density / 2)

    @cached_property
    def potential(self) -> Array:
        return self.gridded.potential(self.density)

    @cached_property
    def multiplier(self) -> float:
        chemical = self.potential + self.gridded.diffusion * self.log_density
        return self.grid.integrate(self.density * chemical)

    @cached_property
    def defect(self) -> Array:
        """u + (V − λ)/D: by how much ln ρ misses the Gibbs state of its own potential."""
        return self.log_density + (self.potential - self.multiplier) / self.gridded.diffusion

    @property
    def residual(self) -> float:
        return self.gridded.diffusion * float(np.abs(self.defect).max())

    @cached_property
    def energy(self) -> float:
        interaction = (self.potential - self.gridded.external_values) / 2
        return self.multiplier - self.grid.integrate(self.density * interaction)

    @cached_property
    def round_off(self) -> float:
        """The uncertainty of a potential or an energy."""
        return ROUND_OFF * (float(np.abs(self.potential).max()) + self.gridded.diffusion)

    def converged(self, tolerance: float) -> bool:
        if self.grid.boundary == "free":
            # The edge of the box breaks translation symmetry by about the density there.
            tolerance += min(10 * self.density[self.grid.edge].max() / self.density.max(), 1e-6)
        return self.residual <= max(tolerance * self.gridded.diffusion, 10 * self.round_off)

    def warnings(self) -> list[str]:
        """Why the grid cannot be trusted to hold this state, if it cannot."""
        smooth = self.grid.boundary != "no-flux" and self.gridded.model.is_smooth
        return state_warnings(self.density, self.grid, SPECTRAL_TAIL if smooth else ROUGHNESS)

    def moved(self, change: Array) -> "State":
        return State(self.gridded, self.log_density + change)

    def translated(self, shift: Array) -> "State":
        """On a homogeneous model: the Gibbs state of the shifted potential."""
        potential = fourier.translate(self.potential, self.grid, shift)
        return State(self.gridded, -potential / self.gridded.diffusion)

    @cached_property
    def symmetries(self) -> Array:
        """Orthonormal rows δρ/√ρ, one for each translation or rotation that costs no energy."""
        return symmetry_directions(self.gridded, self.density, self.root)


def symmetry_directions(gridded: GriddedModel, density: Array, root: Array) -> Array:
    grid = gridded.grid
    rows: list[Array] = []
    if grid.boundary == "no-flux" or not gridded.model.has_energy:
        return np.empty((0, grid.size))
    # Each generator is a velocity field, given by its components along some axes.
    generators: list[dict[int, Array | float]] = [{axis: 1.0} for axis in range(grid.dimension)]
    if grid.boundary == "free":
        x = [part / grid.diameter for part in grid.coordinates]
        pairs = itertools.combinations(range(grid.dimension), 2)
        generators += [{i: -x[j], j: x[i]} for i, j in pairs]
    slopes = gridded.potential_gradient(density)
    steepest = max(np.linalg.norm(root * slope) for slope in slopes)
    flat = 1e-7 * gridded.diffusion / grid.diameter * np.linalg.norm(root)
    for velocity in generators:
        if not gridded.model.is_invariant(velocity, grid.coordinates):
            continue
        row = (root * sum(v * slopes[axis] for axis, v in velocity.items())).ravel()
        row = row - sum((row @ other) * other for other in rows)
        # A state that has the symmetry itself does not move.
        if (norm := np.linalg.norm(row)) > max(1e-5 * steepest, flat):
            rows.append(row / norm)
    return np.reshape(rows, (len(rows), grid.size))
