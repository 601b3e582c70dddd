"""What a run in time remembers from step to step, apart from the state of its system."""

import math
from dataclasses import dataclass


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
