"""The first time at which a condition on the series holds, and its statistics."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.tree import Formula
from noisyagg_cli.model.series import Census

# A mean passage time must span this many checks.
_FEWEST_CHECKS = 50


@dataclass(frozen=True)
class Passage:
    """It is checked at t = 0, and `every` so many steps. With `stop`, it ends a realization."""

    condition: Formula
    stop: bool = True
    every: int = 1
    counts_clusters: bool = False

    def holds(self, census: Census) -> Any:
        """It does not where it is undefined."""
        return abs(self.condition.value(census.named(self.condition.variables))) > 0


@dataclass(frozen=True)
class PassageTimes:
    """`times` are NaN for those that had not passed by the `end`. Checks are `interval` apart."""

    times: Array
    end: float
    interval: float

    @property
    def _waiting(self) -> int:
        return int(np.isnan(self.times).sum())

    @property
    def _so_far(self) -> Array:
        """Their mean is a lower bound, and a closer one than that of those that have passed."""
        return np.nan_to_num(self.times, nan=self.end)

    def summary(self) -> dict[str, Any]:
        count, times = len(self.times), self._so_far
        spread = count > 1 and self._waiting < count
        return {
            "passed": count - self._waiting,
            "mean_passage_time": float(times.mean()),
            "mean_passage_time_is_bound": self._waiting > 0,
            "passage_time_error": float(times.std(ddof=1)) / math.sqrt(count) if spread else None,
            "median_passage_time": float(np.median(times)) if 2 * self._waiting < count else None,
            "passage_interval": self.interval,
        }

    def warnings(self) -> list[str]:
        count, found = len(self.times), []
        if self._waiting:
            found.append(
                f"{self._waiting} of {count} realizations had not passed by t = {self.end:g}. They "
                "count with that time, so mean_passage_time is only a lower bound. Raise time.end; "
                "the run goes on from where it is."
            )
        if at_once := int((self.times == 0).sum()):
            found.append(
                f"solver.sde.passage.when already holds at t = 0 in {at_once} of {count} "
                "realizations, whose passage time is 0."
            )
        elif not self._waiting and self._so_far.mean() < _FEWEST_CHECKS * self.interval:
            found.append(
                f"The passage is checked every {self.interval:.3g}, which is coarse beside its "
                "mean time, so that comes out late. Lower solver.sde.dt, or passage.check_every."
            )
        return found
