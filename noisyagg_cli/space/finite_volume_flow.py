"""∂ₜρ = ∇·(ρ ∇V) + D Δρ, with V = Θ∗ρ + F, by finite volumes with Scharfetter–Gummel fluxes.

Across a face where the potential rises by δ the flux is (a ρ_left − b ρ_right)/h, with
a = δ/(e^(δ/D) − 1) and b = a + δ. Both rates are positive, the flux vanishes exactly on
ρ ∝ e^(−V/D), and as D → 0 it becomes the upwind flux. A free box is closed like a walled one.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from noisyagg_cli.arrays import Array, along
from noisyagg_cli.space import fourier
from noisyagg_cli.space.flow import Flow
from noisyagg_cli.space.gridded import ROUND_OFF, GriddedModel
from noisyagg_cli.space.initial import InitialDensity
from noisyagg_cli.space.resolution import ROUGHNESS

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# The share of a step's tolerance by which the density may go below zero.
_UNDERSHOOT = 0.01


class FiniteVolumeFlow(Flow):
    """A state is in the basis of the discrete Laplacian, or without diffusion the density."""

    name = "finite-volume"
    gauge = ROUGHNESS

    def __init__(self, gridded: GriddedModel) -> None:
        super().__init__(gridded)
        grid = gridded.grid
        # The last admitted state, with its energy.
        self._admitted: tuple[Array, float] | None = None
        self._axes = range(-grid.dimension, 0)
        fixed = gridded.external_values + gridded.model.noise.effective_potential(grid.coordinates)
        self._fixed_rises = [self._rise(fixed, axis) for axis in self._axes]
        self._diffusion = [
            gridded.model.noise.local_diffusion(self._faces(axis)) for axis in self._axes
        ]
        if gridded.model.external.jumps_at_seam(grid):
            # The force is ∇F, so the step of F at the seam must not push back.
            for axis in range(grid.dimension):
                step = np.diff(
                    gridded.model.external.on_faces(grid, axis, grid.coordinates), axis=axis
                )
                np.moveaxis(self._fixed_rises[axis], axis, 0)[-1] += step.squeeze(axis)
        self._uniform_diffusion = min(float(np.min(d)) for d in self._diffusion)

    @cached_property
    def linear(self) -> Array:
        if not self._uniform_diffusion:
            return np.zeros((1,) * self.grid.dimension)
        if self.grid.periodic:
            k = fourier.wavenumbers(self.grid)
        else:
            sides = zip(self.grid.shape, self.grid.lengths, strict=True)
            k = np.ix_(*(np.pi * np.arange(n) / length for n, length in sides))
        parts = (
            (2 / h * np.sin(q * h / 2)) ** 2 for q, h in zip(k, self.grid.spacing, strict=True)
        )
        return -self._uniform_diffusion * np.asarray(sum(parts))

    def encode(self, density: Array) -> Array:
        if not self._uniform_diffusion:
            return density.copy()
        if self.grid.periodic:
            return fourier.forward(density, self.grid.shape)
        from scipy.fft import dctn

        return dctn(density, axes=self._axes, workers=fourier.workers(density))

    def decode(self, state: Array) -> Array:
        if not self._uniform_diffusion:
            return state.copy()
        if self.grid.periodic:
            return fourier.inverse(state.copy(), self.grid.shape)
        from scipy.fft import idctn

        return idctn(state, axes=self._axes, workers=fourier.workers(state))

    def start(self, initial: InitialDensity) -> Array:
        return self.encode(initial.density(self.grid))

    def density(self, state: Array) -> Array:
        # No negative state is admitted, so this cuts only the round-off of the transform.
        return np.maximum(self.decode(state), 0)

    def norm(self, state: Array) -> float:
        return float(np.abs(self.decode(state)).max())

    @property
    def uniform_norm(self) -> float:
        return 1 / self.grid.volume

    def admit(self, old: Array, new: Array, time: float, tolerance: float) -> Array | None:
        """Refuses a step that goes below zero or raises the energy."""
        density = self.decode(new)
        if density.min() < -max(_UNDERSHOOT * tolerance, 1e-14) * density.max():
            return None
        # What is left below zero is far inside the tolerance. Cut it, at the same total mass.
        density = np.maximum(density, 0)
        new = self.encode(density / self.grid.integrate(density))
        return None if self.gridded.model.has_energy and self._energy_rises(old, new) else new

    def _energy_rises(self, old: Array, new: Array) -> bool:
        gridded = self.gridded
        if self._admitted is None or self._admitted[0] is not old:
            self._admitted = (old, gridded.energy(self.decode(old)).total)
        energy = gridded.energy(self.decode(new))
        scale = sum(map(abs, energy)) + gridded.diffusion + gridded.convolution.scale
        if energy.total > self._admitted[1] + ROUND_OFF * scale:
            return True
        self._admitted = (new, energy.total)
        return False

    def nonlinear(self, state: Array) -> Array:
        return self.encode(self.rate(self.decode(state))) - self.linear * state

    def rate(self, density: Array) -> Array:
        total = np.zeros_like(density)
        for axis, (_, a, b) in zip(self._axes, self._face_rates(density), strict=True):
            left, right = self._sides(density, axis)
            self._deliver(total, a * left - b * right, axis)
        return total

    def linearise(self, density: Array, carried: Array | None = None) -> Callable[[Array], Array]:
        """The derivative of `rate`, for one change of ρ or a batch.

        `carried` stands in for the density that the changed potential pushes.
        """
        rates = self._face_rates(density)
        responses = []
        for axis, (rise, a, _) in zip(self._axes, rates, strict=True):
            left, right = self._sides(density if carried is None else carried, axis)
            slope = _rate_slope(rise, a, self._diffusion[axis])
            responses.append(slope * left - (slope + 1) * right)

        def apply(change: Array) -> Array:
            induced = self.gridded.convolution(change)
            total = np.zeros_like(change)
            for axis, (_, a, b), response in zip(self._axes, rates, responses, strict=True):
                left, right = self._sides(change, axis)
                flux = a * left - b * right + response * self._rise(induced, axis)
                self._deliver(total, flux, axis)
            return total

        return apply

    def local_matrix(self, density: Array) -> "csc_array":
        """The sparse matrix of drift and diffusion in the frozen potential of `density`."""
        from scipy.sparse import coo_array

        cells = np.arange(self.grid.size).reshape(self.grid.shape)
        rows, columns, entries = [], [], []
        for axis, (_, a, b) in zip(self._axes, self._face_rates(density), strict=True):
            left, right = (side.ravel() for side in self._sides(cells, axis))
            a, b = (rate.ravel() / self.grid.spacing[axis] ** 2 for rate in (a, b))
            rows += [left, right, right, left]
            columns += [left, left, right, right]
            entries += [-a, a, -b, b]
        places = (np.concatenate(rows), np.concatenate(columns))
        return coo_array((np.concatenate(entries), places), (self.grid.size,) * 2).tocsc()

    def dissipation(self, density: Array) -> float:
        """−dE/dt of the scheme: the fluxes times the drops of V + D ln ρ."""
        floor = 1e-16 * density.max()
        entropic = self.gridded.diffusion * np.log(np.maximum(density, floor))
        total = 0.0
        for axis, (rise, a, b) in zip(self._axes, self._face_rates(density), strict=True):
            left, right = self._sides(density, axis)
            power = (b * right - a * left) * (rise + self._rise(entropic, axis))
            total += self.grid.integrate(np.maximum(power, 0)) / self.grid.spacing[axis] ** 2
        return float(total)

    def _face_rates(self, density: Array) -> list[tuple[Array, Array, Array]]:
        """δ, a and b on the faces across each axis."""
        interaction = self.gridded.convolution(density)
        rates = []
        for axis in self._axes:
            rise = self._rise(interaction, axis) + self._fixed_rises[axis]
            size = np.abs(rise) + 1e-150
            with np.errstate(over="ignore", divide="ignore"):
                uphill = size / np.expm1(size / self._diffusion[axis])
            rates.append((rise, uphill + np.maximum(-rise, 0), uphill + np.maximum(rise, 0)))
        return rates

    def _faces(self, axis: int) -> list[Array]:
        x = list(self.grid.coordinates)
        x[axis] = self._sides(x[axis], axis)[0] + self.grid.spacing[axis] / 2
        return x

    def _sides(self, values: Array, axis: int) -> tuple[Array, Array]:
        if self.grid.periodic:
            return values, np.roll(values, -1, axis)
        return along(values, axis, slice(None, -1)), along(values, axis, slice(1, None))

    def _rise(self, values: Array, axis: int) -> Array:
        left, right = self._sides(values, axis)
        return right - left

    def _deliver(self, total: Array, flux: Array, axis: int) -> None:
        flux *= self.grid.spacing[axis] ** -2
        if self.grid.periodic:
            total += np.roll(flux, 1, axis) - flux
        else:
            left, right = self._sides(total, axis)
            left -= flux
            right += flux


def _rate_slope(rise: Array, a: Array, diffusion: Array | float) -> Array:
    """da/dδ, from its series where the closed form cancels."""
    with np.errstate(all="ignore"):
        z = rise / diffusion
        closed = a / rise * (1 - (a + rise) / diffusion)
        slope = np.where(np.abs(z) < 1e-3, z / 6 - 0.5, closed)
    return np.where(np.abs(z) < 700, slope, -1.0 * (rise < 0))
