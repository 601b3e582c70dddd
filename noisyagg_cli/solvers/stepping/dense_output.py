"""The solution within one step, as a cubic polynomial in time: a continuous extension."""

from typing import NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array


class DenseOutput(NamedTuple):
    """c(s) = (1 − s) c₀ + s c₁ + s (1 − s) (d₀ + s d₁), at the fraction s of a step.

    `coefficients` holds the four states c₀, c₁, d₀ and d₁.
    """

    start: float
    end: float
    coefficients: Array

    def at(self, time: float) -> Array:
        """The state at a time within the step."""
        if time == self.end:
            return self.coefficients[1].copy()
        s = (time - self.start) / (self.end - self.start)
        return self._combined([1 - s, s, s * (1 - s), s * s * (1 - s)])

    def rate_at(self, time: float) -> Array:
        """The derivative of `at` by the time."""
        s = (time - self.start) / (self.end - self.start)
        return self._combined([-1, 1, 1 - 2 * s, s * (2 - 3 * s)]) / (self.end - self.start)

    def _combined(self, weights: list[float]) -> Array:
        states = self.coefficients
        entries = np.dot(weights, states.reshape(4, -1).view(float))
        return entries.view(states.dtype).reshape(states.shape[1:])
