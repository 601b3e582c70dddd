"""The sign and the size of a mobility, which must not be negative on the states that occur."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas.tree import Values
from noisyagg_cli.model.box import AXIS_NAMES, Box
from noisyagg_cli.model.fields import Coordinates, Field
from noisyagg_cli.model.variables import TIME, LazyValues, typical_at

# A mobility may fall below 0 by this share of its largest value, and the densities and mean fields
# in it may be off by this share of theirs. That is the round-off after a few transforms.
SIGN_ROUND_OFF = 1e-12


def describe_negative(mobility: Field, x: Coordinates, state: Values, among: Any, time: Any) -> str:
    """The words after a mobility's key on its lowest value `among` the points of a mask.

    The points `x`, the `state`, the mask and the `time` broadcast against each other. The time is
    None for a steady state.
    """
    place = dict(zip(AXIS_NAMES, x, strict=False)) | ({} if time is None else {TIME: time})
    population = {name: state[name] for name in sorted(mobility.variables - {TIME})}
    values = np.where(among, mobility.value(x, state), np.inf)
    shape = np.broadcast(values, *place.values()).shape
    lowest = np.unravel_index(np.broadcast_to(values, shape).argmin(), shape)

    def listed(named: dict[str, Any]) -> str:
        return ", ".join(f"{k} = {np.broadcast_to(v, shape)[lowest]:.6g}" for k, v in named.items())

    where = f", where {listed(population)}" * bool(population)
    return (
        f"must not be negative, but is {values.min():.3g} at {listed(place)}{where}. Keep the "
        "population out of such states, or cut the formula off with max(0, …)."
    )


def negative_in_any_state(
    mobility: Field, box: Box, x: Coordinates, everywhere: bool
) -> Iterator[str]:
    """At most one `describe_negative`, for a mobility in the position and the time alone.

    It is sampled at the points `x`, and within its narrow features. Unless the mass gets
    `everywhere`, a mobility is at fault only if it is negative in all places at once.
    """
    if mobility.variables - {TIME} or not (features := mobility.features(box)):
        return
    anywhere = everywhere or not mobility.uses_position
    times = sorted({0.0, features.end, *(state[TIME] for state in mobility.states(box))})
    samples: list[tuple[Coordinates, Any]] = [(x, time) for time in times]
    if anywhere:
        centres = features.cells.centres
        samples.append(([centres[name] for name in AXIS_NAMES[: len(x)]], centres.get(TIME, 0.0)))
    values = [mobility.value(points, typical_at(time)) for points, time in samples]
    allowed = SIGN_ROUND_OFF * max(
        np.abs(part[np.isfinite(part)]).max(initial=0) for part in values
    )
    for (points, time), part in zip(samples, values, strict=True):
        if (np.any if anywhere else np.all)(negative := part < -allowed):
            yield describe_negative(mobility, points, typical_at(time), negative, time)
            return


def typical_mobility(mobility: Field | None, box: Box) -> float:
    """About the largest value of a mobility in a box, whether other agents are near or not."""
    if mobility is None:
        return 1.0
    states = [*mobility.states(box), LazyValues(lambda name: 0.0)]
    with np.errstate(all="ignore"):
        values: Array = np.array([np.max(mobility.value(box.samples, s)) for s in states])
    return float(values[np.isfinite(values)].max(initial=0)) or 1.0
