"""Whether the time step is short enough, and for `dt: auto` the step that would be."""

from dataclasses import dataclass

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.forcing import is_too_fast
from noisyagg_cli.particles.ensemble import Ensemble
from noisyagg_cli.particles.schemes import WEAK_ORDERS, Scheme
from noisyagg_cli.particles.twin import Bias, Twin

# A step is too long if a typical force changes by this share in it. A twin cannot be relied on to
# show that, since both may then be scattered alike. `auto` keeps to half of it.
_STIFF = 0.4
# `auto` keeps the bias below this share of the sampling error, and below this value.
_SHARE_OF_SAMPLING, _LARGEST_BIAS = 0.5, 0.01
# It takes at least the first number of steps, and at most the second.
_FEWEST_STEPS, _MOST_STEPS = 100, 1_000_000
# Measuring costs a few steps, so it waits until their number has grown by this share.
_BETWEEN_MEASUREMENTS = 0.1


@dataclass
class StepControl:
    """The step, and the worst that has been seen of it. `bin_widths` are those of the result."""

    dt: float
    end: float
    bin_widths: Array
    bias: Bias = Bias()  # noqa: RUF009
    stiffness: float = 0.0
    next_measurement: int = 0

    @classmethod
    def choose(
        cls, scheme: Scheme, positions: Array, end: float, bin_widths: Array
    ) -> "StepControl":
        """The first guess of `auto`, from the start alone."""
        dt, model = end / _FEWEST_STEPS, scheme.forces.model
        with np.errstate(all="ignore"):
            while dt > 2 * end / _MOST_STEPS and (
                scheme.stiffness(positions, 0.0, dt) > _STIFF / 4
                or (model.timed and is_too_fast(model, end, 2 * dt))
            ):
                dt /= 2
        return cls(dt, end, bin_widths)

    def measure_stiffness(self, scheme: Scheme, ensemble: Ensemble) -> None:
        with np.errstate(all="ignore"):
            now = scheme.stiffness(ensemble.positions, ensemble.time, min(self.dt, self.end))
        self.stiffness = max(self.stiffness, now)

    def at_saved_time(self, scheme: Scheme, ensemble: Ensemble) -> None:
        if ensemble.steps >= self.next_measurement:
            self.next_measurement = round((1 + _BETWEEN_MEASUREMENTS) * ensemble.steps) + 10
            self.bias = self.bias_up_to_now(ensemble)
            self.measure_stiffness(scheme, ensemble)

    def bias_up_to_now(self, ensemble: Ensemble) -> Bias:
        if not (ensemble.twin and ensemble.steps):
            return self.bias
        return self.bias.or_worse(ensemble.twin.bias(ensemble.positions, ensemble.time))

    def twin(self, scheme: Scheme, positions: Array) -> Twin:
        """Its finest scale is that of the bins, or that which one step's noise leaves."""
        jump = max(noise.sigma for noise in scheme.forces.model.noises) * self.dt**0.5
        return Twin.of(
            scheme, positions, np.maximum(np.pi / self.bin_widths, 1 / jump if jump else 0)
        )

    def shorter(self, bias: Bias, ensemble: Ensemble, method: str) -> float | None:
        """The step with which `auto` should start again, if any."""
        allowed = min(_SHARE_OF_SAMPLING * sampling_error(ensemble), _LARGEST_BIAS)
        excess = bias.size / allowed if bias.beyond_chance > allowed / 2 else 0.0
        factor = max(excess ** (1 / WEAK_ORDERS[method]), 2 * self.stiffness / _STIFF)
        dt = max(self.dt / float(np.clip(1.5 * factor, 2, 20)), self.end / _MOST_STEPS)
        return dt if factor > 1 and dt < 0.9 * self.dt else None

    def warnings(self, bias: Bias, ensemble: Ensemble, scheme: Scheme, remedy: str) -> list[str]:
        model, chance, found = scheme.forces.model, sampling_error(ensemble), []
        if bias.beyond_chance > chance:
            found.append(
                f"The time step biases the result by about {bias.size:.2g} (step_bias), which is "
                f"more than its sampling error of {chance:.2g}."
            )
        elif self.stiffness > _STIFF:
            found.append(
                "The time step is too long: a typical force changes by more than 40% within one "
                "step."
            )
        if model.timed and is_too_fast(model, self.end, self.dt):
            found.append(
                "The time step is too long for the formulas in t: one of them typically changes by "
                "over a tenth of its range within a step."
            )
        return [f"{text} {remedy}" for text in found]


def sampling_error(ensemble: Ensemble) -> float:
    """That of a mean ⟨e^(ikX)⟩ over independent particles."""
    return float(ensemble.positions[..., 0].size ** -0.5)
