"""The system of ordinary differential equations that a discretisation gives the solvers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.diagnostics import resolution
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.variables import Variables

LinearMap = Callable[[Array], Array]

# A dense Jacobian is formed in blocks of about this many entries, which stay in the cache.
_BLOCK_ENTRIES = 2**14


def real_entries(state: Array) -> Array:
    """A flat view of a state's real numbers, which may be real and imaginary parts in turn."""
    return state.ravel().view(float)


def unit_states(state: Array) -> Array:
    """The batch of states, like the given one, that each have a 1 in one of their real entries."""
    return np.eye(real_entries(state).size).view(state.dtype).reshape(-1, *state.shape)


def unit_blocks(state: Array) -> list[Array]:
    """The `unit_states`, in batches that stay in the processor's cache."""
    units = unit_states(state)
    return np.array_split(units, 1 + len(units) ** 2 // _BLOCK_ENTRIES)


class Splitting:
    """A split of ∂ₜc into `linear` · c, which a stepper treats exactly or implicitly, and a rest.

    It is the system's own split Lc + N(c), or else (L + M)c + (N(c) − Mc) for a diagonal M that is
    `moved`. Where N holds a variable diffusion, M is a constant one that bounds it, which keeps
    long steps stable. `excess` is the largest factor by which L + M may then exceed the diffusion.
    """

    def __init__(self, linear: Array, moved: Array | None = None, excess: float = 1.0) -> None:
        self.excess = excess
        self.linear, self._moved = linear if moved is None else linear + moved, moved

    def remainder(self, nonlinear: Array, state: Array) -> Array:
        """The explicit part N(c) − Mc, from the value N(c) of `System.nonlinear` at a state c."""
        return nonlinear if self._moved is None else nonlinear - self._moved * state

    def explicit(
        self, nonlinear: Callable[[Array, float], Array]
    ) -> Callable[[Array, float], Array]:
        """The explicit part as a function of the state and the time, from `System.nonlinear`."""
        if self._moved is None:
            return nonlinear
        return lambda state, time: self.remainder(nonlinear(state, time), state)


class System(ABC):
    """∂ₜρ = rhs(ρ, t), for a density ρ: an array (species, x…) of values at the points of `grid`.

    A *state* holds the coefficients c of a density in a basis that makes diffusion diagonal. In
    that basis the same equation reads ∂ₜc = linear · c + nonlinear(c, t).
    """

    name: ClassVar[str]
    # How the densities and the mean fields in formulas are evaluated.
    variables: Variables
    # The measure of how well the grid resolves a density.
    indicator = resolution.ROUGHNESS
    # Whether `admit` enforces bounds, such as a sign, that a state between two steps might break.
    has_bounds: ClassVar[bool] = False
    # Whether the `quick_solver` is cheap enough for every step, and holds all that is stiff.
    has_banded_solves: ClassVar[bool] = False
    # The `norm` of the state of the uniform density.
    uniform_norm: float
    # A bound on the coefficients of any true density, beyond which a run has blown up.
    coefficient_bound: Array | float = np.finfo(float).max / 8

    def __init__(self, gridded: GriddedModel) -> None:
        self.gridded, self.grid, self.shape = gridded, gridded.grid, gridded.shape
        self.is_autonomous = not gridded.model.timed
        self.uniform_density = gridded.uniform_density
        # Rows of the combinations of masses that stay constant. Transport keeps each mass.
        self.conserved = np.eye(self.shape[0])

    @abstractmethod
    def rhs(self, density: Array, time: float = 0.0) -> Array:
        """The right-hand side, ∂ₜρ."""

    @abstractmethod
    def jacobian(self, density: Array, time: float = 0.0) -> LinearMap:
        """The derivative of `rhs` at a density, as a map of one change of ρ or of a batch."""

    @abstractmethod
    def preconditioner(self, density: Array, time: float, scale: float) -> LinearMap:
        """A cheap approximation to the inverse of 1 − scale · Jacobian, on flat vectors."""

    def quick_solver(self, density: Array, time: float, scale: float) -> LinearMap:
        """A `preconditioner` for each step of a W-method, which may be rougher and cheaper."""
        return self.preconditioner(density, time, scale)

    @abstractmethod
    def encode(self, density: Array) -> Array:
        """The state of a density, or of a change of one."""

    @abstractmethod
    def decode(self, state: Array) -> Array:
        """The density, or the change of one, that has these coefficients."""

    def density(self, state: Array) -> Array:
        """The density of a state that `admit` has passed, as a result should show it."""
        return self.decode(state)

    @abstractmethod
    def start(self, tapered: bool = False) -> Array:
        """The state that best stands for the initial density.

        With `tapered`, the series of a rough start is filtered. Its Gibbs oscillations then stay
        close to each jump, which needs more points to be as sharp.
        """

    @property
    @abstractmethod
    def linear(self) -> Array:
        """The diagonal of the constant part of the diffusion, shaped like a state."""

    @abstractmethod
    def nonlinear(self, state: Array, time: float = 0.0) -> Array:
        """The part of ∂ₜc that is not `linear` · c: transport, and any variable diffusion."""

    def rate(self, state: Array, time: float = 0.0) -> Array:
        """The whole of ∂ₜc."""
        return self.linear * state + self.nonlinear(state, time)

    @abstractmethod
    def jacobian_columns(self, state: Array, time: float) -> Array:
        """The derivatives of `rate` by each of a state's `real_entries`, as a batch of states."""

    def splitting(self, state: Array, time: float) -> Splitting:
        """The split of ∂ₜc into a diagonal and an explicit part that suits a step from `state`.

        Equal splittings are the same object, so that a stepper can keep what it derives from one.
        """
        return self._plain_splitting

    @cached_property
    def _plain_splitting(self) -> Splitting:
        return Splitting(self.linear)

    @abstractmethod
    def norms(self, states: Sequence[Array]) -> list[float]:
        """The sizes of states or of changes of one. Each species counts relative to its mass."""

    def norm(self, state: Array) -> float:
        return self.norms([state])[0]

    def departure(self, state: Array, size: float) -> float:
        """The distance of a state from the uniform density, given its `norm` as the `size`."""
        return size - self.uniform_norm

    @abstractmethod
    def admit(self, old: Array, new: Array, time: float, tolerance: float) -> Array | None:
        """The state to go on from after a step from `old` to `new`, or None for a shorter step.

        `tolerance` is that of the step's error. Raises ComputationError if no step would help.
        """

    @abstractmethod
    def dissipation(self, density: Array, time: float = 0.0) -> Array:
        """The rate −dE/dt at which the free energy falls, for a density or each of a batch."""

    def next_stop(self, time: float, target: float) -> float:
        """The time that no step from `time` may pass: a jump or pulse in t, or else `target`."""
        return self.gridded.model.next_stop(time, target)

    def relative_rate(self, density: Array) -> float:
        """max|∂ₜρ| / max ρ at t = 0, for the species that changes fastest."""
        axes = self.grid.space_axes
        return float((np.abs(self.rhs(density)).max(axes) / density.max(axes)).max())

    def conserving_projection(self, density: Array) -> LinearMap:
        """The map that frees a change of the density of any change in the conserved quantities.

        What it removes is proportional to `density`, and so is taken from where the mass is.
        """
        rows, masses = self.conserved, self.grid.totals(density)
        matrix = rows.T @ np.linalg.solve(rows * masses.ravel() @ rows.T, rows)

        def project(change: Array) -> Array:
            excess = matrix @ self.grid.totals(change).ravel()
            return change - excess.reshape(masses.shape) * density

        return project

    @property
    def finer_grid_hint(self) -> str:
        """The sentence that tells a user how to get more points."""
        return resolution.finer_grid_hint(self.grid)
