"""The dispersion relation of the uniform state ρ̄: mode k grows at −|k|² (D + mρ̄ (Θ̂(k) + U″)).

The linearised PDE of a homogeneous periodic model is diagonal in Fourier space. With several
species each mode has a matrix, whose eigenvalues are its rates. Without an energy, that matrix is
the transform of the Jacobian's response to a point mass, and the rates may be complex. The rates
are exact for the modes that the grid holds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.bases import fourier
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.invariance import free_axes
from noisyagg_cli.discretisation.spectral import SpectralSystem
from noisyagg_cli.discretisation.system import System

# A dispersion relation holds this many wavenumbers, or more if those grow. It bounds the file.
_MAX_WAVENUMBERS = 256
# Continuation keeps the curvatures of many points, and only the lowest can change their sign.
_MAX_CURVATURES = 2048


def is_homogeneous(gridded: GriddedModel) -> bool:
    """Whether the uniform density is steady, and has plane waves for its modes."""
    if gridded.model.has_energy or not gridded.grid.periodic:
        return gridded.homogeneous
    return len(free_axes(gridded)) == gridded.grid.dimension


def is_uniform(gridded: GriddedModel, density: Array) -> bool:
    """Whether a density is flat, and its model is homogeneous."""
    axes = gridded.grid.space_axes
    flat = (np.ptp(density, axis=axes) < 1e-9 * density.max(axes)).all()
    return bool(flat) and is_homogeneous(gridded)


def eigenvalues_by_mode(matrices: Array, added: Array | float = 0.0) -> Array:
    """The eigenvalues (mode, number) of Hermitian matrices (s, q, modes…), each plus `added`."""
    stacked = np.moveaxis(matrices.reshape(*matrices.shape[:2], -1), -1, 0)
    return np.linalg.eigvalsh(stacked + added)


def _uniform_coupling(gridded: GriddedModel) -> Array:
    """√(mₛρ̄ₛ) (Θ̂ₛq(k) + U″ₛq) √(m_qρ̄_q) for constant mobilities, as an array (s, q, modes…)."""
    symbol = gridded.convolution.symbol
    if gridded.has_pressure:
        local = gridded.potential.pressure_matrix(gridded.uniform_density)
        symbol = symbol + local.mean(axis=gridded.grid.space_axes, keepdims=True)
    mobile = gridded.constant_mobility * gridded.mass
    return symbol * (np.sqrt(mobile[:, None] * mobile) / gridded.grid.volume)


def uniform_stiffness(gridded: GriddedModel) -> Array:
    """K in the Hessian 1 + K of the uniform state, as an array (s, q, modes…)."""
    return _uniform_coupling(gridded) / np.sqrt(gridded.diffusion[:, None] * gridded.diffusion)


def uniform_curvatures(gridded: GriddedModel) -> Array:
    """The lowest eigenvalues of the uniform state's Hessian, one for each cosine and sine."""
    stiffness = uniform_stiffness(gridded)
    mirrored = stiffness[..., 1 : (gridded.grid.shape[-1] + 1) // 2]
    values = np.concatenate([eigenvalues_by_mode(stiffness)[1:], eigenvalues_by_mode(mirrored)])
    return np.sort(1 + values.ravel())[:_MAX_CURVATURES].copy()


@dataclass(frozen=True)
class PlaneWaveSpectrum:
    """The spectrum of the uniform state, whose modes are plane waves.

    `rates` is an array (modes…, number), and `shares` (modes…, species, number) holds each species'
    part of δρ/√ρ̄. A wave gives two conjugate eigenvalues, of its cosine and its sine. Of the modes
    with k = 0, as many as there are `conserved` quantities are left out.
    """

    grid: Grid
    rates: Array
    shares: Array
    conserved: int

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        """The eigenvalues by descending real part, and a row (mode…, number, is sine) for each."""
        shape, rates = self.grid.shape, self.rates
        modes = np.indices(rates.shape[:-1])
        mirrors = -modes % np.reshape(shape, (-1, *[1] * len(shape)))
        index, mirror = (np.ravel_multi_index(tuple(k), shape) for k in (modes, mirrors))
        # Where the spectrum holds both k and −k, the first stands for both.
        paired = (mirrors[-1] >= rates.shape[-2]) | (index < mirror)
        phases = np.stack([paired | (index == mirror), paired], axis=-1)
        listed = np.repeat(phases[..., None, :], rates.shape[-1], axis=-2)
        # At k = 0 there is no sine, but one of two conjugate rates takes its place.
        origin = (0,) * len(shape)
        conjugate = rates[origin].imag < -1e-9 * np.abs(rates[origin])
        listed[origin] = np.stack([~conjugate, conjugate], axis=-1)
        listed[origin][np.argsort(np.abs(rates[origin]))[: self.conserved]] = False
        labels = np.argwhere(listed)
        values = rates[tuple(labels[:, :-1].T)]
        if np.iscomplexobj(values):
            values = values.real + 1j * np.abs(values.imag) * (1 - 2 * labels[:, -1])
        order = np.argsort(-values.real, kind="stable")
        return values[order], labels[order]

    @property
    def eigenvalues(self) -> Array:
        """All eigenvalues by descending real part. The other methods take an index into these."""
        return self._sorted[0]

    def is_sine(self, index: int) -> bool:
        return bool(self._sorted[1][index, -1])

    def wave(self, index: int) -> tuple[Array, Array]:
        """The wave vector and the complex values of the mode of an eigenvalue."""
        *mode, number, _ = self._sorted[1][index]
        return plane_wave(self.grid, mode, self.shares[*mode, :, number])

    def rows(self, count: int) -> Array:
        """The first `count` modes, as real flat rows of δρ/√ρ̄."""
        indices = range(min(count, len(self.eigenvalues)))
        return np.array(
            [(np.imag if self.is_sine(i) else np.real)(self.wave(i)[1]).ravel() for i in indices]
        )


def plane_wave(grid: Grid, mode: Sequence[int], shares: Array) -> tuple[Array, Array]:
    """The wave vector k of a Fourier `mode`, and e^(ik·x) times each species' share.

    The species with the largest share has a crest of height 1 in the middle of the box.
    """
    k = np.array([axis.ravel()[m] for axis, m in zip(fourier.wavenumbers(grid), mode, strict=True)])
    phase = sum(q * (x - at) for q, x, at in zip(k, grid.coordinates, grid.middle, strict=True))
    shares = shares / shares[np.abs(shares).argmax()]
    return k, shares.reshape(-1, *[1] * grid.dimension) * np.exp(1j * phase)


def waves_of_system(system: System) -> PlaneWaveSpectrum:
    """The spectrum of the uniform state of any homogeneous system, from its Jacobian."""
    gridded, grid, count = system.gridded, system.grid, len(system.gridded.mass)
    impulses = np.zeros((count, *gridded.shape))
    impulses.reshape(count, count, -1)[..., 0] = np.diag(gridded.mass.ravel() ** 0.5)
    responses = system.jacobian(np.array(gridded.uniform_density))(impulses) / gridded.mass**0.5
    matrices = np.moveaxis(fourier.forward(responses, grid.shape), (1, 0), (-2, -1))
    return PlaneWaveSpectrum(grid, *np.linalg.eig(matrices), len(system.conserved))


def uniform_waves(gridded: GriddedModel) -> PlaneWaveSpectrum:
    """The spectrum of a homogeneous model's uniform state, which is real if it has an energy."""
    if not gridded.model.has_energy:
        return waves_of_system(SpectralSystem(gridded))
    matrices = np.moveaxis(_uniform_coupling(gridded), (0, 1), (-2, -1))
    curvatures, shares = np.linalg.eigh(matrices + np.diag(gridded.diffusion.ravel()))
    rates = fourier.laplacian_symbol(gridded.grid)[..., None] * curvatures
    shares = shares * np.sqrt(gridded.constant_mobility).reshape(-1, 1)
    return PlaneWaveSpectrum(gridded.grid, rates, shares, len(gridded.mass))


def dispersion_relation(gridded: GriddedModel) -> tuple[Array, Array]:
    """The wavenumbers |k| > 0 in ascending order, and the fastest growth rate at each."""
    squares = -fourier.laplacian_symbol(gridded.grid).ravel()[1:]
    rates = uniform_waves(gridded).rates.real.max(axis=-1).ravel()[1:]
    multiples, index = np.unique(np.round(squares / squares.min(), 9), return_inverse=True)
    fastest = np.full(len(multiples), -np.inf)
    np.maximum.at(fastest, index, rates)
    count = max(_MAX_WAVENUMBERS, int(np.flatnonzero(fastest > 0).max(initial=0)) + 16)
    return np.sqrt(multiples * squares.min())[:count], fastest[:count]


def critical_sigma(gridded: GriddedModel) -> float | None:
    """The noise σ below which the uniform state is unstable.

    It is None if the species differ in their noise, or if there is no energy.
    """
    if np.ptp(gridded.diffusion) or not gridded.model.has_energy:
        return None
    coupling = eigenvalues_by_mode(_uniform_coupling(gridded))[1:]
    attraction = max(-float(coupling.min()), 0.0)
    return 0.0 if attraction < 1e-13 * np.abs(coupling).max() else (2 * attraction) ** 0.5
