"""Panels of a bifurcation result: stable pieces are solid, and unstable ones dashed."""

import itertools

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


def _at_events(result: Result, values: Array) -> Array:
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


def _draw(ax: Axes, result: Result, values: Array) -> None:
    parameter, branch, unstable = result["parameter"], result["branch"], result["unstable_modes"]
    for index in np.unique(branch):
        tone, members = style.colour(index), np.flatnonzero(branch == index)
        ax.plot([], [], color=tone, label=f"branch {index}")
        if len(members) == 1:
            ax.plot(parameter[members], values[members], ".", color=tone)
        pieces = itertools.groupby(members[:-1], lambda i: bool(unstable[i] or unstable[i + 1]))
        for dashed, run in pieces:
            starts = list(run)
            span = slice(starts[0], starts[-1] + 2)
            look = {"ls": "--", "linewidth": 1.0} if dashed else {"linewidth": 1.6}
            ax.plot(parameter[span], values[span], color=tone, **look)
    kinds, heights = result["event_type"], _at_events(result, values)
    size = 4 if len(kinds) < 12 else 2.5
    for kind, marker in MARKERS.items():
        if (chosen := kinds == kind).any():
            place = (result["event_parameter"][chosen], heights[chosen])
            ax.plot(*place, marker, color="black", mfc="white", ms=size, mew=size / 4, label=kind)
    ax.set_xlabel(style.label(result.summary["parameter_name"]))
