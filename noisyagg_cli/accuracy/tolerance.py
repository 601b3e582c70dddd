"""The tolerance of steps: its default, and how it follows a spectral run's error under `auto`.

How much of a step's error survives depends on the flow: a forming cluster damps it, and an
instability amplifies it. So the tolerance is set anew whenever the error has been estimated, much
as a step size is after each step.
"""

import numpy as np

from noisyagg_cli.accuracy import constants
from noisyagg_cli.accuracy.goal import AccuracyGoal
from noisyagg_cli.accuracy.solution import Plan
from noisyagg_cli.arrays import Array


def default_tolerance(goal: AccuracyGoal | None, plan: Plan | None = None) -> float:
    """The tolerance of steps if the user gives none. It depends on the plan only at fronts."""
    if plan and plan.has_limiters:
        share = constants.FRONT_TOLERANCE_SHARE * goal.accuracy if goal else 1.0
        # On given points, the error of the steps should stay well below that of the cells.
        return share if goal and goal.limit else min(share, max(plan.shape) ** -2)
    if goal and goal.limit:
        return float(f"{constants.TOLERANCE_SHARE * goal.accuracy:.3g}")
    return constants.TOLERANCE_ON_GIVEN_POINTS


def next_tolerance(
    plan: Plan, accuracy: float, before: float, error: float, density: Array
) -> float:
    """The tolerance after an interval in which the run's error went from `before` to `error`.

    It rises while the error is well within the accuracy, and falls if the interval took too much of
    what was left. `density` is the present one.
    """
    to_target = max(constants.TARGET_SHARE * accuracy / max(error, 1e-300), 1)
    affordable = constants.SHARE_OF_INTERVAL * (accuracy - error) / max(error - before, 1e-300)
    least, most = constants.TOLERANCE_CUT, constants.TOLERANCE_RISE
    factor = min(max(min(to_target, affordable if error > before else most), least), most)
    return bounded(factor * plan.present_tolerance, plan, accuracy, density)


def bounded(tolerance: float, plan: Plan, accuracy: float, density: Array) -> float:
    """The nearest tolerance that a plan allows for a density.

    Close to the uniform state a pattern may be about to grow, and errors with it, long before any
    estimate shows that. So the less contrast a density has, the tighter the tolerance.
    """
    loosest = plan.tolerance
    # A tolerance below the default is the user's, or that of an attempt after one that failed.
    if plan.tolerance > 0.99 * constants.TOLERANCE_SHARE * accuracy:
        loosest = max(
            loosest, min(constants.LOOSEST_SHARE * accuracy, constants.LOOSEST_TOLERANCE_OF_RUN)
        )
    rows = density.reshape(len(density), -1)
    contrasts = np.minimum(1 - rows.min(axis=1) / rows.max(axis=1), 1)
    # A flat species beside others may just be passive, so it only forbids a looser tolerance.
    ceiling = min(
        loosest * contrasts.max() ** 2, max(loosest * contrasts.min() ** 2, plan.tolerance)
    )
    tightest = max(plan.tolerance / constants.TIGHTEST_FACTOR, constants.SMALLEST_TOLERANCE)
    return max(min(tolerance, float(ceiling)), min(tightest, plan.tolerance))
