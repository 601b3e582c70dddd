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

# The error of a series, relative to the largest value that its field can have.
_SMALL_ERROR = 1e-12
# A formula magnifies that error if a part of it can change by this share of its size.
_MAGNIFIED_ERROR = 1e-8
# A particle's own term keeps a field from vanishing if it has this share of the kernel's height.
_OWN_SHARE = 0.01


def fields_needed_in_their_tails(model: Model) -> set[str]:
    """The names of all mean fields in the formulas that magnify the error of a vanishing one."""
    fields, needed = model.used_mean_fields, set[str]()
    large = {name for name, field in fields.items() if _counts_oneself(field, model)}
    for formula in (field.formula for _, field in model.fields if isinstance(field, FormulaField)):
        used = {name for name in formula.variables if split_slope(name)[0] in fields}
        if used - large and _magnifies(formula, {n: _height(n, model) for n in used}, used - large):
            needed.update(split_slope(name)[0] for name in used)
    return needed


def _counts_oneself(field: MeanField, model: Model) -> bool:
    """Whether each particle adds so much to its own value of a field that it is never small."""
    if field.weight or not set(model.moving) <= set(field.sources):
        return False
    kernel, box = field.use.kernel, model.box
    (own,) = at_origin(kernel, box, gradient=False)
    return bool(abs(own) >= _OWN_SHARE * np.abs(kernel.at(box.gaps.samples)).max())


def _height(name: str, model: Model) -> float:
    """About the largest value that a mean field or its slope can have, in the user's units."""
    (base, axis), box = split_slope(name), model.box
    field, gaps = model.used_mean_fields[base], box.gaps.samples
    values = field.use.kernel.at(gaps)
    if axis is not None:
        values = np.diff(values, axis=axis) / np.diff(gaps[axis], axis=axis)
    weights = (
        [field.weight.value(box.samples, s) for s in field.weight.states(box)]
        if field.weight
        else 1
    )
    mass = sum(model.species[q].mass for q in field.sources)
    return float(mass * np.abs(values).max() * np.abs(weights).max())


def _magnifies(formula: Formula, heights: dict[str, float], vanishing: set[str]) -> bool:
    """Whether some part of a formula is sensitive to those of its fields that are about 0.

    A part's size is the larger of its values there, and where each field has a share of its height.
    """

    def parts(fields: dict[str, Interval]) -> list[Interval]:
        values, found = dict.fromkeys(formula.variables, TYPICAL[""]) | fields, []

        def bound(node: Node, arguments: list[Interval]) -> Interval:
            found.append(node_bounds(node, arguments, values))
            return found[-1]

        formula.traverse(bound)
        return found

    # The shares differ, so that no difference of two fields vanishes.
    shares = {name: heights[name] / (1.5 + n / np.pi) for n, name in enumerate(sorted(heights))}
    typical = {name: Interval(value, value) for name, value in shares.items()}
    errors = {n: Interval(-_SMALL_ERROR * heights[n], _SMALL_ERROR * heights[n]) for n in vanishing}
    with np.errstate(all="ignore"):
        for near, far in zip(parts(typical), parts(typical | errors), strict=True):
            size = np.fmax(abs(near.low), min(abs(far.low), abs(far.high)))
            if np.isinf(far.width) or not far.width <= _MAGNIFIED_ERROR * size:
                return True
    return False
