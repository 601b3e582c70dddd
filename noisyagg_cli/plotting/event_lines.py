"""The phase diagram of a sweep of `bifurcation`: the lines along which its events move."""

import itertools
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from noisyagg_cli.arrays import Array
from noisyagg_cli.plotting import style
from noisyagg_cli.plotting.branches import MARKERS
from noisyagg_cli.storage.result import Result


def draw_events(ax: Axes, result: Result, key: str, heights: Array, order: Array) -> None:
    """The swept `key` runs upwards. Any other keys are laid over each other."""
    axis = result.axes("state").index(key)
    kinds, places, sizes = (
        np.moveaxis(result[name], axis, -2)[..., order, :].reshape(
            -1, len(order), result.shapes[name][-1]
        )
        for name in ("event_type", "event_parameter", "event_amplitude")
    )
    for index, (kind, marker) in enumerate(MARKERS.items()):
        if not (chosen := kinds == kind).any():
            continue
        tone = style.colour(index)
        for own, x, size in zip(chosen, places, sizes, strict=True):
            for row, a, b in _links(own, x, size):
                ax.plot([a, b], heights[row : row + 2], color=tone)
        ax.plot(places[chosen], heights[chosen.nonzero()[1]], marker, color=tone, ms=3, label=kind)
    names = [name for name in result["parameter_name"].ravel().tolist() if name]
    ax.set_xlabel(style.label(names[0]))
    style.legend_below(ax)


def _links(chosen: Array, places: Array, sizes: Array) -> Iterator[tuple[int, float, float]]:
    """Events are paired off with the nearest ones in the next row.

    Nearness counts the amplitude too, and allows for the way in which a line has been heading.
    """
    from scipy.optimize import linear_sum_assignment

    scale = [
        np.ptp(own[chosen]) + 1e-6 * np.abs(own[chosen]).max() + 1e-9 for own in (places, sizes)
    ]
    rows = [
        np.stack([x[own], size[own]], axis=1)
        for own, x, size in zip(chosen, places, sizes, strict=True)
    ]
    heading = np.zeros_like(rows[0])
    for row, (here, there) in enumerate(itertools.pairwise(rows)):
        gaps = (((here + heading)[:, None] - there) / scale) ** 2
        heading, alike = np.zeros_like(there), len(here) == len(there)
        for a, b in zip(*linear_sum_assignment(gaps.sum(axis=-1)), strict=True):
            if alike or gaps[a, b].sum() < 0.25:
                heading[b] = there[b] - here[a]
                yield row, here[a, 0], there[b, 0]
