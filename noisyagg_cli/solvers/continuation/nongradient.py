"""The bifurcation problem of a model without an energy: ∂ₜρ + c·∇ρ = 0, for the unknown ρ.

∂ₜρ is the right-hand side of the PDE, and the velocity c is that of the frame in which ρ changes
least. So travelling waves count as steady states. The test functions are −Re λ for the eigenvalues
λ of the linearised PDE in that frame, divided by the rate at which noise would smooth the state.
"""

import itertools
from functools import cached_property

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.energy import free_energy
from noisyagg_cli.discretisation.finite_volume import FiniteVolumeSystem
from noisyagg_cli.discretisation.methods import steady_system
from noisyagg_cli.discretisation.system import System
from noisyagg_cli.solvers.continuation.points import (
    CRITICAL,
    NEARLY_CRITICAL,
    Point,
    superpositions,
)
from noisyagg_cli.solvers.continuation.problem import BifurcationProblem
from noisyagg_cli.solvers.equilibria.dispersion import PlaneWaveSpectrum, waves_of_system
from noisyagg_cli.solvers.equilibria.relative_equilibrium import RelativeEquilibrium

# The step for ∂F/∂p as a share of the range. Derivatives in space amplify the round-off of F, so
# it is longer than for a model with an energy.
_DIFFERENCE = 1e-6
_NOT_FOLLOWED = "Such oscillations are not followed; solve-pde shows them."


class NonGradientPoint(Point):
    state: RelativeEquilibrium
    # The eigenvalues without their unit, which are kept whenever test functions are computed.
    _eigenvalues: Array

    @cached_property
    def energy(self) -> float:
        """The terms of the free energy that the model has, without any that a shift changes."""
        gridded = self.gridded  # its temperature would jump where a mobility becomes 0 or constant
        terms = free_energy(gridded.potential, gridded.diffusion, self.density, 0.0)
        return terms.entropy + terms.interaction + terms.external * (not self.state.axes)

    def lowest_modes(self, count: int, guess: Array | None) -> tuple[Array, Array]:
        values, modes = self.state.rightmost(count, guess)
        self._eigenvalues = values / self.state.scale
        return -self._eigenvalues.real, modes

    @cached_property
    def _waves(self) -> PlaneWaveSpectrum:
        return waves_of_system(self.state.system)

    def uniform_test_functions(self) -> Array:
        self._eigenvalues = self._waves.eigenvalues / self.state.scale
        return -self._eigenvalues.real

    @property
    def known_modes(self) -> Array | None:
        if not self.state.is_uniform:
            return super().known_modes
        return self._waves.rows(int(np.searchsorted(self.test_functions, NEARLY_CRITICAL)) + 2)

    def _critical_modes(self) -> tuple[Array, Array]:
        """The indices of the test functions that vanish, and |Im λ| of each without its unit."""
        indices = np.flatnonzero(np.abs(self.test_functions) < CRITICAL)
        return indices, np.abs(self._eigenvalues[indices].imag)

    @property
    def frequency(self) -> float:
        fastest = float(self._critical_modes()[1].max(initial=0))
        return fastest * self.state.scale if fastest > CRITICAL else 0.0

    def _critical_waves(self) -> list[tuple[Array, Array]]:
        """The wave vector and the δρ of each cosine that is critical at the uniform state."""
        cosines = (index for index in self._critical_modes()[0] if not self._waves.is_sine(index))
        return [(k, self.state.root * wave.real) for k, wave in map(self._waves.wave, cosines)]

    def null_vectors(self) -> list[Array]:
        if not self.state.is_uniform:
            (indices, frequencies), root = self._critical_modes(), self.state.root
            modes = self.eigenpairs[1][indices[frequencies <= CRITICAL]]
            vectors = self.symmetric_null_vectors(np.linalg.qr(modes.T)[0].T)
            return [root * psi.reshape(root.shape) for psi in vectors]
        waves = self._critical_waves()
        if not self.frequency:
            return superpositions([wave for _, wave in waves])
        # Two waves keep their shape together, at one velocity, unless they are parallel.
        pairs = itertools.combinations(waves, 2)
        crossed = (a + b for (k, a), (q, b) in pairs if np.linalg.matrix_rank([k, q]) == 2)
        return [*(wave for _, wave in waves), *itertools.islice(crossed, 3)]

    def hopf_remark(self) -> str:
        if not self.state.is_uniform:
            travels = self.state.speed
            born = "a wave that pulses as it travels" if travels else "a standing oscillation"
            return f"What is born there is {born}. {_NOT_FOLLOWED}"
        if len(self._critical_waves()) > 1:
            return f"Standing waves are born there too, beside the travelling ones. {_NOT_FOLLOWED}"
        return ""


class NonGradientProblem(BifurcationProblem):
    has_energy, point_type = False, NonGradientPoint

    @cached_property
    def _system_type(self) -> type[System]:
        """The one discretisation that suits every model in the range."""
        types = {steady_system(self.model_at_value(value)) for value in self.samples}
        return types.pop() if len(types) == 1 else FiniteVolumeSystem

    def state(self, parameter: float, unknowns: Array) -> RelativeEquilibrium:
        system = self._system_type(self.model_at(parameter))
        return RelativeEquilibrium(system, unknowns, self.free_axes, self.observe)

    def from_density(self, parameter: float, density: Array) -> Point:
        return self.point(parameter, density)

    def relaxed(self, parameter: float, density: Array) -> Point:
        """One implicit Euler step in the forces of `density`, long enough for noise to change it.

        In 3D the sparse solve would cost too much, so the density is kept.
        """
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import spsolve

        state = self.state(parameter, density)
        if state.grid.dimension < 3:
            rates = FiniteVolumeSystem(state.gridded).local_matrix(density) / state.scale
            density = spsolve((eye_array(density.size) - 3 * rates).tocsc(), density.ravel())
        return self.point(parameter, density.reshape(state.density.shape))

    def parameter_derivative(self, point: Point) -> Array:
        if point.state.is_uniform:  # it is steady at every parameter
            return np.zeros_like(point.unknowns)
        return self.difference_quotient(point, _DIFFERENCE)
