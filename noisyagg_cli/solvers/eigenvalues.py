"""The leading solutions of A v = λ v, on the complement of some excluded directions.

The leading eigenvalues are the lowest of a symmetric operator, such as a Hessian, and otherwise
those of largest real part. Small problems are solved from the dense matrix by LAPACK, and large
ones by an iteration such as `davidson.solve`. If that does not converge, the dense matrix takes
over where it is affordable. Vectors are the rows of an array throughout.

The error of a dense eigenvalue is about ε‖A‖ times its condition number, as in the LAPACK Users'
Guide, https://netlib.org/lapack/lug_old/node86.html
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.system import LinearMap
from noisyagg_cli.solvers import dense_limits
from noisyagg_cli.solvers.failures import NotConverged

# The backward error of forming a matrix and of the QR algorithm, relative to the matrix's norm.
_BACKWARD_ERROR = 4 * np.finfo(float).eps


class Eigenpairs(NamedTuple):
    """Eigenvalues, with their vectors as `real_rows`, and whether the solver met its tolerance.

    `errors` estimates how far the solver, as opposed to the grid, leaves each eigenvalue off. It
    is zero where no estimate was made.
    """

    values: Array
    vectors: Array
    errors: Array
    converged: bool = True

    def first(self, count: int) -> "Eigenpairs":
        """The first `count` pairs alone."""
        values, vectors, errors, converged = self
        return Eigenpairs(values[:count], vectors[:count], errors[:count], converged)


def leading_eigenpairs(
    apply: LinearMap,
    excluded: Array,
    count: int,
    dense: bool,
    iterate: Callable[[], Eigenpairs],
    symmetric: bool = False,
    with_errors: bool = False,
) -> Eigenpairs:
    """The leading eigenpairs of an operator, without the orthonormal rows that are `excluded`.

    Unless the `dense` matrix is asked for, the answer is that of `iterate()`. The dense matrix
    gives `count` pairs, or all if there are fewer. `with_errors` makes it estimate their errors,
    which needs the left eigenvectors too. The caller must check that the answer has `converged`.
    """
    if not dense:
        pairs = iterate()
        if pairs.converged or excluded.shape[1] > dense_limits.EIGENVALUE_FALLBACK:
            return pairs
    if symmetric:
        return _dense_lowest(apply, excluded, count)
    basis = np.linalg.qr(excluded.T, mode="complete")[0].T[len(excluded) :]
    matrix = basis @ apply(basis).T
    if with_errors:
        values, vectors, conditions = conditioned_eigenpairs(matrix)
        errors = (_BACKWARD_ERROR * np.linalg.norm(matrix, 1) * conditions)[:count]
        # Where round-off has split a Jordan block of size m, first order shows 1/m of the error.
        errors *= (np.abs(values - values[:count, None]) <= errors[:, None]).sum(axis=1)
    else:
        (values, vectors), errors = sorted_eigenpairs(matrix), np.zeros(len(matrix))
    return Eigenpairs(values[:count], real_rows(values, vectors)[:count] @ basis, errors[:count])


def _dense_lowest(apply: LinearMap, excluded: Array, count: int) -> Eigenpairs:
    """The lowest eigenpairs of a symmetric operator, with the rows `excluded` lifted to the top."""
    from scipy.linalg import eigh

    size = excluded.shape[1]
    blocks = np.array_split(np.eye(size), 1 + size // 64)  # these stay in the cache
    matrix = np.vstack([apply(block) for block in blocks])
    matrix += (np.abs(matrix).sum(axis=0).max() + 1) * excluded.T @ excluded
    values, vectors = eigh(matrix, subset_by_index=(0, count - 1), check_finite=False)
    return Eigenpairs(values, vectors.T, np.zeros(count))


def sorted_eigenpairs(matrix: Array, symmetric: bool = False) -> tuple[Array, Array]:
    """All eigenvalues of a matrix, the leading ones first, and their vectors."""
    values, vectors = np.linalg.eigh(matrix) if symmetric else np.linalg.eig(matrix)
    order = slice(None) if symmetric else np.lexsort((-values.imag, -values.real))
    return values[order], vectors.T[order]


def conditioned_eigenpairs(matrix: Array) -> tuple[Array, Array, Array]:
    """All eigenvalues of a matrix by descending real part, their vectors and condition numbers.

    The condition number is 1/|y*x| for the unit left and right eigenvectors y and x.
    """
    from scipy.linalg import eig

    if not np.isfinite(matrix).all():
        raise NotConverged("The linearised PDE is infinite or undefined at this state.")
    values, left, right = eig(matrix, left=True, check_finite=False)
    order = np.lexsort((-values.imag, -values.real))
    overlaps = np.abs(np.einsum("ij,ij->j", left.conj(), right))
    return values[order], right.T[order], 1 / np.maximum(overlaps[order], 1e-100)


def real_rows(values: Array, vectors: Array) -> Array:
    """Real vectors with the same span: a complex pair gives its real and its imaginary part."""
    return np.where((values.imag < 0)[:, None], vectors.imag, vectors.real)


def project_out(rows: Array, excluded: Array) -> Array:
    """A vector, or each of some rows, without its parts along the orthonormal rows `excluded`."""
    return rows - (rows @ excluded.T) @ excluded
