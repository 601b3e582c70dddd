"""The rightmost eigenpairs of a large operator, by a preconditioned block Davidson method.

SciPy has no preconditioned solver for operators that are not symmetric, and ARPACK needs
thousands of products here and can miss the multiple eigenvalues that symmetry makes.
"""

from collections.abc import Callable

import numpy as np

from noisyagg_cli.arrays import Array

Rows = Callable[[Array], Array]


def rightmost(
    apply: Rows,
    precondition: Callable[[Array, Array], Array],
    start: Array,
    count: int,
    weight: Array,
    tolerance: float = 1e-4,
    max_iterations: int = 300,
) -> tuple[Array, Array, bool]:
    """Eigenvalues, eigenvectors as rows, and whether the first `count` converged.

    `start` has a few more rows than `count`. `precondition(residuals, eigenvalues)` approximates
    the inverse of the negated operator. Residuals are relative to the largest wanted eigenvalue.
    Vectors are wanted times `weight`, so they must converge in that norm too, as round-off allows.
    """
    block, size = start.shape
    weight = weight / weight.max()
    capacity = 5 * block
    basis, images = np.empty((capacity, size)), np.empty((capacity, size))
    projected = np.empty((capacity, capacity))
    used, fresh, previous = 0, start, np.empty((0, 0))
    for _ in range(max_iterations):
        fresh = _orthonormal(fresh, basis[:used])
        new = slice(used, used + len(fresh))
        used = new.stop
        basis[new], images[new] = fresh, apply(fresh)
        projected[:used, new] = basis[:used] @ images[new].T
        projected[new, : new.start] = basis[new] @ images[: new.start].T

        small = projected[:used, :used]
        values, vectors = sorted_eigenpairs(small)
        values, vectors = values[:block], vectors[:block]
        schur = np.linalg.qr(real_rows(values, vectors).T)[0].T
        current = schur @ basis[:used]
        residuals = schur @ images[:used]
        residuals -= (schur @ small.T @ schur.T) @ current
        allowed = tolerance * np.abs(values[:count]).max()
        weighted = np.maximum(10 * _norms(weight * current), 1e-6)
        unsettled = (_norms(residuals) > allowed) | (
            _norms(weight * residuals) > allowed * weighted
        )
        converged = not unsettled[:count].any()
        if converged or not len(fresh):
            break
        fresh = precondition(residuals[unsettled], values.real)
        if used + len(fresh) > capacity:
            # Keeping the last step's vectors too preserves the speed of conjugate gradients.
            older = np.pad(previous, ((0, 0), (0, used - previous.shape[1])))
            kept = np.linalg.qr(np.vstack([schur, older]).T)[0].T
            basis[: len(kept)], images[: len(kept)] = kept @ basis[:used], kept @ images[:used]
            used, schur, vectors = len(kept), schur @ kept.T, vectors @ kept.T
            projected[:used, :used] = kept @ small @ kept.T
        previous = schur
    return values, real_rows(values, vectors) @ basis[: vectors.shape[1]], converged


def sorted_eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """By descending real part, with the vectors as rows."""
    values, vectors = np.linalg.eig(matrix)
    order = np.lexsort((-values.imag, -values.real))
    return values[order], vectors.T[order]


def real_rows(values: Array, vectors: Array) -> Array:
    """A complex pair becomes the real and the imaginary part of its vector."""
    return np.where((values.imag < 0)[:, None], vectors.imag, vectors.real)


def _norms(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def _orthonormal(rows: Array, basis: Array) -> Array:
    for _ in range(2):
        rows = rows / _norms(rows)[:, None]
        rows -= (rows @ basis.T) @ basis
        weights, axes = np.linalg.eigh(rows @ rows.T)
        keep = weights > 1e-13
        rows = (axes[:, keep] / np.sqrt(weights[keep])).T @ rows
        if not keep.any() or weights[keep][0] > 1e-4:  # little cancelled, so one pass was enough
            break
    return rows
