"""The density that a result stores for a frame, on the evenly spaced points of the model `stored`.

Those are the solver's own points, except for polynomials, which are sampled there.
"""

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.diagnostics.norms import relative_max_norm
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.solvers.stepping.driver import Frame


def reported_density(frame: Frame) -> Array:
    """The density at the solver's points. At t = 0 it is the start, not its ringing series."""
    if frame.time or frame.system.has_bounds:
        return frame.density
    return np.maximum(frame.system.gridded.initial_density(), 0)


def stored_density(frame: Frame, stored: GriddedModel) -> Array:
    if frame.system.grid.even:
        return reported_density(frame)
    return normalised(samples(frame, stored), stored) if frame.time else stored.initial_density()


def samples(frame: Frame, stored: GriddedModel) -> Array:
    """The values of a frame's series at the stored points."""
    return frame.system.gridded.basis.sample(frame.state, stored.grid)


def normalised(values: Array, stored: GriddedModel) -> Array:
    """Samples cut at 0 and scaled to have the mass as their sum, which is true to second order."""
    values = np.maximum(values, 0)
    return values * (stored.mass / stored.grid.totals(values))


def storing_error(frame: Frame, stored: GriddedModel) -> float:
    """By how much the stored density differs from the solver's, relative to the peak."""
    if frame.system.grid.even:
        return 0.0
    values = samples(frame, stored)
    return relative_max_norm(normalised(values, stored) - values, values)
