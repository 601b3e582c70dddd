"""The second variation ∬Θφφ + ∫U″φφ + D∫φ²/ρ of the energy, and its lowest eigenvalues by LOBPCG.

In the variable ψ = φ/√ρ it is D(1 + K), with K = √ρ (Θ∗ + U″)(√ρ ·)/D symmetric. Tails in which ρ
underflows are harmless, and Krylov methods need no more iterations on a finer grid. With several
species D is their mean, and each ψ is also scaled by its species' share of the noise.
"""

import warnings

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.equilibrium.dispersion import eigenvalues_by_mode
from noisyagg_cli.equilibrium.state import State
from noisyagg_cli.space.convolution import Convolution

# Up to this many points the dense matrix is faster.
DENSE_SIZE = 600
# Eigenvalues of 1 + K closer to zero than this have no sign that we could trust.
NEUTRAL = 1e-7


def mass_directions(weight: Array) -> Array:
    """A flat unit row for each species: its own part of `weight`, and 0 for the others."""
    own = weight.reshape(len(weight), -1)
    own = own / np.linalg.norm(own, axis=1, keepdims=True)
    return (np.eye(len(own))[..., None] * own).reshape(len(own), -1)


class Hessian:
    """Acts on flat vectors, or on rows of them."""

    def __init__(self, state: State) -> None:
        self.state, self.gridded = state, state.gridded
        self.size = state.density.size
        # δρ = to_density · ψ, and ψ = from_log · δ ln ρ.
        self.to_density = (state.root / self.gridded.noisiness).ravel()
        self.from_log = (state.root * self.gridded.noisiness).ravel()
        self.mass_directions = mass_directions(state.root)
        self._response = self.gridded.response(state.density)

    def induced(self, psi: Array) -> Array:
        """δV/D: by how much the change ψ lowers the Gibbs state's logarithm."""
        change = (self.to_density * psi).reshape(*psi.shape[:-1], *self.gridded.shape)
        return (self._response(change) / self.gridded.diffusion).reshape(psi.shape)

    def mass_free(self, psi: Array) -> Array:
        return psi - (psi @ self.mass_directions.T) @ self.mass_directions

    def __call__(self, psi: Array) -> Array:
        """1 + K on mass-free vectors, and the identity on the directions of mass."""
        return psi + self.mass_free(self.from_log * self.induced(self.mass_free(psi)))

    def pinned(self, psi: Array) -> Array:
        """The same with the zero eigenvalues of symmetry lifted to 1."""
        symmetries = self.state.symmetries
        return self(psi) + (psi @ symmetries.T) @ symmetries

    def log_change(self, psi: Array, eigenvalue: float) -> Array:
        """ψ/√ρ for an eigenvector, found without dividing by a tail."""
        return (self.induced(psi) / (eigenvalue - 1)).reshape(self.gridded.shape)

    def lowest(self, count: int, guess: Array | None = None) -> tuple[Array, Array]:
        """The lowest eigenvalues and their vectors, with mass and symmetries set aside."""
        from scipy.linalg import eigh
        from scipy.sparse.linalg import lobpcg

        aside = np.vstack([self.mass_directions, self.state.symmetries])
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
    """The paper's sufficient condition: the least Θ̂(k) + D/‖ρ‖∞ over k ≠ 0.

    With several species that is the least eigenvalue of a matrix. A pressure adds its own least.
    """
    gridded = state.gridded
    entropic = np.diag(gridded.diffusion.ravel() / state.density.max(state.grid.space_axes))
    moving = gridded.model.moving
    kernels = [[gridded.model.kernels(s, q) for q in moving] for s in moving]
    margin = eigenvalues_by_mode(Convolution(kernels, state.grid).symbol, entropic)[1:].min()
    if gridded.has_pressure:
        margin += eigenvalues_by_mode(gridded.pressure_matrix(state.density)).min()
    return float(margin)
