"""How well a time step follows the formulas that depend on the time."""

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.model import Model
from noisyagg_cli.model.variables import TIME, TYPICAL, OnDemand

_SHARES = np.linspace(0, 1, 257)
# Where a cubic departs most from the parabola through the start, the middle and the end.
_WORST_FOR_A_CUBIC = 0.5 - 12**-0.5
# A larger departure, relative to the formula's size, is taken for a jump or a pulse.
_SUDDEN = 1e-3
_PLACES = np.array([[0.13], [0.37], [0.59], [0.83]])


def parabola_weights(share: float | Array) -> Array:
    """Those of the values at the start, the middle and the end, at a share of the way."""
    return np.array(
        [(1 - share) * (1 - 2 * share), 4 * share * (1 - share), share * (2 * share - 1)]
    )


def worst_moments(model: Model, time: float, dt: float) -> list[float]:
    """The shares of a step at which to test it. There are none if nothing changes during it."""
    values = _probed(model, time + dt * _SHARES)
    if not np.ptp(values, axis=1).any():
        return []
    misses = np.abs(values - values[:, [0, len(_SHARES) // 2, -1]] @ parabola_weights(_SHARES))
    misses = (misses / (np.abs(values).max(axis=1, keepdims=True) + 1e-300)).max(axis=0)
    return [_WORST_FOR_A_CUBIC] + [float(_SHARES[misses.argmax()])] * int(misses.max() > _SUDDEN)


def is_too_fast(model: Model, end: float, dt: float) -> bool:
    """Whether a fixed step typically sees a formula change by over a tenth of its range."""
    times = end * (np.arange(1000) * 2**-0.5 % 1)  # spread so that no period can hide between them
    now, later = (_probed(model, times + delay) for delay in (0, min(dt, end) / 2))
    return bool((2 * np.median(np.abs(later - now), axis=1) > 0.1 * np.ptp(now, axis=1)).any())


def _probed(model: Model, times: Array) -> Array:
    """Each formula in t at a few places, as rows over the times."""
    x = [low + (high - low) * np.roll(_PLACES, a) for a, (low, high) in enumerate(model.box.bounds)]
    state = OnDemand(lambda name: times if name == TIME else TYPICAL[name])
    return np.nan_to_num(np.vstack([field.value(x, state) for _, field in model.timed]))
