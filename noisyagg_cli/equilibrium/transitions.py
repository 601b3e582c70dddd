"""Where the lowest energy passes from one branch to another, and what kind of change that is."""

import itertools
from dataclasses import dataclass

import numpy as np

from noisyagg_cli.equilibrium.arclength import Family
from noisyagg_cli.equilibrium.branches import Event, Record, between
from noisyagg_cli.equilibrium.continuation import Diagram
from noisyagg_cli.equilibrium.events import LostBranch
from noisyagg_cli.equilibrium.state import State


@dataclass(frozen=True)
class Transition:
    """A discontinuous one has a `window` in which the states on both sides are stable."""

    parameter: float
    below: int
    above: int
    window: tuple[float, float] | None = None

    def describe(self, name: str, family: Family) -> str:
        route = f"from branch {self.below} to branch {self.above}"
        if self.below == self.above:
            route = f"from one part of branch {self.below} to another"
        change = f"at {name} = {family.show(self.parameter)}: the lowest energy passes {route}."
        if self.window is None:
            return f"Continuous transition {change}"
        if self.window[0] == self.window[1]:
            return f"Discontinuous transition {change} There is no hysteresis."
        ends = (family.low, family.high)
        low, high = (family.show(p) + " (the end of the range)" * (p in ends) for p in self.window)
        hysteresis = f"Hysteresis: both states are stable from {low} to {high}."
        return f"Discontinuous transition {change} {hysteresis}"


@dataclass(frozen=True)
class _Stretch:
    """A stable piece of a branch. It has no fold inside, so its parameter ascends."""

    branch: int
    records: list[Record]

    @property
    def low(self) -> float:
        return self.records[0].parameter

    @property
    def high(self) -> float:
        return self.records[-1].parameter

    def at(self, diagram: Diagram, parameter: float) -> Record:
        for a, b in itertools.pairwise(self.records):
            if parameter in (a.parameter, b.parameter):
                return a if parameter == a.parameter else b
            if a.parameter < parameter < b.parameter and (
                point := between(diagram.family, a, b, parameter)
            ):
                return Record.of(point, 0)
        raise LostBranch


def _stable_stretches(diagram: Diagram) -> list[_Stretch]:
    stretches = []
    for index, branch in enumerate(diagram.branches):
        # An event records the count of its stabler side, so both ends of a segment are asked.
        for stable, run in itertools.groupby(
            branch.segments(), lambda ends: not any(end.unstable_modes for end in ends)
        ):
            if stable:
                segments = list(run)
                records = [segments[0][0], *(end for _, end in segments)]
                stretches.append(_Stretch(index, sorted(records, key=lambda r: r.parameter)))
    return stretches


def find_transitions(diagram: Diagram) -> list[Transition]:
    """Also adds an equal-energy event to the diagram for each discontinuous transition."""
    stretches = _stable_stretches(diagram)
    ends = sorted({end for stretch in stretches for end in (stretch.low, stretch.high)})
    close = 1e-5 * diagram.family.span
    lowest: list[tuple[float, _Stretch]] = []
    for low, high in itertools.pairwise(ends):
        present = [s for s in stretches if s.low <= low and high <= s.high]
        if high - low < close or not present:
            continue
        for parameter in np.linspace(low + close / 4, high - close / 4, 9).tolist():
            energies = [_energy(diagram, s, parameter) if len(present) > 1 else 0 for s in present]
            if np.isfinite(energies).all():
                lowest.append((parameter, present[int(np.argmin(energies))]))

    transitions = []
    for (left, below), (right, above) in itertools.pairwise(lowest):
        if below is above:
            continue
        if abs(below.high - above.low) < close:
            kinked = _energy_has_kink(diagram.family, below.records[-1], above.records[0])
            point = (below.high, below.high) if kinked else None
            transitions.append(Transition(below.high, below.branch, above.branch, point))
        elif crossing := _equal_energy(diagram, below, above, left, right):
            rival = above.at(diagram, crossing.parameter)
            diagram.events.append(Event("equal-energy", below.branch, crossing, rival))
            window = (max(below.low, above.low), min(below.high, above.high))
            transitions.append(Transition(crossing.parameter, below.branch, above.branch, window))
    return transitions


def _energy_has_kink(family: Family, before: Record, after: Record) -> bool:
    """Whether dE/dp jumps between two states at one parameter, as when a field changes sign."""
    step = 1e-5 * family.span * (1 if before.parameter < family.low + family.span / 2 else -1)
    here, there = family.gridded_at(before.parameter), family.gridded_at(before.parameter + step)
    logarithms = (before.log_density, after.log_density)
    first, second = (State(there, u).energy - State(here, u).energy for u in logarithms)
    return abs(first - second) > 1e-7 * float((here.diffusion * here.mass).sum())


def _energy(diagram: Diagram, stretch: _Stretch, parameter: float) -> float:
    try:
        return stretch.at(diagram, parameter).energy
    except LostBranch:
        return np.nan


def _equal_energy(
    diagram: Diagram, below: _Stretch, above: _Stretch, left: float, right: float
) -> Record | None:
    """None if the energies do not cross there, as when a branch ended early."""
    from scipy.optimize import brentq

    def gap(parameter: float) -> float:
        return _energy(diagram, below, parameter) - _energy(diagram, above, parameter)

    left, right = max(left, above.low), min(right, below.high)
    if not (left < right and gap(left) * gap(right) <= 0):
        return None
    return below.at(diagram, brentq(gap, left, right, xtol=1e-11 * diagram.family.span))
