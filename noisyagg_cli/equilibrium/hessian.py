"""The second variation ∬Θφφ + D∫φ²/ρ of the energy, and its lowest eigenvalues by LOBPCG.

In the variable ψ = φ/√ρ it is D(1 + K), with K = √ρ Θ∗(√ρ ·)/D symmetric and compact. Tails in
which ρ underflows are harmless, and Krylov methods need no more iterations on a finer grid.
"""

import warnings

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.equilibrium.state import State

# Up to this many points the dense matrix is faster.
DENSE_SIZE = 600
# Eigenvalues of 1 + K closer to zero than this have no sign that we could trust.
NEUTRAL = 1e-7


class Hessian:
    """Acts on flat vectors, or on rows of them."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.size = state.grid.size
        self.root = state.root.ravel()
        self.mass_direction = self.root / np.linalg.norm(self.root)

    def induced(self, psi: Array) -> Array:
        """Θ∗(√ρ ψ)/D: by how much the change ψ lowers the Gibbs state's logarithm."""
        gridded = self.state.gridded
        change = (self.root * psi).reshape(*psi.shape[:-1], *gridded.grid.shape)
        return gridded.convolution(change).reshape(psi.shape) / gridded.diffusion

    def mass_free(self, psi: Array) -> Array:
        return psi - (psi @ self.mass_direction)[..., None] * self.mass_direction

    def __call__(self, psi: Array) -> Array:
        """1 + K on mass-free vectors, and the identity on the direction of mass."""
        return psi + self.mass_free(self.root * self.induced(self.mass_free(psi)))

    def pinned(self, psi: Array) -> Array:
        """The same with the zero eigenvalues of symmetry lifted to 1."""
        symmetries = self.state.symmetries
        return self(psi) + (psi @ symmetries.T) @ symmetries

    def log_change(self, psi: Array, eigenvalue: float) -> Array:
        """ψ/√ρ for an eigenvector, found without dividing by a tail."""
        return (self.induced(psi) / (eigenvalue - 1)).reshape(self.state.grid.shape)

    def lowest(self, count: int, guess: Array | None = None) -> tuple[Array, Array]:
        """The lowest eigenvalues and their vectors, with mass and symmetries set aside."""
        from scipy.linalg import eigh
        from scipy.sparse.linalg import lobpcg

        aside = np.vstack([self.mass_direction, self.state.symmetries])
        count = min(count, self.size - len(aside))
        if self.size <= max(DENSE_SIZE, 6 * count):
            blocks = np.array_split(np.eye(self.size), 1 + self.size // 64)
            matrix = np.vstack([self(block) for block in blocks])
            matrix += (np.abs(matrix).sum(axis=0).max() + 1) * aside.T @ aside
            values, vectors = eigh(matrix, subset_by_index=(0, count - 1), check_finite=False)
            return values, vectors.T
        start = np.random.default_rng(0).standard_normal((count, self.size))
        start -= self(start)
        start /= np.linalg.norm(start, axis=1, keepdims=True) + 1e-300
        start += 1e-6 * np.random.default_rng(1).standard_normal(start.shape) / self.size**0.5
        if guess is not None:
            start[: len(guess)] = guess[:count] + 1e-2 * start[: len(guess)]
        # Eigenvalues pile up at 1, where the vectors converge slowly and do not matter.
        with warnings.catch_warnings(action="ignore"):
            values, vectors = lobpcg(
                lambda block: self(np.ascontiguousarray(block.T)).T,
                start.T,
                Y=aside.T,
                largest=False,
                tol=1e-5,
                maxiter=60,
            )
        order = np.argsort(values)
        return values[order], vectors.T[order]


def fourier_margin(state: State) -> float:
    """The paper's sufficient condition: the least Θ̂(k) + D/‖ρ‖∞ over k ≠ 0."""
    symbol = state.gridded.convolution.symbol.ravel()[1:]
    return float(symbol.min() + state.gridded.diffusion / state.density.max())
