"""The bifurcation problem of a model with an energy: V + D ln ρ = λ, for the unknown ln ρ.

The test functions are the eigenvalues of the energy's second variation, divided by D. It is
symmetric, so there are no Hopf points.
"""

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.solvers.continuation.points import CRITICAL, Point, superpositions
from noisyagg_cli.solvers.continuation.problem import BifurcationProblem
from noisyagg_cli.solvers.equilibria import dispersion
from noisyagg_cli.solvers.equilibria.gibbs_state import GibbsState
from noisyagg_cli.solvers.failures import NotConverged

# The step for ∂F/∂p as a share of the range, near the square root of the defect's round-off.
_DIFFERENCE = 1e-7


class GibbsPoint(Point):
    state: GibbsState

    @property
    def energy(self) -> float:
        return self.state.energy

    @property
    def weighted_residual(self) -> float:
        """The L²(ρ) norm of ln ρ + (V − λ)/D, by which starting guesses are ranked."""
        return float(np.linalg.norm(self.weight * self.state.root * self.state.defect))

    def lowest_modes(self, count: int, guess: Array | None) -> tuple[Array, Array]:
        pairs = self.state.hessian.lowest(count, guess, self.observe, near_zero=True)
        if not pairs.converged:
            raise NotConverged("The eigenvalues of the second variation did not converge.")
        return pairs.values, pairs.vectors

    def uniform_test_functions(self) -> Array:
        return dispersion.uniform_curvatures(self.gridded)

    def null_vectors(self) -> list[Array]:
        if self.state.is_uniform:
            return superpositions(self._critical_waves())
        values, modes = self.eigenpairs
        vectors = self.symmetric_null_vectors(modes[np.abs(values) < CRITICAL])
        return [self.state.hessian.log_change(psi, 0.0) for psi in vectors]

    def _critical_waves(self) -> list[Array]:
        """The plane waves, as changes of ln ρ, whose test functions vanish at the uniform state."""
        gridded, waves = self.gridded, {}
        stiffness = np.moveaxis(dispersion.uniform_stiffness(gridded), (0, 1), (-2, -1))
        values, shares = np.linalg.eigh(stiffness)
        scale = gridded.relative_sigma * gridded.mass**0.5
        for *mode, number in np.argwhere(np.abs(1 + values) < CRITICAL):
            k, wave = dispersion.plane_wave(gridded.grid, mode, shares[*mode, :, number])
            if k.any():  # k and −k are one wave
                waves[max(tuple(k), tuple(-k)), number] = wave.real / scale
        return [waves[key] for key in sorted(waves)]


class GibbsProblem(BifurcationProblem):
    has_energy, point_type = True, GibbsPoint

    def state(self, parameter: float, unknowns: Array) -> GibbsState:
        self.observe()
        return GibbsState(self.model_at(parameter), unknowns)

    def from_density(self, parameter: float, density: Array) -> Point:
        state = GibbsState.from_density(self.model_at(parameter), density)
        return self.point(parameter, state.unknowns)

    def relaxed(self, parameter: float, density: Array) -> Point:
        gridded = self.model_at(parameter)
        # A pressure would push all the mass out of a bump, so there the bump itself has to do.
        if gridded.has_pressure:
            return self.from_density(parameter, density + 1e-3 * gridded.uniform_density)
        potential = gridded.convolution(density) + gridded.potential.fixed
        return self.point(parameter, -potential / gridded.temperature)

    def parameter_derivative(self, point: Point) -> Array:
        assert isinstance(point, GibbsPoint)
        state, derivative = point.state, self.difference_quotient(point, _DIFFERENCE)
        spread = np.ptp(state.gridded.temperature * derivative, axis=state.grid.space_axes).max()
        is_round_off = spread < 1e-7 * np.abs(state.potential).max()  # as on the uniform branch
        return np.zeros_like(derivative) if is_round_off else derivative
