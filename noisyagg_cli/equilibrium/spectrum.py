"""The leading mass-free eigenvalues and modes of the linearised PDE."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.equilibrium.eigenpairs import is_dense, leading_eigenpairs
from noisyagg_cli.equilibrium.linearisation import Linearisation, gibbs_root
from noisyagg_cli.equilibrium.state import symmetry_directions
from noisyagg_cli.space.resolution import roughness

_EDGE_SHARE = 1e-4


@dataclass(frozen=True)
class Spectrum:
    """Modes are changes of density with unit L² norm; `edge_modes` counts those left out.

    `blurred_modes` have right eigenvalues, but shapes that are lost in round-off. `scale` is the
    size of the first few eigenvalues, and those within `margin` of 0 are neutral.
    """

    eigenvalues: Array
    modes: Array
    is_symmetry: Array
    verdict: str
    leading: float | None
    converged: bool
    edge_modes: int
    blurred_modes: int
    scale: float
    margin: float


def leading_spectrum(
    linear: Linearisation, count: int, observe: Callable[[], None] = lambda: None
) -> Spectrum:
    gridded, grid = linear.gridded, linear.gridded.grid
    values, vectors, converged = leading_eigenpairs(linear, max(count, 6), observe)
    scale = float(np.abs(values[:6]).max())
    # Round-off can split a double real eigenvalue into a complex pair.
    values = np.where(np.abs(values.imag) < 1e-6 * (np.abs(values) + scale), values.real, values)
    root = gibbs_root(gridded, linear.density)
    symmetries = symmetry_directions(gridded, linear.density, root**2 / linear.weight)
    is_symmetry = _separate_symmetries(values, vectors, symmetries, 1e-6 * scale)

    kept = np.ones(len(values), dtype=bool)
    if grid.boundary == "free":
        # These sample the continuous spectrum of ℝᵈ, and move when the box does.
        # They are judged in δρ/√(Gibbs state), as far down as the eigenvectors are accurate.
        floor = (1e-9 if is_dense(grid.shape, count) else 1e-5) * root.max()
        stretch = np.maximum(linear.weight / np.maximum(root, floor), 1)
        shares = (vectors * stretch.ravel()) ** 2
        at_edge = shares[:, grid.edge.ravel()].sum(axis=1) > _EDGE_SHARE * shares.sum(axis=1)
        kept = ~at_edge | is_symmetry | (values.real > 1e-6 * scale)
    chosen = np.flatnonzero(kept)[:count]
    examined = chosen[-1] if len(chosen) == count else len(values)

    # Without an energy, the error of the scheme can give a neutral mode either sign.
    margin = scale * (1e-7 if gridded.model.has_energy else max(roughness(linear.density), 1e-7))
    growth = values.real[~is_symmetry].max()
    verdict = "unstable" if growth > margin else "stable" if growth < -margin else "marginal"

    modes = vectors[chosen] * linear.weight.ravel()
    # A mode that lives in the tails has a small weight, and the cluster's share of it is lost.
    faint = np.linalg.norm(modes, axis=1) < 1e-7 * linear.weight.max()
    if faint.any() and is_dense(grid.shape, count):
        real = faint & (values[chosen].imag == 0)
        modes[real] = _by_inverse_iteration(linear, values[chosen][real].real, scale)
        faint &= ~real
    peaks = modes[np.arange(len(modes)), np.abs(modes).argmax(axis=1)]
    modes /= (np.sign(peaks) * np.linalg.norm(modes, axis=1) * grid.cell_volume**0.5)[:, None]
    return Spectrum(
        values[chosen],
        modes.reshape(-1, *grid.shape),
        is_symmetry[chosen],
        verdict,
        next(iter(values.real[kept & ~is_symmetry]), None),
        converged,
        int((~kept[:examined]).sum()),
        int(faint.sum()),
        scale,
        margin,
    )


def _by_inverse_iteration(linear: Linearisation, values: Array, scale: float) -> Array:
    """The modes of known eigenvalues, from the Jacobian in δρ itself."""
    from scipy.linalg import lu_factor, lu_solve

    grid, identity = linear.gridded.grid, np.eye(linear.gridded.grid.size)
    columns = linear.flow.linearise(linear.density)(identity.reshape(-1, *grid.shape))
    modes = np.random.default_rng(0).standard_normal((len(values), grid.size))
    for mode, value in zip(modes, values, strict=True):
        factors = lu_factor(columns.reshape(identity.shape).T - (value + 1e-9 * scale) * identity)
        for _ in range(3):
            mode[:] = lu_solve(factors, mode - mode.mean())
            mode /= np.linalg.norm(mode)
    return modes - modes.mean(axis=1, keepdims=True)


def _separate_symmetries(values: Array, vectors: Array, symmetries: Array, gap: float) -> Array:
    """Flag the modes that have the shape of a translation or rotation, whatever their eigenvalue.

    The vectors of a multiple eigenvalue are first turned in place, so such shapes stand alone.
    """
    flags = np.zeros(len(values), dtype=bool)
    breaks = np.flatnonzero(np.abs(np.diff(values)) > gap) + 1
    for group in np.split(np.arange(len(values)), breaks):
        basis = np.linalg.qr(vectors[group].T)[0].T
        overlaps = symmetries @ basis.T
        present = overlaps[np.linalg.norm(overlaps, axis=1) > 0.99]
        turn = np.linalg.qr(np.vstack([present, np.eye(len(group))]).T)[0].T
        vectors[group] = turn @ basis
        flags[group[: len(present)]] = True
    return flags
