"""What Newton's method and continuation need of a steady state, however it is formulated.

`GibbsState` is the formulation for a model with an energy, and `RelativeEquilibrium` is the one for
any system. An instance is an approximation, until `converged` says otherwise.
"""

from typing import ClassVar, Protocol, Self

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.solvers import Callback, do_nothing
from noisyagg_cli.solvers.newton import Border, newton

# The shift of the Jacobian in a Newton step. Clusters that are far apart can move independently at
# no cost, and this keeps them where they are.
REGULARISATION = 1e-10
# A solution that dips below zero by more than this share of its peak is an artefact of the grid.
_UNDERSHOOT = 0.01


class SteadyState(Protocol):
    """An approximate steady state on a grid.

    `unknowns` are what Newton's method changes, in the shape of the `density`. A formulation
    derives from this class, and supplies the methods that have no body here.
    """

    gridded: GriddedModel
    grid: Grid
    unknowns: Array
    density: Array
    # The default limit on Newton iterations, and on the step lengths that a line search tries.
    max_iterations: ClassVar[int]
    max_backtracks: ClassVar[int]

    @property
    def root(self) -> Array:
        """√ρ, or a positive stand-in for it, in which the distance between states is measured."""

    @property
    def defect(self) -> Array:
        """The left-hand side of the steady equations, which vanishes at a solution."""

    @property
    def relative_residual(self) -> float:
        """The maximum norm of the defect, without a unit."""

    @property
    def merit(self) -> float:
        """The size of the defect that a line search must reduce."""
        return self.relative_residual

    def converged(self, tolerance: float) -> bool:
        """Whether the relative residual is within `tolerance`, or as small as round-off allows."""

    @property
    def is_uniform(self) -> bool:
        """Whether this is the uniform density of a model that is the same at every place."""

    @property
    def speed(self) -> float:
        """The speed at which the state travels. It has a sign in 1D."""
        return 0.0

    def resolution_warning(self) -> str | None:
        """A warning if the grid plainly does not resolve the state."""

    def negative_mobility(self) -> str | None:
        """A message if the state makes a mobility negative, so that the model excludes it."""
        return None

    def moved(self, change: Array) -> Self:
        """The state whose unknowns differ from these by `change`."""

    def on(self, gridded: GriddedModel) -> Self:
        """The state interpolated to another grid of the same model."""

    def root_change(self, change: Array) -> Array:
        """The change of `root`, to first order in a change of the unknowns."""

    def newton_step(
        self, border: Border | None = None, with_defect: bool = True
    ) -> tuple[Array, float]:
        """Newton's correction of the unknowns, and of the further unknown that a `border` adds.

        The border's column is the derivative of the defect by that unknown, and its row acts on the
        change of `root`. Unless `with_defect`, the defect counts as zero, which gives a tangent.
        """

    def rough_newton_step(self) -> Array:
        """A Newton correction that need not be accurate, for use far from any solution."""
        return self.newton_step()[0]

    def nearest(
        self, tolerance: float, max_iterations: int | None = None, observe: Callback = do_nothing
    ) -> Self | None:
        """The steady state near this guess, stable or not, or None if none is found.

        The method is Newton's, with a backtracking line search. `observe` is called at each step.
        A solution that is plainly negative does not count.
        """

        def damped_step(state: Self) -> Self | None:
            observe()
            change = state.newton_step()[0]
            trials = (state.moved(0.5**n * change) for n in range(self.max_backtracks))
            return next((trial for trial in trials if trial.merit < state.merit), None)

        limit = max_iterations or self.max_iterations
        state = newton(self, damped_step, lambda state: state.converged(tolerance), limit)
        return state if state and state.density.min() > -_UNDERSHOOT * state.density.max() else None
