"""Steps chosen from a tolerance: exponential ones, and implicit ones while those are cheaper."""

import math
from functools import cached_property

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.pde.exponential import Exponential
from noisyagg_cli.pde.integrator import Clock, Integrator
from noisyagg_cli.pde.rosenbrock import Rosenbrock, implicit_cost
from noisyagg_cli.space.methods import Flow
from noisyagg_cli.space.resolution import finer_grid_hint
from noisyagg_cli.space.spectral_flow import SpectralFlow

_RUNGS_PER_OCTAVE = 8


class Adaptive(Integrator):
    """Keeps each step's error below `tolerance` times the density's distance from uniform.

    When stability rather than accuracy limits the explicit step, a much longer implicit one meets
    the tolerance too. So now and then one is tried, of the length at which it would break even,
    and implicit steps go on for as long as they stay that long. Costs are a fixed model, not
    timings, so that a run is reproducible.
    """

    def __init__(
        self,
        flow: Flow,
        state: Array,
        tolerance: float,
        clock: Clock | None = None,
    ) -> None:
        super().__init__(flow, state, clock)
        self.tolerance = tolerance
        self._explicit = Exponential(flow)
        self._implicit = Rosenbrock(flow, tolerance)
        self._cost = implicit_cost(flow.gridded.grid)
        self._spectral = isinstance(flow, SpectralFlow)
        self._energy: float | None = None
        # The size of the uniform density.
        self._mean = (flow.gridded.grid.size if self._spectral else 1) / flow.gridded.grid.volume

    def step_towards(self, target: float) -> None:
        clock = self.clock
        with np.errstate(all="ignore"):
            if not clock.explicit_dt:
                clock.explicit_dt = self._first_step(target)
            break_even = self._cost * clock.explicit_dt
            if (
                not clock.implicit_dt
                and clock.steps >= max(clock.next_trial, 2 * self._cost)
                and target - clock.time >= break_even
            ):
                clock.implicit_dt = break_even
            if clock.implicit_dt:
                self._implicit_step(target, break_even)
            else:
                self._explicit_step(target)

    def _first_step(self, target: float) -> float:
        density = self.flow.decode(self.state)
        speed = float(np.abs(self.flow.rate(density)).max() / density.max())
        if not math.isfinite(speed):
            raise ComputationError("The forces are NaN or infinite at t = 0. Check the potentials.")
        return min(0.1 * self.tolerance**0.25 / max(speed, 1e-300), target / 8)

    def _explicit_step(self, target: float) -> None:
        clock = self.clock
        longest = 1.05 * clock.explicit_dt
        if target - clock.time > 12 * longest:  # a ladder lets the stepper reuse its weights
            longest = 2 ** (math.floor(_RUNGS_PER_OCTAVE * math.log2(longest)) / _RUNGS_PER_OCTAVE)
        dt = self._even_step(longest, target)
        new, error = self._explicit.step(self.state, dt)
        # At the limit of stability the error would hover at the tolerance and mask slow changes,
        # so it must also stay well below what the step changed.
        ratio = self._error_ratio(new, error, 0.02 * self._size(new - self.state))
        if self._settle(new, ratio, dt, target):
            ratio = max(ratio, 1e-6)
            factor = min(0.92 * ratio**-0.2 * clock.last_error**0.06, 3.0)
            clock.last_error = max(ratio, 1e-2)
            # A step cut short by a saved time says little against the longer one.
            kept = clock.explicit_dt if factor >= 1 else 0.0
            clock.ceiling = min(1.02 * clock.ceiling, 1e300)
            clock.explicit_dt = min(max(factor * dt, kept), clock.ceiling)
            return
        if ratio <= 1:  # the error gave no sign of this limit, so near it again only slowly
            clock.ceiling = 0.7 * dt
        clock.explicit_dt = dt * _shrinkage(ratio)
        if clock.explicit_dt < 1e-13 * max(clock.time, 1e-6 * target):
            raise ComputationError(
                f"The time step collapsed at t = {clock.time:.6g}: the density concentrates beyond "
                f"the grid, or turns into NaN. {finer_grid_hint(self.flow.gridded.grid)}"
            )

    def _implicit_step(self, target: float, break_even: float) -> None:
        clock = self.clock
        dt = self._even_step(clock.implicit_dt, target)
        new, error = self._implicit.step(self.state, dt)
        ratio = self._error_ratio(new, error, math.inf)
        if self._settle(new, ratio, dt, target):
            clock.implicit_steps += 1
            factor = min(0.85 * max(ratio, 1e-6) ** -0.25, 5.0)
            clock.implicit_dt = max(factor * dt, clock.implicit_dt if factor >= 1 else 0.0)
        else:
            clock.implicit_dt = dt * _shrinkage(ratio)
        if clock.implicit_dt < 0.5 * break_even:
            clock.implicit_dt = 0.0
            clock.patience = min(2 * clock.patience, 32)
            clock.next_trial = clock.steps + round(clock.patience * self._cost)

    def _size(self, state: Array) -> float:
        """The maximum norm of a change; from Fourier coefficients, a bound that needs no FFT."""
        if self._spectral:
            return float(np.abs(state).sum())
        return float(np.abs(self.flow.decode(state)).max())

    def _error_ratio(self, new: Array, error: Array, cap: float) -> float:
        size = self._size(new)
        # Relative to the departure from uniform, so a small perturbation grows at its true rate.
        allowed = max(min(self.tolerance * (size - self._mean), cap), 1e-14 * size)
        return self._size(error) / allowed

    def _settle(self, new: Array, ratio: float, dt: float, target: float) -> bool:
        admitted = self._admit(new) if ratio <= 1 else None
        if admitted is None:
            self.clock.rejected += 1
            return False
        self._accept(admitted, dt, target)
        return True

    def _admit(self, new: Array) -> Array | None:
        """For finite volumes: refuse a step that goes negative or raises the energy."""
        gridded = self.flow.gridded
        if self._spectral:
            if np.abs(new).max() > 4 * self._mean:
                raise ComputationError(
                    f"The solution blew up at t = {self.clock.time:.6g} and would turn into NaN, "
                    f"because the grid does not resolve it. {finer_grid_hint(gridded.grid)} "
                    "solver.pde.method=finite-volume stays positive on any grid."
                )
            return new
        density = self.flow.decode(new)
        if density.min() < -max(0.01 * self.tolerance, 1e-14) * density.max():
            return None
        # What is left below zero is far inside the tolerance. Cut it, at the same total mass.
        density = np.maximum(density, 0)
        new = self.flow.encode(density / gridded.grid.integrate(density))
        if gridded.model.has_energy:
            if self._energy is None:
                self._energy = gridded.energy(self.flow.decode(self.state)).total
            energy = gridded.energy(self.flow.decode(new))
            scale = sum(map(abs, energy)) + gridded.diffusion + self._kernel_scale
            if energy.total > self._energy + 4e-15 * scale:
                return None
            self._energy = energy.total
        return new

    @cached_property
    def _kernel_scale(self) -> float:
        """The size of Θ∗ρ anywhere in the box, which sets the round-off of its FFT."""
        convolution = self.flow.gridded.convolution
        return float(np.abs(convolution.symbol).max()) / convolution.torus.volume


def _shrinkage(ratio: float) -> float:
    """The factor on a rejected step: `ratio` ≤ 1 if it was refused on other grounds, or NaN."""
    return max(0.2, 0.8 * ratio**-0.25) if ratio > 1 else 0.5
