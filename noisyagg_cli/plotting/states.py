"""The states on the branches of a bifurcation result: profiles in 1D, and otherwise small maps."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from noisyagg_cli.arrays import Array
from noisyagg_cli.plotting import style
from noisyagg_cli.plotting.densities import show_plane
from noisyagg_cli.plotting.sections import focus, occupied, plane
from noisyagg_cli.plotting.spec import Panel
from noisyagg_cli.plotting.species import Shown
from noisyagg_cli.storage.result import Result

_MOST_PROFILES, _MOST_MAPS = 6, 16


def branch_profiles(ax: Axes, results: list[Result], panel: Panel) -> None:
    """The given points, or else typical ones."""
    shown = Shown.of(results[0], panel)
    if shown.result.grid.dimension > 1:
        _maps(ax, shown, panel, panel.points or _typical_points(shown.result, _MOST_MAPS))
    else:
        most = 2 if shown.several else _MOST_PROFILES
        _profiles(ax, shown, panel.points or _typical_points(shown.result, most))


def _typical_points(result: Result, most: int) -> list[int]:
    """The middle of each branch's stable part, and of its unstable one if there is room."""
    branch, unstable = result["branch"], result["unstable_modes"] > 0
    shaped = (result["amplitude"] > 1e-9) & (result["is_event"] == 0)
    first: list[int] = []
    second: list[int] = []
    for number in np.unique(branch):
        groups = (np.flatnonzero(shaped & (branch == number) & (unstable == u)) for u in (0, 1))
        middles = [int(group[len(group) // 2]) for group in groups if len(group)]
        first, second = first + middles[:1], second + middles[1:]
    return sorted([*first, *second][:most]) or [0]


def _profiles(ax: Axes, shown: Shown, points: list[int]) -> None:
    result, grid = shown.result, shown.result.grid
    branch, unstable, parameter = result["branch"], result["unstable_modes"], result["parameter"]
    densities = [shown.density(point=point) for point in points]
    for place, (point, density) in enumerate(zip(points, densities, strict=True)):
        for row, line in enumerate(density):
            name = f"point {point}, at {parameter[point]:.3g}"
            ax.plot(
                grid.axes[0],
                line,
                "--" if unstable[point] else "-",
                color=shown.colours[row] if shown.several else style.colour(branch[point]),
                alpha=0.55**place if shown.several else 1,
                label=", ".join([*shown.names[row : row + 1], name]),
            )
    envelope, free = np.max(densities, axis=(0, 1)), grid.boundary == "free"
    ax.set(xlabel="$x$", ylabel=r"$\rho(x)$", ylim=(0, None))
    ax.set_xlim(occupied(grid.axes[0], envelope) if free else grid.bounds[0])
    style.legend_below(ax)


def _maps(ax: Axes, shown: Shown, panel: Panel, points: list[int]) -> None:
    """Each is framed like the line of its branch, and has a colour scale of its own."""
    result, grid = shown.result, shown.result.grid
    columns = math.ceil(len(points) ** 0.5)
    rows = math.ceil(len(points) / columns)
    ax.set_axis_off()
    ax.set_title("states: branch, and parameter")
    for place, point in enumerate(points):
        row, column = divmod(place, columns)
        corner = (column + 0.04) / columns, 1 - (row + 1) / rows
        own = ax.inset_axes((*corner, 0.92 / columns, 0.78 / rows))
        density = shown.density(point=point)
        values, axes, _ = plane(density, grid, panel, focus(density, grid))
        show_plane(own, _picture(shown, values), grid, axes, cmap=style.COLOUR_MAP)
        branch, unstable, at = (
            result.read(n, point) for n in ("branch", "unstable_modes", "parameter")
        )
        own.set(xticks=[], yticks=[], xlabel="", ylabel="")
        own.set_title(f"{branch}: {at:.4g}", fontsize=min(8, 24 / columns), pad=2.5)
        own.spines[:].set(
            color=style.colour(int(branch)), linewidth=1.5, ls="--" if unstable else "-"
        )


def _picture(shown: Shown, values: Array) -> Array:
    scales = [Normalize(own.min(), own.max()) for own in values]
    return shown.blend(values, scales) if shown.several else values[0]
