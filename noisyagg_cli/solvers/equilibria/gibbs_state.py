"""Equilibria of a model with an energy: Vₛ + Dₛ ln ρₛ = λₛ everywhere, for each species s.

This is the Euler–Lagrange equation of the free energy at fixed masses (section 3.2 of the paper).
It says that ρ is the Gibbs state of its own potential V. The unknown is ln ρ, so that tails never
underflow, and the Jacobian is the symmetric `Hessian`. Under a constant mobility m, the D of all
these formulas is the temperature D/m.
"""

from functools import cached_property
from typing import Self

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.diagnostics.edge import EDGE_LIMIT, edge_mass
from noisyagg_cli.discretisation.diagnostics.observables import amplitude
from noisyagg_cli.discretisation.diagnostics.resolution import ROUGHNESS, SPECTRAL_TAIL
from noisyagg_cli.discretisation.energy import ROUND_OFF
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.resampling import interpolate
from noisyagg_cli.solvers.equilibria.dispersion import is_uniform
from noisyagg_cli.solvers.equilibria.hessian import Hessian, conjugate_gradients
from noisyagg_cli.solvers.equilibria.steady_state import REGULARISATION, SteadyState
from noisyagg_cli.solvers.equilibria.symmetries import are_alike
from noisyagg_cli.solvers.newton import Border, solve_bordered

# The points from which ln ρ is interpolated. It is smooth, so a high order pays.
_STENCIL = 10
# A tail is negligible while ln ρ stays this far below its peak.
_TAIL_DEPTH = 10


