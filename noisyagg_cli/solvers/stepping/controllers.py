"""Controllers of the step size: fixed steps, or adaptive ones by proportional-integral control.

The adaptive controller also detects stiffness. When stability rather than accuracy limits the
explicit step, a much longer implicit one meets the tolerance too. So now and then a RODAS step is
tried, of the length at which it would break even, and such steps go on for as long as they stay
about that long. Their cost is estimated from the size of the grid and never timed, so that a run
gives the same numbers on a busy machine.

Source for PI control: the page "Step size controllers" of Diffrax's documentation.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.system import System
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.solvers import dense_limits
from noisyagg_cli.solvers.stepping.dense_output import DenseOutput
from noisyagg_cli.solvers.stepping.rodas import RODAS, implicit_cost
from noisyagg_cli.solvers.stepping.stepper import Stepper

# A step may be this much longer than planned, if that saves one before a saved time.
_STRETCH = 1.05
# Far from a saved time, steps are rounded down to a ladder, so ETDRK4 can reuse its coefficients.
_FAR_STEPS, _RUNGS_PER_OCTAVE = 12, 8
# At the limit of stability the error would hover at the tolerance and mask slow changes, so it
# must also stay below this fraction of what the step changed.
_FRACTION_OF_CHANGE = 0.02
# After the system has refused an accurate step, steps drop below it and then creep back.
_CEILING_DROP, _CEILING_RISE = 0.7, 1.02
# A trial that passes saved times may reach far beyond the end of the run, and be wasted. So the
# wait for one that costs over `_CHEAP_TRIAL` explicit steps grows with its cost, by a factor of
# at most `_LONGEST_WAIT`.
_CHEAP_TRIAL, _LONGEST_WAIT = 14, 4
# The wait between trials of implicit steps doubles up to this many times their cost.
_MAX_PATIENCE = 32
# Under a strong pressure an explicit step can have over a hundred times the true error of an
# implicit one with the same estimate. At fourth order that is worth this factor in a step's length.
_LARGEST_ADVANTAGE = 4
# A step's end has much less error than its estimate, and its dense output nearly all of it. So the
# estimate of a step that passes a saved time counts this many times.
_PASSING_SAFETY = 2.5
# With that and the test of its dense output, a step must be this many gaps long to gain by passing.
_WORTH_PASSING = 1.5
# A force must be able to switch on at once, even from the uniform state. So the forcing error is
# measured against at least the first departure, and is not tested when dt < the second times t.
_SMALLEST_DEPARTURE, _INSTANT = 1e-3, 1e-11
# The fraction of a step at which a cubic departs most from the parabola through its start, middle
# and end; and the weights of those three in the parabola's value there.
_TEST_NODE = 0.5 - 12**-0.5
_PARABOLA = np.array([1 / 6 + 12**-0.5, 2 / 3, 1 / 6 - 12**-0.5])


class _Gains(NamedTuple):
    """A PI controller multiplies the step by safety · error^(−current) · last error^(previous).

    The errors are fractions of what was allowed, and the factor is at most `largest`.
    """

    safety: float
    current: float
    previous: float
    largest: float

    def next_step(self, taken: float, planned: float, error: float, last: float = 1.0) -> float:
        # An error below 1e-6 is round-off, and says nothing about a longer step.
        factor = self.safety * max(error, 1e-6) ** -self.current * last**self.previous
        factor = min(factor, self.largest)
        # A step that was cut short to land on a saved time says little against the planned one.
        return max(factor * taken, planned if factor >= 1 else 0.0)


# At the limit of stability, a controller without memory would swing between accepting and
# rejecting. Implicit steps have no such limit.
_EXPLICIT = _Gains(safety=0.92, current=0.2, previous=0.06, largest=3.0)
_IMPLICIT = _Gains(safety=0.85, current=0.25, previous=0.0, largest=5.0)


@dataclass
class ControllerState:
    """The time, the counts of steps, and all that a controller remembers from step to step.

    With the state of the system, it lets a run go on exactly as it would have. Checkpoints store
    these fields by name.
    """

    time: float = 0.0
    steps: int = 0
    rejected: int = 0
    implicit_steps: int = 0
    # The next step of each kind. An implicit step of 0 means that steps are explicit for now.
    explicit_dt: float = 0.0
    implicit_dt: float = 0.0
    # The error of the last explicit step, as a fraction of what was allowed.
    last_error: float = 1.0
    # The error of the last step of either kind, relative to the state.
    step_error: float = 0.0
    # The longest explicit step, since an accurate one went below zero or raised the energy.
    ceiling: float = 1e300
    # The steps until RODAS is tried again, in multiples of `implicit_cost`; and that step's number.
    patience: float = 1.0
    next_trial: int = 0

    def even_step(self, longest: float, target: float) -> tuple[float, float]:
        """The length and the end of a step that divides the way to `target` evenly."""
        remaining = target - self.time
        dt = remaining / max(1, math.ceil(remaining / longest - 1e-3))
        return dt, target if dt == remaining else self.time + dt


class Controller(ABC):
    """Chooses the length of each step, and accepts or rejects it."""

    @abstractmethod
    def attempt(
        self,
        stepper: Stepper,
        state: Array,
        progress: ControllerState,
        target: float,
        gap: float,
    ) -> Array | DenseOutput | None:
        """Try one step towards `target`, update `progress`, and return the new state.

        A step that is longer than the `gap` between saved times may pass `target`, and returns its
        dense output. A rejected step returns None. Raises ComputationError if no step would do.
        """


@dataclass(frozen=True)
class FixedSteps(Controller):
    """Steps of length `dt`, shortened evenly to land on saved times and on jumps in t."""

    dt: float

    def attempt(
        self,
        stepper: Stepper,
        state: Array,
        progress: ControllerState,
        target: float,
        gap: float,
    ) -> Array:
        system, time = stepper.system, progress.time
        dt, end = progress.even_step(self.dt, system.next_stop(time, target))
        new, _ = stepper.step(state, time, dt, end)
        if not (np.abs(new) <= 2 * system.coefficient_bound).all():
            raise ComputationError(
                f"The solution blew up at t = {time:.6g} and would turn into NaN. "
                "Lower solver.pde.dt, or use solver.pde.method=auto."
            )
        progress.time, progress.steps = end, progress.steps + 1
        return new


@dataclass(frozen=True)
class AdaptiveSteps(Controller):
    """Keeps each step's local error below `tolerance` times the density's distance from uniform.

    Where the system is stiff, RODAS takes over from the given stepper. Its linear solves are made
    for `linear_tolerance`, which is `tolerance` by default. Only its steps pass a target, and not
    if the system has bounds to keep, or formulas in t, which may not hold after the run's end.
    """

    tolerance: float = 1e-7
    linear_tolerance: float | None = None

    def attempt(
        self,
        stepper: Stepper,
        state: Array,
        progress: ControllerState,
        target: float,
        gap: float,
    ) -> Array | DenseOutput | None:
        system = stepper.system
        if not progress.explicit_dt:
            progress.explicit_dt = self._first_step(system, state, target)
        target = system.next_stop(progress.time, target)
        if system.has_bounds or not system.is_autonomous:
            gap = math.inf
        if not progress.implicit_dt and progress.steps >= progress.next_trial:
            _begin_trial_if_due(system, state, progress, target, gap)
        if not progress.implicit_dt:
            return self._explicit_step(stepper, state, progress, target)
        new = self._implicit_step(system, state, progress, target, gap)
        _end_implicit_steps_if_short(system, state, progress)
        return new

    def _first_step(self, system: System, state: Array, target: float) -> float:
        rate = system.relative_rate(system.decode(state))
        if not math.isfinite(rate):
            raise ComputationError("The forces are NaN or infinite at t = 0. Check the potentials.")
        return min(0.1 * self.tolerance**0.25 / max(rate, 1e-300), target / 8)

    def _explicit_step(
        self, stepper: Stepper, state: Array, progress: ControllerState, target: float
    ) -> Array | None:
        planned, longest = progress.explicit_dt, _STRETCH * progress.explicit_dt
        if target - progress.time > _FAR_STEPS * longest:
            longest = 2 ** (math.floor(_RUNGS_PER_OCTAVE * math.log2(longest)) / _RUNGS_PER_OCTAVE)
        dt, end = progress.even_step(longest, target)
        step = stepper.step(state, progress.time, dt, end)
        new, error = self._judge(stepper.system, state, *step, progress, dt, end, capped=True)
        if new is not None:
            wanted = _EXPLICIT.next_step(dt, planned, error, progress.last_error)
            progress.last_error = max(error, 1e-2)
            progress.ceiling = min(_CEILING_RISE * progress.ceiling, ControllerState.ceiling)
            progress.explicit_dt = min(wanted, progress.ceiling)
            return new
        if error <= 1:
            progress.ceiling = _CEILING_DROP * dt
        progress.explicit_dt = _after_rejection(dt, error)
        if progress.explicit_dt < 1e-13 * max(progress.time, 1e-6 * target):
            raise ComputationError(
                f"The time step collapsed at t = {progress.time:.6g}: the density concentrates "
                f"beyond the grid, or turns into NaN. {stepper.system.finer_grid_hint}"
            )
        return None

    def _implicit_step(
        self, system: System, state: Array, progress: ControllerState, target: float, gap: float
    ) -> Array | DenseOutput | None:
        stepper = RODAS(system, self.linear_tolerance or self.tolerance)
        dt, end = progress.implicit_dt, progress.time + progress.implicit_dt
        if dt < _WORTH_PASSING * gap:
            dt, end = progress.even_step(dt, target)
        output, estimate = stepper.dense_step(state, progress.time, dt, end, tested=end > target)
        estimate = estimate * _PASSING_SAFETY if end > target else estimate
        new, error = self._judge(system, state, output.at(end), estimate, progress, dt, end)
        if new is None:
            progress.implicit_dt = _after_rejection(dt, error)
            return None
        progress.implicit_steps += 1
        progress.implicit_dt = _IMPLICIT.next_step(dt, progress.implicit_dt, error)
        return output if end > target else new

    def _judge(
        self,
        system: System,
        state: Array,
        new: Array,
        estimate: Array | None,
        progress: ControllerState,
        dt: float,
        end: float,
        capped: bool = False,
    ) -> tuple[Array | None, float]:
        """The state after a step, or None if it is rejected; and its error against what is allowed.

        With `capped`, the error must also be small beside the change that the step makes.
        """
        assert estimate is not None, "Adaptive steps need a stepper that estimates its error."
        time = progress.time
        size, missed, change = system.norms([new, estimate, new - state])
        # Relative to the departure from uniform, so a small perturbation grows at its true rate.
        departure = size - system.uniform_norm
        cap = _FRACTION_OF_CHANGE * change if capped else math.inf
        error = missed / max(min(self.tolerance * departure, cap), 1e-14 * size)
        if error <= 1 and not system.is_autonomous and dt > _INSTANT * time:
            allowed = self.tolerance * max(departure, _SMALLEST_DEPARTURE * size)
            error = max(_forcing_error(system, new, time, dt) / allowed, error)
        admitted = system.admit(state, new, time, self.tolerance) if error <= 1 else None
        if admitted is None:
            progress.rejected += 1
        else:
            progress.time, progress.steps = end, progress.steps + 1
            progress.step_error = missed / size
        return admitted, error


def _begin_trial_if_due(
    system: System, state: Array, progress: ControllerState, target: float, gap: float
) -> None:
    """Plan an implicit step that would break even, if one fits and enough steps have been taken."""
    cost = _relative_cost(system, state, progress.time)
    break_even, wait = cost * progress.explicit_dt, 2 * cost
    if break_even > target - progress.time:
        if break_even < gap:
            return
        wait *= progress.patience * min(max(cost / _CHEAP_TRIAL, 1), _LONGEST_WAIT)
    if progress.steps >= wait:
        progress.implicit_dt = break_even


def _end_implicit_steps_if_short(system: System, state: Array, progress: ControllerState) -> None:
    """Go back to explicit steps if the next implicit one would be far from breaking even."""
    if progress.implicit_dt > implicit_cost(system.shape) * progress.explicit_dt:
        progress.patience = max(progress.patience / 2, 0.5)
        return
    cost = _relative_cost(system, state, progress.time)
    if progress.implicit_dt < cost * progress.explicit_dt / 2:
        progress.implicit_dt, progress.patience = 0.0, min(2 * progress.patience, _MAX_PATIENCE)
        progress.next_trial = progress.steps + round(progress.patience * cost)


def _relative_cost(system: System, state: Array, time: float) -> float:
    """How many times longer than an explicit step an implicit one must be, to be worth its cost.

    Where a splitting far exceeds the diffusion, an explicit step lags behind by more than its
    estimate shows. That counts in favour of implicit steps, if their matrices are dense.
    """
    cost = implicit_cost(system.shape)
    if math.prod(system.shape) > dense_limits.IMPLICIT_STEP:
        return cost
    return cost / min(system.splitting(state, time).excess ** (1 / 3), _LARGEST_ADVANTAGE)


def _after_rejection(dt: float, error: float) -> float:
    """The step to try again with. It is halved if it failed on other grounds than its error."""
    return dt * (max(0.2, 0.8 * error**-0.25) if error > 1 else 0.5)


def _forcing_error(system: System, state: Array, time: float, dt: float) -> float:
    """What a step misses of the formulas in t, which its embedded estimate cannot see.

    A step integrates the parabola through three of their values. This compares N with that
    parabola where they are likeliest to differ. The system's breakpoints see to it that no pulse
    lies between these samples.
    """
    times = time + dt * np.array([0, 0.5, 1, _TEST_NODE])
    *seen, tested = (system.nonlinear(state, node) for node in times.tolist())
    return dt / 6 * system.norm(tested - np.tensordot(_PARABOLA, seen, 1))
