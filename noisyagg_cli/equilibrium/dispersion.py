"""The uniform state ρ̄ of a periodic model: mode k grows at −|k|² (D + ρ̄ (Θ̂(k) + U″)).

With several species that is a matrix, whose eigenvalues are the rates.
"""

from dataclasses import dataclass

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.space import fourier
from noisyagg_cli.space.gridded import GriddedModel

_MAX_MODES = 256
_MAX_CURVATURES = 2048


@dataclass(frozen=True)
class Dispersion:
    """The fastest growth at each |k| > 0; below `critical_sigma` some mode grows.

    There is no critical σ if the species differ in their noise.
    """

    wavenumbers: Array
    growth_rates: Array
    critical_sigma: float | None


def eigenvalues_by_mode(matrices: Array, added: Array | float = 0.0) -> Array:
    """Of Hermitian matrices (s, q, modes…) plus one more: an array (mode, eigenvalue)."""
    stacked = np.moveaxis(matrices.reshape(*matrices.shape[:2], -1), -1, 0)
    return np.linalg.eigvalsh(stacked + added)


def uniform_coupling(gridded: GriddedModel) -> Array:
    """√ρ̄ₛ (Θ̂ₛq(k) + U″ₛq) √ρ̄_q, as an array (s, q, modes…)."""
    symbol = gridded.convolution.symbol
    if gridded.has_pressure:
        local = gridded.pressure_matrix(gridded.uniform_density)
        symbol = symbol + local.mean(axis=gridded.grid.space_axes, keepdims=True)
    return symbol * (np.sqrt(gridded.mass[:, None] * gridded.mass) / gridded.grid.volume)


def uniform_stiffness(gridded: GriddedModel) -> Array:
    """The Hessian's K for each mode."""
    return uniform_coupling(gridded) / np.sqrt(gridded.diffusion[:, None] * gridded.diffusion)


def uniform_curvatures(gridded: GriddedModel) -> Array:
    """The eigenvalues of 1 + K, ascending, once for the cosine and once for the sine of a k ≠ 0."""
    stiffness = uniform_stiffness(gridded)
    mirrored = stiffness[..., 1 : (gridded.grid.shape[-1] + 1) // 2]
    values = np.concatenate([eigenvalues_by_mode(stiffness)[1:], eigenvalues_by_mode(mirrored)])
    return np.sort(1 + values.ravel())[:_MAX_CURVATURES].copy()


def dispersion_relation(gridded: GriddedModel) -> Dispersion:
    squares = -fourier.laplacian_symbol(gridded.grid).ravel()[1:]
    matrices, diffusion = uniform_coupling(gridded), gridded.diffusion.ravel()
    coupling = eigenvalues_by_mode(matrices)[1:]
    rates = -squares * eigenvalues_by_mode(matrices, np.diag(diffusion))[1:, 0]
    units, index = np.unique(np.round(squares / squares.min(), 9), return_inverse=True)
    fastest = np.full(len(units), -np.inf)
    np.maximum.at(fastest, index, rates)
    shown = max(_MAX_MODES, int(np.flatnonzero(fastest > 0).max(initial=0)) + 16)
    attraction = max(-float(coupling.min()), 0.0)
    if attraction < 1e-13 * np.abs(coupling).max():
        attraction = 0.0
    critical = None if np.ptp(diffusion) else (2 * attraction) ** 0.5
    return Dispersion(np.sqrt(units * squares.min())[:shown], fastest[:shown], critical)


def is_uniform(gridded: GriddedModel, density: Array) -> bool:
    """Whether this is the uniform equilibrium, whose modes are plane waves."""
    axes = gridded.grid.space_axes
    return (
        bool((np.ptp(density, axis=axes) < 1e-9 * density.max(axes)).all()) and gridded.homogeneous
    )


def uniform_eigenpairs(gridded: GriddedModel, count: int) -> tuple[Array, Array]:
    """Every rate, descending, and the first `count` modes as flat rows of δρ/√ρ̄."""
    grid = gridded.grid
    matrices = np.moveaxis(uniform_coupling(gridded), (0, 1), (-2, -1))
    curvatures, shares = np.linalg.eigh(matrices + np.diag(gridded.diffusion.ravel()))
    rates = fourier.laplacian_symbol(grid)[..., None] * curvatures
    # A wave has a cosine and a sine. Where the spectrum holds both k and −k, each stands for one.
    numbers = np.indices(rates.shape[:-1])
    mirrors = -numbers % np.reshape(grid.shape, (-1, *[1] * grid.dimension))
    own, mirror = (np.ravel_multi_index(tuple(each), grid.shape) for each in (numbers, mirrors))
    twice = mirrors[-1] >= rates.shape[-2]
    phases = np.stack([(twice | (own <= mirror)) & (own > 0), twice | (own > mirror)], axis=-1)
    found = np.argwhere(np.broadcast_to(phases[..., None, :], (*rates.shape, 2)))
    values = rates[tuple(found[:, :-1].T)]
    order = np.argsort(-values, kind="stable")
    vectors = np.stack(np.broadcast_arrays(*fourier.wavenumbers(grid)), axis=-1)
    offsets = [x - low for x, low in zip(grid.coordinates, grid.lower, strict=True)]
    rows = []
    for *mode, number, sine in found[order[:count]]:
        wave = np.exp(1j * sum(k * x for k, x in zip(vectors[*mode], offsets, strict=True)))
        wave = shares[*mode, :, number].reshape(gridded.mass.shape) * wave
        rows.append((wave.imag if sine else wave.real).ravel())
    return values[order], np.array(rows)