class GibbsState(SteadyState):
    """An approximate equilibrium, given by ln ρ. Each species is scaled to its mass."""

    max_iterations, max_backtracks = 60, 14

    def __init__(self, gridded: GriddedModel, log_density: Array) -> None:
        self.gridded, self.grid = gridded, gridded.grid
        shifted = log_density - log_density.max(self.grid.space_axes, keepdims=True)
        weights = np.exp(shifted)
        excess = self.grid.totals(weights) / gridded.mass
        self.unknowns = self.log_density = shifted - np.log(excess)
        self.density = weights / excess

    @classmethod
    def from_density(cls, gridded: GriddedModel, density: Array) -> Self:
        """The state of a density, whose values below round-off are raised to it."""
        floor = 1e-14 * density.max(gridded.grid.space_axes, keepdims=True)
        return cls(gridded, np.log(np.maximum(density, floor)))

    def mean(self, values: Array) -> Array:
        """The mean of `values` under the density of each species."""
        return self.grid.totals(self.density * values) / self.gridded.mass

    @cached_property
    def root(self) -> Array:
        return np.exp(self.log_density / 2)

    @cached_property
    def potential(self) -> Array:
        return self.gridded.potential(self.density)

    @cached_property
    def multiplier(self) -> Array:
        """The Lagrange multiplier λ of each species' mass."""
        return self.mean(self.potential + self.gridded.temperature * self.log_density)

    @cached_property
    def defect(self) -> Array:
        """ln ρ + (V − λ)/D: by how much ln ρ misses the Gibbs state of its own potential."""
        return self.log_density + (self.potential - self.multiplier) / self.gridded.temperature

    @cached_property
    def residual(self) -> float:
        """The largest |V + D ln ρ − λ|, in the unit of a potential."""
        return float(np.abs(self.gridded.temperature * self.defect).max())

    @property
    def relative_residual(self) -> float:
        return self.residual / self.gridded.mean_temperature

    @cached_property
    def energy(self) -> float:
        return self.gridded.energy(self.density).total

    @cached_property
    def round_off(self) -> float:
        """The round-off error of the potential, and of the energy per unit of mass."""
        # ln ρ is large in some units, though only its differences matter.
        entropic = self.gridded.mean_temperature * max(abs(float(self.log_density.max())) / 4, 1)
        return ROUND_OFF * (float(np.abs(self.potential).max()) + entropic)

    @property
    def energy_round_off(self) -> float:
        return self.round_off * float(self.gridded.mass.sum())

    @property
    def is_uniform(self) -> bool:
        return is_uniform(self.gridded, self.density)

    def is_like(self, other: Self) -> bool:
        """Whether two states are the same but for a symmetry, which keeps energy and amplitude."""
        a, b = ((x.energy, amplitude(x.density, x.grid, x.gridded.mass)) for x in (self, other))
        return are_alike(a, b, self.gridded, 1e-7)

    def converged(self, tolerance: float) -> bool:
        if self.grid.boundary == "free":
            # The edge of the box breaks translation symmetry by about the density there.
            edge = max(species[self.grid.edge].max() / species.max() for species in self.density)
            tolerance += min(10 * edge, 1e-6)
        return self.residual <= max(tolerance * self.gridded.temperature.min(), 10 * self.round_off)

    def resolution_warning(self) -> str | None:
        inside = edge_mass(self.gridded, self.density) <= EDGE_LIMIT
        spectral = inside and self.grid.boundary != "no-flux" and self.gridded.model.is_smooth
        indicator = SPECTRAL_TAIL if spectral else ROUGHNESS
        return indicator.warning(indicator.read(self.density), self.grid)

    def moved(self, change: Array) -> Self:
        return type(self)(self.gridded, self.log_density + change)

    def log_density_on(self, target: GriddedModel) -> Array:
        """ln ρ on another grid, not scaled to the mass there.

        The external potential is taken out during the interpolation, since it may have kinks.
        """
        smooth = self.log_density + self.gridded.potential.fixed / self.gridded.temperature
        interpolated = interpolate(smooth, self.grid, target.grid, _STENCIL)
        return interpolated - target.potential.fixed / target.temperature

    def on(self, gridded: GriddedModel) -> Self:
        return type(self)(gridded, self.log_density_on(gridded))

    def root_change(self, change: Array) -> Array:
        return self.root * (change - self.mean(change)) / 2

    @cached_property
    def hessian(self) -> Hessian:
        return Hessian(self.gridded, self.density, self.root)

    def _jacobian(self, psi: Array) -> Array:
        return self.hessian.pinned(psi) + REGULARISATION * psi

    def newton_step(
        self, border: Border | None = None, with_defect: bool = True
    ) -> tuple[Array, float]:
        # The linear system is the Hessian's, in ψ/‖√ρ‖, which has no unit. The change of ln ρ then
        # follows from the change of the potential, without dividing by a tail.
        hessian, norm, defect = self.hessian, np.linalg.norm(self.root), with_defect * self.defect
        border = border or Border.trivial(defect.shape)
        weight = hessian.from_log / norm
        scaled = border._replace(
            column=weight * border.column.ravel(),
            row=(border.row * (norm / 2 / self.gridded.relative_sigma)).ravel(),
        )
        psi, extra = solve_bordered(self._jacobian, -weight * defect.ravel(), scaled)
        return -defect - extra * border.column - hessian.potential_change(norm * psi), extra

    def damped_step(self, damping: float) -> Self:
        """The state after one Levenberg–Marquardt step, solved by conjugate gradients."""
        hessian, logarithm = self.hessian, self.log_density
        right = -hessian.from_log * self.defect.ravel()
        psi = conjugate_gradients(lambda psi: hessian(psi) + damping * psi, right, 1e-8)
        change = -(self.defect + hessian.potential_change(psi)) / (1 + damping)
        change -= self.mean(change)
        # The step's model is linear in ρ, so growth by e^change would overshoot. Only a tail that
        # stays negligible may take it in full.
        headroom = logarithm.max(self.grid.space_axes, keepdims=True) - _TAIL_DEPTH - logarithm
        return self.moved(np.minimum(change, np.maximum(np.log1p(np.maximum(change, 0)), headroom)))

    def rough_newton_step(self) -> Array:
        """Newton's correction after a few steps of MINRES, for use far from any solution."""
        from scipy.sparse.linalg import LinearOperator, minres

        hessian, norm = self.hessian, np.linalg.norm(self.root)
        right = -hessian.from_log * self.defect.ravel() / norm
        operator = LinearOperator((right.size, right.size), self._jacobian, dtype=float)
        psi = minres(operator, right, rtol=1e-4, maxiter=40)[0]
        return -self.defect - hessian.potential_change(norm * psi)
