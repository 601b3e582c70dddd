"""Densities on different cells, compared in L¹. It shares no code with noisyagg."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator


class CellMeans(NamedTuple):
    """A density (…, x…), as its means on equal cells that have their `centres` along each axis."""

    values: np.ndarray
    centres: Sequence[np.ndarray]


def _edges(centres: np.ndarray) -> np.ndarray:
    h = (centres[-1] - centres[0]) / (len(centres) - 1)
    return centres[0] + h * (np.arange(len(centres) + 1) - 0.5)


def remapped(density: CellMeans, centres: Sequence[np.ndarray], periodic: bool) -> np.ndarray:
    """The means of a density on other cells, from monotone cubics through its cumulative mass."""
    values = density.values
    for axis, old, new in zip(range(-len(centres), 0), density.centres, centres, strict=True):
        old, new, values = _edges(old), _edges(new), np.moveaxis(values, axis, -1)
        below = np.insert(values.cumsum(-1), 0, 0, axis=-1) * (old[1] - old[0])
        turns = periodic * np.floor((new - old[0]) / (old[-1] - old[0]))
        inside = np.clip(new - turns * (old[-1] - old[0]), old[0], old[-1])
        with np.errstate(all="ignore"):  # the slopes of a far tail underflow
            below = PchipInterpolator(old, below, axis=-1)(inside) + turns * below[..., -1:]
        values = np.moveaxis(np.diff(below) / np.diff(new), -1, axis)
    return values


def l1_distance(coarse: CellMeans, fine: CellMeans, periodic: bool) -> float:
    """∫|difference| on the coarse cells, relative to the mass, for the worst leading index.

    Only the fine density is averaged, so a checkerboard in the coarse one counts in full.
    """
    space = tuple(range(-len(coarse.centres), 0))
    gap = np.abs(coarse.values - remapped(fine, coarse.centres, periodic))
    return float((gap.sum(space) / coarse.values.sum(space)).max())
