"""The bounds that finite volumes promise to keep, at every saved time and on any grid."""

import numpy as np

from noisyagg_cli import Result

# Round-off, relative to a mass, a capacity or the parts of an energy, after thousands of steps.
_ROUND_OFF = 1e-11


def broken_bounds(result: Result, masses: list[float], capacity: float | None) -> tuple[str, ...]:
    """A sentence on each bound that a result of `solve-pde` breaks.

    `masses` are those of its species, and `capacity` is the most that their sum may be anywhere.
    """
    density = result.with_species_axis(result["density"])
    totals = density.reshape(*density.shape[:2], -1).sum(axis=-1) * result.grid.cell_volume
    # Each has its excess, and how much of that is round-off.
    excesses = {
        "the density is negative": (-density.min(), 0.0),
        "the mass is off": (np.abs(totals / masses - 1).max(), _ROUND_OFF),
    }
    if capacity:
        excesses["the capacity is passed"] = density.sum(axis=1).max() / capacity - 1, _ROUND_OFF
    if result.summary["energy"] is not None:
        parts = [result[f"{name}_energy"] for name in ("interaction", "external", "entropy")]
        size = np.abs([result["energy"], *parts]).max()
        excesses["the energy rises"] = np.diff(result["energy"]).max(), _ROUND_OFF * size
    return tuple(
        f"{text} by {excess:.2g}"
        for text, (excess, allowed) in excesses.items()
        if not excess <= allowed
    )
