"""Curves of solutions of V + D ln ρ = λ along a parameter, by pseudo-arclength continuation.

Here are their points, tangents and the Newton corrector. Length is measured in √ρ, which is a
unit vector however peaked ρ is, and in the parameter as a fraction of its range.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.equilibrium.dispersion import uniform_curvatures
from noisyagg_cli.equilibrium.hessian import NEUTRAL, Hessian
from noisyagg_cli.equilibrium.newton import REGULARISATION, nearest_equilibrium, solve_linear
from noisyagg_cli.equilibrium.state import State
from noisyagg_cli.space.gridded import GriddedModel

TOLERANCE = 1e-10
_MAX_CORRECTIONS = 14
# The step of the finite difference along the parameter, as a fraction of its range.
_DIFFERENCE = 1e-7
# Once an eigenvalue of 1 + K is above this, all that could cross zero have been found.
_CLEARLY_POSITIVE = 1e-3


@dataclass(frozen=True)
class Direction:
    """A change of ln ρ and of the parameter."""

    log_density: Array
    parameter: float

    def scaled(self, factor: float) -> "Direction":
        return Direction(factor * self.log_density, factor * self.parameter)


@dataclass
class Point:
    state: State
    parameter: float
    guess: Array | None = None

    @cached_property
    def eigenpairs(self) -> tuple[Array, Array]:
        """Those of 1 + K, up to one that is clearly positive.

        The linearised PDE has as many growing modes as this has negative eigenvalues.
        """
        hessian = Hessian(self.state)
        count = 4 if self.guess is None else len(self.guess)
        guess, self.guess = self.guess, None
        while True:
            values, vectors = hessian.lowest(count, guess)
            if values[-1] > _CLEARLY_POSITIVE or len(values) < count:
                return values, vectors
            count, guess = count + max(4, count // 2), vectors

    @property
    def known_vectors(self) -> Array | None:
        """The eigenvectors if they have been computed: a `guess` for the next point."""
        return self.eigenpairs[1] if "eigenpairs" in vars(self) else None

    @cached_property
    def curvatures(self) -> Array:
        if self.state.is_uniform:
            return uniform_curvatures(self.state.gridded)
        return self.eigenpairs[0]

    @property
    def unstable_modes(self) -> int:
        return int((self.curvatures < -NEUTRAL).sum())

    @property
    def unstable_or_neutral(self) -> int:
        return int((self.curvatures <= NEUTRAL).sum())


def _unit(gridded: GriddedModel) -> Array:
    """The factor on each species' √ρ that makes them count alike, and all of them a unit vector."""
    return (gridded.mass * len(gridded.mass)) ** -0.5


@dataclass(frozen=True)
class Family:
    """The models along one parameter, from `low` to `high`."""

    gridded_at: Callable[[float], GriddedModel]
    low: float
    high: float

    @property
    def span(self) -> float:
        return self.high - self.low

    def show(self, parameter: float) -> str:
        return f"{parameter if abs(parameter) > 1e-8 * self.span else 0:.8g}"

    def solve_at(self, parameter: float, log_density: Array) -> Point | None:
        state = nearest_equilibrium(State(self.gridded_at(parameter), log_density), TOLERANCE, 12)
        return Point(state, parameter) if state else None

    def vector(self, point: Point, direction: Direction) -> Array:
        """A direction in the coordinates in which length is measured."""
        state = point.state
        change = direction.log_density - state.mean(direction.log_density)
        return np.append(
            self.position(point)[:-1] * change.ravel() / 2, direction.parameter / self.span
        )

    def position(self, point: Point) -> Array:
        root = point.state.root * point.state.grid.cell_volume**0.5 * _unit(point.state.gridded)
        return np.append(root, point.parameter / self.span)

    def unit(self, point: Point, direction: Direction) -> Direction:
        return direction.scaled(1 / float(np.linalg.norm(self.vector(point, direction))))

    def tangent(self, point: Point, heading: Array) -> Direction:
        """The unit tangent on the side of the vector `heading`."""
        return self.unit(point, self._bordered(point, np.zeros_like(point.state.root), heading, 1))

    def step(self, start: Point, direction: Direction, length: float) -> Point | None:
        """The equilibrium on the plane `length` ahead of `start`, if Newton's method finds one."""
        heading, origin = self.vector(start, direction), self.position(start)
        point, change, worst = start, direction.scaled(length), np.inf
        for iteration in range(_MAX_CORRECTIONS):
            parameter = point.parameter + change.parameter
            if not self.low - 1e-9 * self.span <= parameter <= self.high + 1e-9 * self.span:
                return None
            parameter = min(max(parameter, self.low), self.high)
            with np.errstate(all="ignore"):
                log_density = point.state.log_density + change.log_density
                point = Point(State(self.gridded_at(parameter), log_density), parameter)
                gap = length - heading @ (self.position(point) - origin)
                if point.state.converged(TOLERANCE) and abs(gap) < 1e-9:
                    return point
                if not point.state.residual < worst:
                    return None
            if iteration == 0:  # Newton's method may get a little worse before it converges
                worst = 4 * point.state.residual + 1e-3 * point.state.gridded.mean_diffusion
            change = self._bordered(point, point.state.defect, heading, gap)
        return None

    def _bordered(self, point: Point, defect: Array, heading: Array, gap: float) -> Direction:
        """The change that removes `defect` to first order and advances by `gap` along `heading`."""
        state = point.state
        hessian = Hessian(state)
        inward = _DIFFERENCE * (1 if point.parameter < self.low + self.span / 2 else -1)
        nearby = State(self.gridded_at(point.parameter + inward * self.span), state.log_density)
        drift = (nearby.defect - state.defect) / inward
        spread = np.ptp(state.gridded.diffusion * drift, axis=state.grid.space_axes).max()
        if spread < 1e-7 * np.abs(state.potential).max():
            drift = np.zeros_like(drift)  # only round-off, as on the uniform branch
        weight = hessian.from_log * state.grid.cell_volume**0.5
        row = heading[:-1].reshape(drift.shape) * _unit(state.gridded) / state.gridded.noisiness
        column = weight * drift.ravel()

        def apply(v: Array) -> Array:
            psi = v[:-1]
            top = hessian.pinned(psi) + REGULARISATION * psi + v[-1] * column
            return np.append(top, row.ravel() @ psi / 2 + heading[-1] * v[-1])

        solution = solve_linear(apply, np.append(-weight * defect.ravel(), gap))
        induced = hessian.induced(solution[:-1]).reshape(drift.shape) / state.grid.cell_volume**0.5
        return Direction(-defect - solution[-1] * drift - induced, float(solution[-1]) * self.span)
