"""The rightmost mass-free solutions of A ψ = λ ψ, where A is the linearised PDE.

Small grids take the dense matrix and the QR algorithm, and large ones Davidson's method.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.equilibrium import davidson
from noisyagg_cli.equilibrium.dispersion import is_uniform, uniform_eigenpairs
from noisyagg_cli.equilibrium.hessian import mass_directions
from noisyagg_cli.equilibrium.linearisation import Linearisation, linearise
from noisyagg_cli.model.model import Model, Species
from noisyagg_cli.model.noise import Noise
from noisyagg_cli.space.finite_volume_flow import FiniteVolumeFlow
from noisyagg_cli.space.gridded import GriddedModel

# The most points, in each dimension, for which the dense matrix is the faster way.
_DENSE_SIZE = {1: 2048, 2: 600, 3: 600}
# Vectors beyond those wanted, which keep a multiple eigenvalue at the end from being split.
_SPARE = 4

Eigenpairs = tuple[Array, Array, bool]
Inverse = Callable[[Array, float], Array]


def is_dense(shape: tuple[int, ...], count: int) -> bool:
    """The shape is that of a density, with its axis of species."""
    return int(np.prod(shape)) <= max(_DENSE_SIZE[len(shape) - 1], 6 * (count + _SPARE))


def leading_eigenpairs(
    linear: Linearisation, count: int, observe: Callable[[], None]
) -> Eigenpairs:
    """At least `count` eigenvalues, their unit vectors as rows, and whether they converged."""
    grid = linear.gridded.grid
    if linear.exact and is_uniform(linear.gridded, linear.density):
        values, rows = uniform_eigenpairs(linear.gridded, count)
        values, converged = values[: len(rows)], True
    elif is_dense(linear.density.shape, count):
        # On a free box, many modes will be left out for reaching its edge.
        values, rows, converged = _dense(linear, count + (200 if grid.boundary == "free" else 8))
    else:
        values, rows, converged = _matrix_free(linear, count, observe)
        values, rows = values[:count], rows[:count]
    return values.astype(complex), rows / np.linalg.norm(rows, axis=1, keepdims=True), converged


def _dense(linear: Linearisation, count: int) -> Eigenpairs:
    from scipy.linalg import block_diag

    blocks, size = [], linear.gridded.grid.size
    for weight in linear.weight:
        # A reflection that takes the direction of mass to the first axis leaves a mass-free basis.
        mirror = weight.ravel() / np.linalg.norm(weight) + np.eye(1, size)[0]
        blocks.append((np.eye(size) - np.outer(mirror, mirror) / mirror[0])[1:])
    basis = block_diag(*blocks)
    images = linear.apply(basis.reshape(-1, *linear.density.shape)).reshape(basis.shape)
    values, vectors = davidson.sorted_eigenpairs(basis @ images.T)
    return values[:count], davidson.real_rows(values, vectors)[:count] @ basis, True


class _Operator:
    """A on flat rows, kept free of mass, and an approximate inverse."""

    def __init__(self, linear: Linearisation, observe: Callable[[], None]) -> None:
        self.linear, self._observe, grid = linear, observe, linear.gridded.grid
        self.mass = mass_directions(linear.weight)
        self.slowest = linear.gridded.diffusion.min() / grid.diameter**2
        uniform_diffusion = not linear.gridded.has_pressure
        sparse = grid.dimension == 1 or (
            grid.dimension == 2 and not (linear.spectral and uniform_diffusion)
        )
        self.inverse = (
            _sparse_inverse(linear, 10 * self.slowest) if sparse else _fourier_inverse(linear)
        )

    def mass_free(self, rows: Array) -> Array:
        rows = rows.reshape(len(rows), -1)
        return rows - (rows @ self.mass.T) @ self.mass

    def apply(self, rows: Array) -> Array:
        self._observe()
        shape = (1, *self.linear.density.shape)
        return self.mass_free(np.array([self.linear.apply(row.reshape(shape)) for row in rows]))

    def precondition(self, rows: Array, values: Array) -> Array:
        shift = max(float(np.abs(values).max()), self.slowest)
        return self.mass_free(self.inverse(rows.reshape(-1, *self.linear.density.shape), shift))


def followed_eigenvalues(linear: Linearisation, start: Array, observe: Callable[[], None]) -> Array:
    """Those of the modes that are nearest to `start`, descending."""
    operator = _Operator(linear, observe)
    return davidson.follow(operator.apply, operator.precondition, operator.mass_free(start))


def _matrix_free(linear: Linearisation, count: int, observe: Callable[[], None]) -> Eigenpairs:
    operator, shape = _Operator(linear, observe), linear.density.shape
    start = _from_coarser_grid(linear, count, observe)
    if start is None:
        # Smooth fields everywhere, and those that the interaction acts on.
        noise = np.random.default_rng(0).standard_normal((count + _SPARE, *shape))
        acted_on = linear.weight * linear.gridded.convolution(linear.weight * noise)
        smooth = operator.inverse(noise, 10 * operator.slowest)
        parts = (part.reshape(len(noise), -1) for part in (smooth, acted_on))
        start = np.asarray(sum(part / (np.linalg.norm(part) + 1e-300) for part in parts))
    start, weight = operator.mass_free(start), operator.mass.sum(axis=0)
    return davidson.rightmost(operator.apply, operator.precondition, start, count, weight)


def _from_coarser_grid(
    linear: Linearisation, count: int, observe: Callable[[], None]
) -> Array | None:
    """The modes on half as many points per axis, if those resolve the state, interpolated."""
    from scipy.fft import irfft, rfft

    grid = linear.gridded.grid
    half = (len(linear.density), *(n // 2 for n in grid.shape))
    if not linear.spectral or any(n % 2 for n in grid.shape) or is_dense(half, count):
        return None
    if linear.gridded.model.frozen:  # their starts may need every point
        return None
    gridded = replace(linear.gridded, grid=grid.with_shape(half[1:]))
    coarse = linearise(gridded, linear.density[:, *[slice(None, None, 2)] * grid.dimension])
    if not coarse.spectral:
        return None
    rows = _matrix_free(coarse, count, observe)[1].reshape(-1, *half)
    for axis, n in enumerate(grid.shape, start=2):
        rows = irfft(rfft(rows, axis=axis), n, axis)
    return rows


def _local_matrix(linear: Linearisation) -> Array:
    """Drift and diffusion in the frozen potential, by finite volumes, acting on ψ."""
    from scipy.sparse import diags_array

    weight = linear.weight.ravel()
    matrix = FiniteVolumeFlow(linear.gridded).local_matrix(linear.density)
    return diags_array(1 / weight) @ matrix @ diags_array(weight)


def _sparse_inverse(linear: Linearisation, shift: float) -> Inverse:
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import splu

    matrix = (shift * eye_array(linear.density.size) - _local_matrix(linear)).tocsc()
    factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    return lambda rows, _: factors.solve(rows.reshape(len(rows), -1).T).T


def _fourier_inverse(linear: Linearisation) -> Inverse:
    """(shift − DΔ)⁻¹, damped where the Schrödinger potential is high."""
    gridded = linear.gridded
    well = np.maximum(-_local_matrix(linear).sum(axis=1), 0).reshape(gridded.shape)
    grid, state = gridded.grid, gridded.cell_variables.of(linear.density, 0.0)
    means = gridded.local_diffusion(grid.coordinates, state).mean(axis=grid.space_axes)
    species = tuple(Species("", 1.0, Noise((2 * mean) ** 0.5)) for mean in means)
    heat = FiniteVolumeFlow(GriddedModel(Model(grid, species), grid))

    def inverse(rows: Array, shift: float) -> Array:
        damping, symbol = (1 + well / (10 * shift)) ** -0.5, 1 / (shift - heat.linear)
        return np.array([damping * heat.decode(symbol * heat.encode(damping * r)) for r in rows])

    return inverse
