"""Finds the mean fields that must keep their relative accuracy where no source is near.

A Fourier series has the same absolute error everywhere. Far from the sources, that error is all
there is of a field, and a formula such as crowd_x/crowd or log(crowd) would magnify it.
"""

import numpy as np

from noisyagg_cli.formulas.intervals import Interval, node_bounds
from noisyagg_cli.formulas.tree import Formula, Node
from noisyagg_cli.model.formula_fields import FormulaField
from noisyagg_cli.model.mean_fields import MeanField
from noisyagg_cli.model.model import Model
from noisyagg_cli.model.variables import TYPICAL, split_slope
from noisyagg_cli.particles.sums.pair_terms import at_origin

# A formula magnifies an error if one of the first size can change a part of it by the second.
_SMALL_ERROR, _MAGNIFIED_ERROR = 1e-12, 1e-8
# A particle's own term keeps a field from vanishing if it has this share of the kernel's height.
_OWN_SHARE = 0.01


def fields_needed_in_their_tails(model: Model) -> set[str]:
    """The names of all mean fields in the formulas that magnify the error of a vanishing one."""
    fields, needed = model.used_mean_fields, set[str]()
    large = {name for name, field in fields.items() if _counts_oneself(field, model)}
    for formula in (field.formula for _, field in model.fields if isinstance(field, FormulaField)):
        used = {name for name in formula.variables if split_slope(name)[0] in fields}
        if used - large and _magnifies(formula, used - large):
            needed.update(split_slope(name)[0] for name in used)
    return needed


def _counts_oneself(field: MeanField, model: Model) -> bool:
    """Whether each particle adds so much to its own value of a field that it is never small."""
    if field.weight or not set(model.moving) <= set(field.sources):
        return False
    kernel, box = field.use.kernel, model.box
    (own,) = at_origin(kernel, box, gradient=False)
    return bool(abs(own) >= _OWN_SHARE * np.abs(kernel.at(box.gaps.samples)).max())


def _magnifies(formula: Formula, vanishing: set[str]) -> bool:
    """Whether some part of a formula is sensitive to those of its variables that are about 0."""
    error, widths = Interval(-_SMALL_ERROR, _SMALL_ERROR), []
    values = {name: error if name in vanishing else TYPICAL[""] for name in formula.variables}

    def bound(node: Node, arguments: list[Interval]) -> Interval:
        bounds = node_bounds(node, arguments, values)
        widths.append(bounds.width)
        return bounds

    with np.errstate(all="ignore"):
        formula.traverse(bound)
    return max(widths) > _MAGNIFIED_ERROR
