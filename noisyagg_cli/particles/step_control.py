"""Whether the time step is short enough, and for `dt: auto` the step that would be."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.particles.dynamics import STIFF
from noisyagg_cli.particles.ensemble import Ensemble
from noisyagg_cli.particles.schedule import Leg, next_leg
from noisyagg_cli.particles.twin import BLOWN_UP, Bias, Twin

# `auto` keeps the bias below this share of the sampling error, and below this value.
_SHARE_OF_SAMPLING, _LARGEST_BIAS = 0.5, 0.01
# It takes at least the first number of steps, and at most the second.
_FEWEST_STEPS, _MOST_STEPS = 100, 1_000_000
# The fewest steps between two breakpoints of the formulas in t, for a given step and for `auto`.
_STEPS_IN_A_PHASE = {False: 4, True: 32}
# Measuring costs a few steps, so it waits until their number has grown by this share.
_BETWEEN_MEASUREMENTS = 0.1
# No stiffness is kept above this, so that it stays a number.
_HOPELESS = 1e6


@dataclass
class StepControl:
    """The step, and the worst that has been seen of it. `bin_widths` are those of the result.

    A twin cannot be relied on to show a stiff step, since both may then be scattered alike; nor a
    narrow force that both step over, whose key is `skipped`.
    """

    dt: float
    end: float
    bin_widths: Array
    auto: bool = False
    bias: Bias = Bias()  # noqa: RUF009
    stiffness: float = 0.0
    next_measurement: int = 0
    skipped: str = ""
    # The least and the largest coordinates at which the population has been seen, on each axis.
    seen: list[list[float]] = field(default_factory=list)

    @classmethod
    def choose(cls, ensemble: Ensemble, given: float | None, end: float, widths: Array) -> Self:
        """The first step. That of `auto` is a guess from the start alone."""
        dt, dynamics = given or end / _FEWEST_STEPS, ensemble.dynamics
        if given and not dynamics.shortens:
            return cls(dt, end, widths)
        seen = _extent(ensemble, [])
        with np.errstate(all="ignore"):
            while dt > 2 * end / _MOST_STEPS and (
                dynamics.stiffness(ensemble.state, 0.0, dt) > STIFF / 4
                or (not given and dynamics.skipped_force(ensemble.state, 0.0, 2 * dt, seen))
            ):
                dt /= 2
        return cls(dt, end, widths, auto=not given)

    def advance(self, ensemble: Ensemble, target: float, seconds: float) -> None:
        """Step towards `target` for about that many seconds, and check the step at a breakpoint."""
        pause = ensemble.dynamics.model.next_stop(ensemble.time, math.inf)
        leg = self._leg(ensemble, target)
        ensemble.advance(leg.longest, leg.end, seconds)
        if ensemble.time >= pause:
            self.measure_stiffness(ensemble)
            if ensemble.twin:
                ensemble.twin.at_breakpoint(ensemble.time, ensemble.steps)

    def is_shortened_in_places(self, ensemble: Ensemble) -> bool:
        return self._leg(ensemble, self.end) != (self.end, self.dt)

    def _leg(self, ensemble: Ensemble, target: float) -> Leg:
        breakpoints, fewest = ensemble.dynamics.model.breakpoints, _STEPS_IN_A_PHASE[self.auto]
        if self.auto:  # so that starting again with a shorter step also mends a pulse's own bias
            fewest = max(fewest, int(self.end / self.dt) // len(breakpoints))
        return next_leg(breakpoints, ensemble.time, target, self.dt, fewest)

    def measure_stiffness(self, ensemble: Ensemble) -> None:
        dynamics, state, time = ensemble.dynamics, ensemble.state, ensemble.time
        room = dynamics.model.next_stop(time, math.inf) - time  # next to none, just before a jump
        dt = min(self._leg(ensemble, time).longest, room, self.end)
        seen = _extent(ensemble, self.seen)
        self.seen = seen.tolist()
        with np.errstate(all="ignore"):
            now = dynamics.stiffness(state, time, dt, ensemble.strain)
            self.skipped = self.skipped or dynamics.skipped_force(state, time, dt, seen)
        self.stiffness = max(self.stiffness, min(now, _HOPELESS))

    def at_saved_time(self, ensemble: Ensemble) -> None:
        if ensemble.steps >= self.next_measurement:
            self.next_measurement = round((1 + _BETWEEN_MEASUREMENTS) * ensemble.steps) + 10
            self.bias = self.bias_up_to_now(ensemble)
            self.measure_stiffness(ensemble)

    def up_to_now(self, ensemble: Ensemble) -> Self:
        """With a measurement that leaves the schedule alone, so that a longer run is the same."""
        latest = replace(self, bias=self.bias_up_to_now(ensemble))
        latest.measure_stiffness(ensemble)
        return latest

    def bias_up_to_now(self, ensemble: Ensemble) -> Bias:
        if not (ensemble.twin and ensemble.steps):
            return self.bias
        return self.bias.or_worse(ensemble.twin.bias(ensemble.state, ensemble.time))

    def twin(self, ensemble: Ensemble) -> Twin:
        finest = ensemble.dynamics.finest_waves(self.bin_widths, self.dt)
        return Twin.of(ensemble.dynamics, len(ensemble.state), finest)

    def shorter(self, ensemble: Ensemble, given: bool, at_least: float = 0.0) -> float | None:
        """The step with which to start again, if any. `auto` shortens it `at_least` that much.

        That of `auto` keeps to half the stiffness allowed. One that is `given` need only be stable.
        """
        if given and not ensemble.dynamics.shortens:
            return None
        allowed = min(_SHARE_OF_SAMPLING * sampling_error(ensemble), _LARGEST_BIAS)
        excess = self.bias.size / allowed if self.bias.beyond_chance > allowed / 2 else 0.0
        factor = max(
            excess ** (1 / ensemble.dynamics.weak_order),
            2 * self.stiffness / STIFF,
            2.0 * bool(self.skipped),
            at_least,
        )
        if given:
            factor = max(self.stiffness / STIFF, 2.0 * (self.bias == BLOWN_UP))
        dt = max(self.dt / float(np.clip(1.5 * factor, 2, 20)), self.end / _MOST_STEPS)
        return dt if factor > 1 and dt < 0.9 * self.dt else None

    def warnings(self, ensemble: Ensemble, remedy: str) -> list[str]:
        chance, found = sampling_error(ensemble), []
        if self.bias.beyond_chance > chance:
            found.append(
                f"The time step biases the result by about {self.bias.size:.2g} (step_bias), which "
                f"is more than its sampling error of {chance:.2g}."
            )
        elif self.stiffness > STIFF:
            found.append(
                "The time step is too long: for a part of the population, the force changes by "
                "more than 40% within one step."
            )
        if self.skipped:
            found.append(
                f"The time step is too long: it can carry a particle across a narrow feature of "
                f"{self.skipped}."
            )
        return [f"{text} {remedy}" for text in found]


def _extent(ensemble: Ensemble, earlier: list[list[float]]) -> Array:
    """The least and the largest coordinates of the moving species, and of some earlier points."""
    dynamics, points = ensemble.dynamics, list(earlier)
    for s in dynamics.model.moving:
        places = dynamics.places(ensemble.state, s)
        points += [[x.min() for x in places], [x.max() for x in places]]
    return np.array([np.min(points, axis=0), np.max(points, axis=0)])


def sampling_error(ensemble: Ensemble) -> float:
    """That of a mean ⟨e^(ikX)⟩ over independent particles."""
    return float((len(ensemble.state) * sum(ensemble.dynamics.population.counts)) ** -0.5)
