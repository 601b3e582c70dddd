"""Panels of a bifurcation result: stable pieces are solid, and unstable ones dashed."""

import itertools

import numpy as np
from matplotlib.axes import Axes

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import InputError
from noisyagg_cli.plotting import style
from noisyagg_cli.plotting.sections import cross_section, focus, section_label
from noisyagg_cli.plotting.spec import Panel
from noisyagg_cli.plotting.species import Shown
from noisyagg_cli.storage.result import Result

_MARKERS = {"branch-point": "o", "fold": "s", "equal-energy": "D"}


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
    _draw(ax, result, values, _at_events(result, values))
    ax.set_ylabel(
        r"amplitude $\|\rho - \bar\rho\|_2$" if quantity == "amplitude" else style.label(quantity)
    )
    ax.set_ylim(top=ax.get_ylim()[1] + 0.2 * np.ptp(ax.get_ylim()))
    ax.legend(ncols=2, columnspacing=1, fontsize=7)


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
    _draw(ax, result, energy, _at_events(result, energy))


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


def _draw(ax: Axes, result: Result, values: Array, at_events: Array) -> None:
    parameter, branch, unstable = result["parameter"], result["branch"], result["unstable_modes"]
    for index in np.unique(branch):
        tone, members = style.colour(index), np.flatnonzero(branch == index)
        ax.plot([], [], color=tone, label=f"branch {index}")
        pieces = itertools.groupby(members[:-1], lambda i: bool(unstable[i] or unstable[i + 1]))
        for dashed, run in pieces:
            starts = list(run)
            span = slice(starts[0], starts[-1] + 2)
            ax.plot(parameter[span], values[span], "--" if dashed else "-", color=tone)
    kinds = result["event_type"]
    for kind, marker in _MARKERS.items():
        if (chosen := kinds == kind).any():
            place = (result["event_parameter"][chosen], at_events[chosen])
            ax.plot(
                *place, marker, color="black", markerfacecolor="white", markersize=4, label=kind
            )
    ax.set_xlabel(style.label(result.summary["parameter_name"]))


def branch_profiles(ax: Axes, results: list[Result], panel: Panel) -> None:
    """The given points, or else the middle of each branch's stable and unstable parts."""
    result, grid = results[0], results[0].grid
    branch, unstable, parameter = result["branch"], result["unstable_modes"], result["parameter"]
    points = panel.points or _typical_points(result)
    shown = Shown.of(result, panel)
    points = points[:2] if shown.several and not panel.points else points
    densities = [shown.density(point=point) for point in points]
    through = focus(max(densities, key=np.max), grid)
    for place, (point, density) in enumerate(zip(points, densities, strict=True)):
        for row, line in enumerate(cross_section(density, grid, through)):
            ax.plot(
                grid.axes[0],
                line,
                "--" if unstable[point] else "-",
                color=shown.colours[row] if shown.several else style.colour(branch[point]),
                alpha=0.55**place if shown.several else 1,
                label=", ".join(
                    [*shown.names[row : row + 1], f"point {point}, at {parameter[point]:.3g}"]
                ),
            )
    ax.set(xlabel="$x$", ylabel=section_label(r"\rho", through), xlim=grid.bounds[0])
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    ax.legend(fontsize=7)


def _typical_points(result: Result) -> list[int]:
    branch, unstable = result["branch"], result["unstable_modes"] > 0
    shaped = (result["amplitude"] > 1e-9) & (result["is_event"] == 0)
    kinds = itertools.product(np.unique(branch), (False, True))
    groups = (np.flatnonzero(shaped & (branch == b) & (unstable == u)) for b, u in kinds)
    return [int(group[len(group) // 2]) for group in groups if len(group)][:5] or [0]
