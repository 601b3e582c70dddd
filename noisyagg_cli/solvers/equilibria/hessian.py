"""The second variation ∬Θφφ + ∫U″φφ + D∫φ²/ρ of the energy, and its lowest eigenvalues.

In the variable ψ = φ/√ρ it is D(1 + K), with K = √ρ (Θ∗ + U″)(√ρ ·)/D symmetric. Tails in which ρ
underflows are harmless, and Krylov methods need no more iterations on a finer grid. With several
species D is their mean, and each ψ is also scaled by its species' share of the noise.

An equilibrium is a strict local minimizer if 1 + K is positive on changes of zero mass. This is the
second-order condition of section 3.2 of the paper.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.convolution.fft import Convolution
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.system import LinearMap
from noisyagg_cli.solvers import Callback, davidson, dense_limits, do_nothing
from noisyagg_cli.solvers.davidson import Tolerance
from noisyagg_cli.solvers.eigenvalues import Eigenpairs, leading_eigenpairs, project_out
from noisyagg_cli.solvers.equilibria import dispersion
from noisyagg_cli.solvers.equilibria.symmetries import conserved_directions, symmetry_directions

# Eigenvalues of 1 + K closer to zero than this have no sign that we could trust.
NEUTRAL = 1e-7
# Conjugate gradients need many steps if K is large, as it is for a repulsion at low noise.
_MAX_CG_STEPS = 5000


class NegativeCurvature(Exception):
    """Conjugate gradients met a `direction` in which their operator is not positive."""

    def __init__(self, direction: Array) -> None:
        self.direction = direction


def conjugate_gradients(apply: LinearMap, right: Array, tolerance: float) -> Array:
    """Solve a symmetric positive definite system approximately, or raise NegativeCurvature.

    An unconverged solution is returned too, so the caller must judge its outcome.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    def checked(psi: Array) -> Array:
        image = apply(psi)
        if psi @ image < -NEUTRAL * (psi @ psi):
            raise NegativeCurvature(psi)
        return image

    operator = LinearOperator((right.size, right.size), checked, dtype=float)
    return cg(operator, right, rtol=tolerance, maxiter=_MAX_CG_STEPS)[0]


class SymmetricOperator(ABC):
    """The identity plus a compact symmetric operator, on flat vectors ψ or rows of them."""

    @abstractmethod
    def __call__(self, psi: Array) -> Array: ...

    @property
    @abstractmethod
    def excluded(self) -> Array:
        """Orthonormal rows, to which the eigenvectors that matter are orthogonal."""

    def _lowest_in_closed_form(self) -> Eigenpairs | None:
        return None

    def lowest(
        self,
        count: int,
        guess: Array | None = None,
        observe: Callback = do_nothing,
        near_zero: bool = False,
    ) -> Eigenpairs:
        """The `count` lowest eigenpairs, apart from the `excluded` directions.

        A `guess` of the vectors that has more than `count` rows is taken to lack no mode. With
        `near_zero`, eigenvalues far from zero need be right only to a percent.
        """
        excluded, size = self.excluded, self.excluded.shape[1]
        count = min(count, size - len(excluded))

        def tolerance(values: Array) -> Array:
            tight = 1e-5 + near_zero * 0.02 * np.minimum(np.abs(values), 1)
            return np.where(np.arange(len(values)) < count, tight, _rough_tolerance(values))

        def iterate(guess: Array | None = guess, stiff: bool = False) -> Eigenpairs:
            if count == 1 and (known_pair := self._lowest_in_closed_form()):
                return known_pair
            start, searched = excluded[:0] if guess is None else guess, True
            if len(start) <= count:
                # Random rows descend on their own, lest they be crowded out before a mode shows.
                noise = np.random.default_rng(0).standard_normal((count + 2 - len(start), size))
                fresh = noise - self(noise)
                fresh += 1e-6 * (np.abs(fresh).max() + 1e-9) * noise
                known = np.linalg.qr(np.vstack([excluded, start]).T)[0].T
                others = self._by_davidson(known, fresh, _rough_tolerance, observe, stiff)
                start, searched = np.vstack([start, others.vectors]), others.converged
            pairs = self._by_davidson(excluded, start, tolerance, observe, stiff).first(count)
            return pairs._replace(converged=pairs.converged and searched)

        limit = dense_limits.HESSIAN_NEAR_ZERO if near_zero else dense_limits.HESSIAN
        dense = size <= max(limit, 8 * count)
        pairs = leading_eigenpairs(self, excluded, count, dense, iterate, symmetric=True)
        return pairs if pairs.converged else iterate(pairs.vectors, stiff=True)

    def _by_davidson(
        self, excluded: Array, start: Array, tolerance: Tolerance, observe: Callback, stiff: bool
    ) -> Eigenpairs:
        """The lowest eigenpairs orthogonal to the rows `excluded`, one for each row of `start`.

        If K is `stiff`, an inner solver preconditions the residuals.
        """

        def apply(rows: Array) -> Array:
            # Round-off brings in what is excluded, which must not then pass for the lowest.
            observe()
            free = project_out(rows, excluded)
            return project_out(self(free), excluded) + 2 * (rows - free)

        def precondition(residuals: Array, values: Array) -> Array:
            return _shift_invert(apply, residuals, values[0]) if stiff else residuals

        start = project_out(start, excluded)
        return davidson.solve(apply, precondition, start, len(start), tolerance, symmetric=True)


