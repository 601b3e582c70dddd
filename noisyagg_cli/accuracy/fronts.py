"""The change of method for a noisy model that forms fronts, under a pressure or by crowding.

Such a model starts with a series, which is far more accurate as long as the fronts are wide.
Finite volumes take over if the fronts make it too slow, or if it rings past a capacity.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from noisyagg_cli.accuracy import constants
from noisyagg_cli.accuracy.refinement import Refinement
from noisyagg_cli.accuracy.solution import Plan, Solution


@dataclass(frozen=True)
class FrontFallback:
    """Says when a series should give way to finite volumes, whose first plan `make_plan` gives.

    `refinement` is theirs, or None on given points.
    """

    make_plan: Callable[[], Plan]
    refinement: Refinement | None

    def instead_of(self, plan: Plan, steps_left: float = 0.0) -> Plan:
        """A plan itself, or that of finite volumes if it is a series that would take too long.

        `steps_left` are those to the end of the run, at their present length.
        """
        if not (plan.is_spectral and self.refinement):
            return plan
        # The points that finite volumes need grow like this with the accuracy.
        factor = math.sqrt(max(constants.FRONT_ACCURACY[1] / self.refinement.goal.accuracy, 1))
        many, most = (factor * n for n in constants.TERMS_AT_FRONTS[len(plan.shape)])
        gridded = self.refinement.gridded
        work = steps_left * (gridded.with_shape(plan.shape).size + constants.OVERHEAD_OF_STEP)
        # Only under a pressure do finite volumes take far longer steps than a series.
        is_slow = gridded.has_pressure and work > constants.MOST_WORK
        return self.make_plan() if max(plan.shape) > (many if is_slow else most) else plan

    def after_overshoot(self, solution: Solution, saved: bool) -> Plan | None:
        """The plan of finite volumes, if the run is a series that has passed a capacity."""
        accuracy = self.refinement.goal.accuracy if self.refinement else 0.0
        is_due = saved or accuracy >= constants.EARLY_OVERSHOOT_ACCURACY
        is_over = is_due and solution.plan.is_spectral and solution.overshoot > constants.OVERSHOOT
        return self.make_plan() if is_over else None
