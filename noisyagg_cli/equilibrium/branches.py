"""Branches of equilibria as stored, and the test of whether a state already lies on one."""

import itertools
from dataclasses import dataclass, field

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.equilibrium.arclength import Family, Point
from noisyagg_cli.equilibrium.state import State
from noisyagg_cli.space.gridded import GriddedModel
from noisyagg_cli.space.observables import amplitude


def _amplitude(state: State) -> float:
    return amplitude(state.density, state.grid, state.gridded.mass)


@dataclass(frozen=True)
class Record:
    """What is kept of a point. Energy and amplitude are the same for translates and mirrors."""

    parameter: float
    log_density: Array
    energy: float
    amplitude: float
    unstable_modes: int
    is_event: bool = False

    @classmethod
    def of(cls, point: Point, unstable_modes: int, is_event: bool = False) -> "Record":
        state = point.state
        size = _amplitude(state)
        return cls(point.parameter, state.log_density, state.energy, size, unstable_modes, is_event)


@dataclass(frozen=True)
class Event:
    """Where energies are equal, `rival` is the other state."""

    kind: str
    branch: int
    record: Record
    rival: Record | None = None


@dataclass
class Branch:
    """`trouble` says why the branch ended before the range did, other than on another branch."""

    origin: str
    records: list[Record] = field(default_factory=list)
    trouble: str = ""
    growing: bool = True

    def segments(self) -> list[tuple[Record, Record]]:
        return list(itertools.pairwise(self.records))


def between(family: Family, a: Record, b: Record, parameter: float) -> Point | None:
    """The equilibrium at `parameter` on the piece of branch from `a` to `b`."""
    if a.is_event:
        a, b = b, a
    share = (parameter - b.parameter) / ((a.parameter - b.parameter) or 1.0)
    # Next to a fold or a pitchfork the state moves like the square root of the parameter.
    for weight in [np.sqrt(max(share, 0.0))] * b.is_event + [share]:
        point = family.solve_at(parameter, weight * a.log_density + (1 - weight) * b.log_density)
        if point and _near(_amplitude(point.state), a, b):
            return point
    return None


def _near(size: float, a: Record, b: Record) -> bool:
    low, high = sorted((a.amplitude, b.amplitude))
    return abs(size - (low + high) / 2) <= 0.6 * (high - low) + 1e-3 * high + 1e-6


def same_state(a: Record, b: Record, gridded: GriddedModel, tolerance: float) -> bool:
    """Whether two equilibria are the same but for a symmetry."""
    scale = float(np.linalg.norm(gridded.mass)) / gridded.grid.volume**0.5 + a.amplitude
    return (
        abs(a.energy - b.energy) < tolerance * float((gridded.diffusion * gridded.mass).sum())
        and abs(a.amplitude - b.amplitude) < 10 * tolerance * scale
    )


def is_known(family: Family, point: Point, branches: list[Branch]) -> bool:
    record = Record.of(point, 0)
    for branch in branches:
        for a, b in branch.segments() or [(branch.records[0],) * 2]:
            low, high = sorted((a.parameter, b.parameter))
            if low <= record.parameter <= high and _near(record.amplitude, a, b):
                there = between(family, a, b, record.parameter)
                if there and same_state(record, Record.of(there, 0), point.state.gridded, 1e-7):
                    return True
    return False
