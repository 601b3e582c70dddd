"""Panels of a bifurcation result: stable pieces are solid, and unstable ones dashed."""

import itertools
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import InputError
from noisyagg_cli.plotting import style
from noisyagg_cli.plotting.spec import Panel
from noisyagg_cli.plotting.species import Shown
from noisyagg_cli.storage.result import Result

MARKERS = {"branch-point": "o", "fold": "s", "hopf": "^", "equal-energy": "D"}


def has_waves(result: Result) -> bool:
    return result.kind == "bifurcation" and "speed" in result and bool(result["speed"].any())


def has_energy(result: Result) -> bool:
    return result.kind == "bifurcation" and bool(np.isfinite(result["energy"]).all())


def diagram(ax: Axes, results: list[Result], panel: Panel) -> None:
    result, quantity = results[0], panel.quantity or "amplitude"
    if quantity not in result or result.axes(quantity) not in (("point",), ("point", "species")):
        raise InputError(
            f"{result.path}: has no {quantity} over its points. Try amplitude or peak."
        )
    values, shown = result[quantity], Shown.of(result, panel)
    if values.ndim > 1:  # one for each species
        values = values[:, shown.numbers[0]]
        ax.set_title(shown.names[0])
    _draw(ax, result, values)
    ax.set_ylabel(
        r"amplitude $\|\rho - \bar\rho\|_2$" if quantity == "amplitude" else style.label(quantity)
    )
    many = result.summary["branches"] > 6
    style.legend_below(ax, 4 if many else 3, handlelength=1.2, fontsize=6.5 if many else 7)


def energy_difference(ax: Axes, results: list[Result], panel: Panel) -> None:
    """Against branch 0, where that has one state for each value of the parameter."""
    from scipy.interpolate import CubicSpline

    result = results[0]
    parameter, energy, first = result["parameter"], result["energy"], result["branch"] == 0
    steps = np.diff(parameter[first])
    if len(steps) and ((steps > 0).all() or (steps < 0).all()):
        order = np.argsort(parameter[first])
        energy = energy - CubicSpline(
            parameter[first][order], energy[first][order], extrapolate=False
        )(parameter)
        ax.set_ylabel("$E$ relative to branch 0")
    else:
        ax.set_ylabel("energy $E$")
    _draw(ax, result, energy)


def at_events(result: Result, values: Array) -> Array:
    """The values at the events, read along the nearest piece of each event's branch."""
    parameter, amplitude, branch = result["parameter"], result["amplitude"], result["branch"]
    found = []
    names = ("event_branch", "event_parameter", "event_amplitude")
    for index, at, size in zip(*(result[name] for name in names), strict=True):
        left = np.flatnonzero((branch[:-1] == index) & (branch[1:] == index))
        left = left[(parameter[left] - at) * (parameter[left + 1] - at) <= 0]
        share = (at - parameter[left]) / (parameter[left + 1] - parameter[left] + 1e-300)
        best = np.abs(amplitude[left] + share * np.diff(amplitude)[left] - size).argmin()
        found.append(values[left[best]] + share[best] * np.diff(values)[left[best]])
    return np.array(found)


def stable_pieces(result: Result) -> Iterator[tuple[int, Array, bool]]:
    """For each piece of a branch: its number, its points, and whether it is unstable."""
    branch, unstable = result["branch"], result["unstable_modes"] > 0
    for index in np.unique(branch).tolist():
        members = np.flatnonzero(branch == index)
        if len(members) == 1:
            yield index, members, bool(unstable[members[0]])
        for dashed, run in itertools.groupby(
            members[:-1], lambda i: bool(unstable[i : i + 2].any())
        ):
            starts = list(run)
            yield index, np.arange(starts[0], starts[-1] + 2), dashed


def _draw(ax: Axes, result: Result, values: Array) -> None:
    parameter = result["parameter"]
    for index in np.unique(result["branch"]):
        ax.plot([], [], color=style.colour(index), label=f"branch {index}")
    for index, own, dashed in stable_pieces(result):
        line = "." if len(own) == 1 else "--" if dashed else "-"
        ax.plot(
            parameter[own], values[own], line, color=style.colour(index), lw=1 if dashed else 1.6
        )
    kinds, heights = result["event_type"], at_events(result, values)
    size = 4 if len(kinds) < 12 else 2.5
    for kind, marker in MARKERS.items():
        if (chosen := kinds == kind).any():
            place = (result["event_parameter"][chosen], heights[chosen])
            ax.plot(*place, marker, color="black", mfc="white", ms=size, mew=size / 4, label=kind)
    ax.set_xlabel(style.label(result.summary["parameter_name"]))
