"""The rightmost solutions of A v = λ v for a large operator, by the block Davidson method.

SciPy has no preconditioned solver for operators that are not symmetric, and ARPACK needs
thousands of products here and can miss the multiple eigenvalues that symmetry makes.
"""

from collections.abc import Callable

import numpy as np

from noisyagg_cli.arrays import Array

Rows = Callable[[Array], Array]

# The search space is restarted when it holds this many times the wanted vectors.
_BLOCKS_KEPT = 5
# Vectors that are already close are corrected this often.
_EXPANSIONS = 2
_MOST_SYMMETRIC = 80


def rightmost(
    apply: Rows,
    precondition: Callable[[Array, Array], Array],
    start: Array,
    count: int,
    allowed: Callable[[Array], Array] | None = None,
    weight: Array | None = None,
    max_iterations: int = 300,
) -> tuple[Array, Array, bool]:
    """Eigenvalues, eigenvectors as rows, and whether the first `count` converged.

    `start` has a few more rows than `count`. `precondition(residuals, eigenvalues)` approximates
    the inverse of the negated operator. The residuals that are `allowed` depend on the eigenvalues;
    by default they are 1e-4 of the largest that is wanted. Vectors that are wanted times a `weight`
    must converge in that norm too, as round-off allows.
    """
    block = len(start)
    space, fresh, previous = _SearchSpace(apply, *start.shape), start, np.empty((0, 0))
    for _ in range(max_iterations):
        grew = space.add(fresh)
        values, vectors = (part[:block] for part in sorted_eigenpairs(space.projected))
        schur = np.linalg.qr(real_rows(values, vectors).T)[0].T
        current, residuals = space.residuals(schur)
        limit = allowed(values) if allowed else 1e-4 * np.abs(values[:count]).max()
        unsettled = _norms(residuals) > limit
        if weight is not None:
            shares = np.maximum(10 * _norms(weight * current) / weight.max(), 1e-6)
            unsettled |= _norms(weight * residuals) / weight.max() > limit * shares
        converged = not unsettled[:count].any()
        if converged or not grew:
            break
        fresh = precondition(residuals[unsettled], values.real)
        if not space.has_room_for(fresh):
            kept = space.restart(schur, previous)
            schur, vectors = schur @ kept.T, vectors @ kept.T
        previous = schur
    return values, real_rows(values, vectors) @ space.basis[: vectors.shape[1]], converged


def lowest(apply: Rows, start: Array, allowed: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The same for the lowest of a symmetric operator that needs no preconditioner.

    SciPy's LOBPCG has one tolerance for all, and spends its time on those that do not matter.
    """
    space, fresh, previous = _SearchSpace(apply, *start.shape), start, np.empty((0, 0))
    for _ in range(_MOST_SYMMETRIC):
        grew = space.add(fresh)
        values, vectors = (part.T[: len(start)] for part in np.linalg.eigh(space.projected))
        rows, residuals = space.residuals(vectors)
        unsettled = _norms(residuals) > allowed(values)
        if not grew or not unsettled.any():
            break
        fresh = residuals[unsettled]
        if not space.has_room_for(fresh):
            vectors = vectors @ space.restart(vectors, previous).T
        previous = vectors
    return values, rows


class _SearchSpace:
    """Orthonormal rows, their images under the operator, and its matrix on them."""

    def __init__(self, apply: Rows, block: int, size: int) -> None:
        capacity = _BLOCKS_KEPT * block
        self.basis, self.used = np.empty((capacity, size)), 0
        self._apply = apply
        self._images, self._matrix = np.empty((capacity, size)), np.empty((capacity, capacity))

    @property
    def projected(self) -> Array:
        return self._matrix[: self.used, : self.used]

    def has_room_for(self, rows: Array) -> bool:
        return self.used + len(rows) <= len(self.basis)

    def add(self, rows: Array) -> bool:
        """False if the rows lie in the space already."""
        rows = _orthonormal(rows, self.basis[: self.used])
        new = slice(self.used, self.used + len(rows))
        self.used = new.stop
        if not len(rows):
            return False
        self.basis[new], self._images[new] = rows, self._apply(rows)
        self._matrix[: new.stop, new] = self.basis[: new.stop] @ self._images[new].T
        self._matrix[new, : new.start] = self.basis[new] @ self._images[: new.start].T
        return True

    def residuals(self, combinations: Array) -> tuple[Array, Array]:
        """Orthonormal combinations of the rows, and what their images hold outside their span."""
        rows = combinations @ self.basis[: self.used]
        outside = combinations @ self._images[: self.used]
        outside -= (combinations @ self.projected.T @ combinations.T) @ rows
        return rows, outside

    def restart(self, present: Array, previous: Array) -> Array:
        """Keep only the span of these combinations. Returns the new rows in terms of the old.

        Keeping the last step's too preserves the speed of conjugate gradients.
        """
        older = np.pad(previous, ((0, 0), (0, self.used - previous.shape[1])))
        kept = np.linalg.qr(np.vstack([present, older]).T)[0].T
        count = len(kept)
        self.basis[:count] = kept @ self.basis[: self.used]
        self._images[:count] = kept @ self._images[: self.used]
        self._matrix[:count, :count] = kept @ self.projected @ kept.T
        self.used = count
        return kept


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
        rows = rows / (_norms(rows)[:, None] + 1e-300)
        rows -= (rows @ basis.T) @ basis
        weights, axes = np.linalg.eigh(rows @ rows.T)
        keep = weights > 1e-13
        rows = (axes[:, keep] / np.sqrt(weights[keep])).T @ rows
        if not keep.any() or weights[keep][0] > 1e-4:  # little cancelled, so one pass was enough
            break
    return rows


def follow(apply: Rows, precondition: Callable[[Array, Array], Array], start: Array) -> Array:
    """The eigenvalues, descending, of the vectors that are nearest to the rows of `start`."""
    space = _SearchSpace(apply, *start.shape)
    space.add(start)
    block = space.used
    for expansions_left in reversed(range(_EXPANSIONS + 1)):
        values, vectors = sorted_eigenpairs(space.projected)
        nearest = np.sort(np.argsort(-np.linalg.norm(vectors[:, :block], axis=1))[:block])
        if expansions_left:
            schur = np.linalg.qr(real_rows(values, vectors)[nearest].T)[0].T
            residuals = space.residuals(schur)[1]
            unsettled = _norms(residuals) > 1e-9 * np.abs(values[nearest]).max()
            if not unsettled.any() or not space.add(
                precondition(residuals[unsettled], values[nearest].real)
            ):
                break
    return values[nearest]
