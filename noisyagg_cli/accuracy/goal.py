"""The accuracy that a user wants, and the grids that may be used to reach it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from noisyagg_cli.accuracy import constants
from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.grid import fast_size
from noisyagg_cli.model import traits
from noisyagg_cli.model.model import Model

Shape = tuple[int, ...]


def default_accuracy(model: Model, at_fronts: bool) -> float | None:
    """The default of `accuracy` at the fronts or the point masses of a model; None for neither."""
    if traits.may_form_point_masses(model):
        return constants.FRONT_ACCURACY[1]
    table = constants.JUMP_ACCURACY if traits.may_jump(model) else constants.FRONT_ACCURACY
    return table[model.box.dimension] if at_fronts else None


def most_points(model: Model, at_fronts: bool, on_request: bool) -> int:
    """The default of `grid.max_points`: the most points that `points: auto` puts on an axis.

    `on_request` says that the user has asked for the accuracy.
    """
    dimension = model.box.dimension
    if not at_fronts:
        return constants.MOST_POINTS[dimension]
    most = (
        constants.MOST_POINTS_AT_JUMPS
        if traits.may_jump(model)
        else constants.MOST_POINTS_AT_FRONTS
    )
    return round(most[dimension] * constants.MORE_POINTS_ON_REQUEST[dimension] ** on_request)


@dataclass(frozen=True)
class AccuracyGoal:
    """The relative error `accuracy`, above which a result gets a warning.

    With a `limit` on the points of each axis, the grid is refined to meet it, among those shapes
    for which `fits` says that memory and disk suffice. `at_fronts` is the goal that takes this
    one's place if the model turns out to form fronts.
    """

    accuracy: float
    limit: Shape | None = None
    fits: Callable[[Shape], bool] = lambda shape: True
    at_fronts: "AccuracyGoal | None" = None

    @property
    def coarsest(self) -> Shape:
        """The shape from which the search for the first grid begins."""
        assert self.limit
        return tuple(min(constants.FEWEST_POINTS[len(self.limit)], most) for most in self.limit)

    def finer(self, shape: Shape, factors: Array | float) -> Shape | None:
        """The allowed shape nearest to `factors` times the points; None if no finer one is."""
        if self.limit is None:
            return None
        wanted = np.minimum(np.multiply(shape, factors), self.limit)
        while (wanted > constants.LEAST_GROWTH * np.array(shape)).any():
            sides = zip(wanted, shape, self.limit, strict=True)
            finer = tuple(min(fast_size(w), most) if w > n else n for w, n, most in sides)
            if self.fits(finer):
                return finer
            wanted = np.sqrt(wanted * shape)
        return None

    def obstacle(self, shape: Shape) -> str:
        """The sentences that say what keeps a grid from getting finer, with the remedy."""
        assert self.limit
        if (constants.LEAST_GROWTH * np.array(shape) >= self.limit).any():
            return "More points would pass grid.max_points. Raise that, or ask for less accuracy."
        return "More points would not fit in the memory or on the disk."


def format_shape(shape: Shape) -> str:
    """A shape as a message writes it, such as "64 × 48"."""
    return " × ".join(map(str, shape))


def refinement_factor(error: float, accuracy: float, order: float, dimension: int) -> float:
    """The factor on the points that should bring an error of that order well within `accuracy`.

    It is bounded, the more tightly the higher the dimension, since the error may be misjudged.
    """
    wanted = (constants.MARGIN * error / accuracy) ** (1 / order)
    return float(np.clip(wanted, constants.LEAST_REFINEMENT, 1 + 8 / dimension**1.5))