class Hessian(SymmetricOperator):
    """The operator 1 + K at a density with the square `root`, for flat vectors ψ or rows of them.

    δρ = `to_density` · ψ, and ψ = `from_log` · δ ln ρ.
    """

    def __init__(self, gridded: GriddedModel, density: Array, root: Array) -> None:
        self.gridded, self.density = gridded, density
        self.to_density = (root / gridded.relative_sigma).ravel()
        self.from_log = (root * gridded.relative_sigma).ravel()
        # The energy is minimized at a fixed mass of each species.
        self._mass_directions = conserved_directions(np.eye(len(root)), root)
        self._response = gridded.potential.response(density)

    @cached_property
    def symmetries(self) -> Array:
        """Orthonormal rows ψ, one for each translation or rotation that costs no energy."""
        weight = self.to_density.reshape(self.density.shape)
        return symmetry_directions(self.gridded, self.density, weight)

    @property
    def excluded(self) -> Array:
        """The changes of mass, and the `symmetries`."""
        return np.vstack([self._mass_directions, self.symmetries])

    def potential_change(self, psi: Array) -> Array:
        """δV/D: by how much ψ lowers the Gibbs state's logarithm, in the shape of a density."""
        change = (self.to_density * psi).reshape(*psi.shape[:-1], *self.gridded.shape)
        return self._response(change) / self.gridded.temperature

    def mass_free(self, psi: Array) -> Array:
        """The part of ψ that changes no species' mass."""
        return project_out(psi, self._mass_directions)

    def __call__(self, psi: Array) -> Array:
        """Apply 1 + K to the mass-free part of ψ, and the identity to the rest."""
        response = self.potential_change(self.mass_free(psi)).reshape(psi.shape)
        return psi + self.mass_free(self.from_log * response)

    def pinned(self, psi: Array) -> Array:
        """Apply 1 + K, with the zero eigenvalues of its `symmetries` lifted to 1."""
        return self(psi) + (psi @ self.symmetries.T) @ self.symmetries

    def log_change(self, psi: Array, eigenvalue: float) -> Array:
        """The change of ln ρ along an eigenvector ψ, computed without dividing by a tail."""
        return self.potential_change(psi) / (eigenvalue - 1)

    def _lowest_in_closed_form(self) -> Eigenpairs | None:
        """The lowest eigenpair at the uniform state, whose eigenvectors are plane waves."""
        if not dispersion.is_uniform(self.gridded, self.density):
            return None
        grid, stiffness = self.gridded.grid, dispersion.uniform_stiffness(self.gridded)
        values, shares = np.linalg.eigh(np.moveaxis(stiffness, (0, 1), (-2, -1)))
        values[(0,) * grid.dimension] = np.inf  # k = 0 changes the mass
        *mode, number = map(int, np.unravel_index(values.argmin(), values.shape))
        wave = dispersion.plane_wave(grid, mode, shares[tuple(mode)][:, number])[1].reshape(1, -1)
        row = max(wave.real, wave.imag, key=lambda part: float(np.linalg.norm(part)))
        return Eigenpairs(np.array([1 + values.min()]), row / np.linalg.norm(row), np.zeros(1))


def _rough_tolerance(values: Array) -> Array:
    """The residuals that place eigenvalues roughly. They pile up at 1, where one says little."""
    return 1e-3 + 0.1 * np.minimum(np.abs(values), np.abs(1 - values).clip(max=0.5))


def _shift_invert(apply: LinearMap, rows: Array, least: float) -> Array:
    """Roughly (A − s)⁻¹ of each row, for a shift s below the `least` known Ritz value of A.

    A direction of negative curvature has a lower Ritz value still, so it serves even better.
    """
    shift = min(least, 1.0) - 0.1 * max(abs(min(least, 1.0)), 0.1)

    def solve(row: Array) -> Array:
        try:
            return conjugate_gradients(lambda psi: apply(psi) - shift * psi, row, 1e-2)
        except NegativeCurvature as curvature:
            return curvature.direction

    return np.array([solve(row) for row in rows])


def fourier_margin(gridded: GriddedModel, density: Array) -> float:
    """The least Θ̂(k) + D/‖ρ‖∞ over k ≠ 0, which if positive is sufficient for a minimizer.

    This is the paper's spectral condition. With several species it is the least eigenvalue of a
    matrix. A pressure adds the least eigenvalue of U″.
    """
    model, grid = gridded.model, gridded.grid
    entropic = np.diag(gridded.temperature.ravel() / density.max(grid.space_axes))
    kernels = [[model.kernels(s, q) for q in model.moving] for s in model.moving]
    margin = dispersion.eigenvalues_by_mode(Convolution(kernels, grid).symbol, entropic)[1:].min()
    if gridded.has_pressure:
        margin += dispersion.eigenvalues_by_mode(gridded.potential.pressure_matrix(density)).min()
    return float(margin)
