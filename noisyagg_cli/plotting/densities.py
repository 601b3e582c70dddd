"""Panels of densities: space-time maps, profiles, maps, and energy against time."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.image import AxesImage

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import InputError
from noisyagg_cli.model.box import AXIS_NAMES
from noisyagg_cli.plotting import style
from noisyagg_cli.plotting.spec import Panel
from noisyagg_cli.space.grid import Grid
from noisyagg_cli.storage.result import Result

NAMES = {"pde": "PDE", "sde": "particles", "minimizer": "minimizer", "stability": "equilibrium"}
_MINIMIZER_LINES = (("--", "black"), (":", style.COLOURS[2]))


def cut(values: Array, grid: Grid, axis: int, at: float) -> Array:
    """The slice at a coordinate of one axis, interpolated linearly."""
    place = float(np.interp(at, grid.axes[axis], np.arange(grid.shape[axis])))
    below = min(int(place), grid.shape[axis] - 2)
    share = place - below
    return (1 - share) * values.take(below, axis) + share * values.take(below + 1, axis)


def cross_section(values: Array, grid: Grid, through: Array) -> Array:
    """The line along x through a point."""
    for axis in range(grid.dimension - 1, 0, -1):
        values = cut(values, grid, axis, through[axis])
    return values


def focus(density: Array, grid: Grid) -> Array:
    """Where to cut: the middle of the box, or the peak if there is little mass in the middle."""
    if cross_section(density, grid, grid.middle).max() > 0.5 * density.max():
        return grid.middle
    peak = np.unravel_index(density.argmax(), density.shape)
    return np.array([x[i] for x, i in zip(grid.axes, peak, strict=True)])


def section_label(symbol: str, through: Array) -> str:
    fixed = "".join(f", {n} = {at:.3g}" for n, at in zip("yz", through[1:], strict=False))
    return f"${symbol}(x{fixed})$"


def occupied(x: Array, profile: Array) -> tuple[float, float]:
    """The part of a free box that is worth showing."""
    held = x[profile > 2e-3 * profile.max()] if profile.max() > 0 else x
    margin = 0.12 * np.ptp(held) + x[1] - x[0]
    return max(x[0], held[0] - margin), min(x[-1], held[-1] + margin)


def colour_scale(panel: Panel, peak: float) -> Normalize:
    top = panel.vmax or max(peak, 1e-300)
    return LogNorm(1e-6 * top, top, clip=True) if panel.log else Normalize(0, top)


def spread_frames(result: Result, count: int) -> Array:
    total = result.shapes["time"][0]
    return np.unique(np.linspace(0, total - 1, min(count, total)).round().astype(int))


def spacetime(ax: Axes, results: list[Result], panel: Panel) -> None:
    result, grid = results[0], results[0].grid
    frames, through = spread_frames(result, 600), focus(result.density(), grid)
    times = result["time"][frames]
    lines = np.array([cross_section(result.read("density", i), grid, through) for i in frames])
    if style.is_geometric(times[1:]):
        times, lines = times[1:], lines[1:]
        ax.set_yscale("log")
    edges = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    x, h = grid.axes[0], grid.spacing[0]
    mesh = ax.pcolormesh(
        np.append(x, x[-1] + h) - h / 2,
        edges if len(times) > 1 else [times[0], times[0] + 1e-9],
        lines,
        norm=colour_scale(panel, lines.max()),
        cmap=style.COLOUR_MAP,
        rasterized=True,
    )
    clipped = "max" if panel.vmax and lines.max() > 1.02 * panel.vmax else "neither"
    ax.figure.colorbar(mesh, ax=ax, label=section_label(r"\rho", through), pad=0.02, extend=clipped)
    ax.set(xlabel="$x$", ylabel="$t$", title=NAMES[result.kind])
    if grid.boundary == "free":
        ax.set_xlim(occupied(x, lines.max(axis=0)))


def profiles(ax: Axes, results: list[Result], panel: Panel) -> None:
    """The first evolution shows its history; the other results are laid over its end."""
    lead = next((r for r in results if r.kind == "pde"), results[0])
    through = focus(lead.density(), lead.grid)
    drawn, minimizers, envelope = 0, 0, np.zeros(lead.grid.shape[0])
    for index, result in sorted(enumerate(results), key=lambda pair: pair[1] is not lead):
        grid, name = result.grid, result_name(results, index, panel)
        if "time" not in result:
            line, tone = _MINIMIZER_LINES[minimizers % 2]
            minimizers += 1
            values = cross_section(result.density(), grid, through)
            ax.plot(grid.axes[0], values, line, color=tone, label=name, zorder=3 + minimizers)
            envelope = values if result is lead else envelope
            continue
        for frame in _shown_frames(
            result, panel, result is lead and panel.history, len(results) == 1
        ):
            values = cross_section(result.read("density", frame), grid, through)
            when = style.at_time(float(result.read("time", frame)))
            look: dict[str, Any] = {
                "color": style.colour(drawn),
                "label": f"{name}, {when}" if len(results) > 1 else when,
            }
            drawn += 1
            if result.kind == "sde":
                error = cross_section(result.read("density_standard_error", frame), grid, through)
                band = (values - error, values + error)
                ax.fill_between(grid.axes[0], *band, color=look["color"], alpha=0.2, linewidth=0)
            marker = "o" if grid.binned and result is not lead else "-"
            ax.plot(grid.axes[0], values, marker, markersize=2.2, **look)
            envelope = np.maximum(envelope, values) if result is lead else envelope
    ax.set(xlabel="$x$", ylabel=section_label(r"\rho", through))
    free = lead.grid.boundary == "free"
    ax.set_xlim(occupied(lead.grid.axes[0], envelope) if free else lead.grid.bounds[0])
    if panel.log:
        ax.set(yscale="log", ylim=(1e-8 * envelope.max(), 3 * envelope.max()))
    else:
        ax.set_ylim(0, 1.3 * ax.get_ylim()[1])
    ax.legend(loc="best")


def result_name(results: list[Result], index: int, panel: Panel) -> str:
    if index < len(panel.labels):
        return panel.labels[index]
    result = results[index]
    if sum(other.kind == result.kind for other in results) > 1:
        return style.literal(f"{result.path.absolute().parent.name}/{result.path.stem}")
    return NAMES[result.kind]


def _shown_frames(result: Result, panel: Panel, leads: bool, alone: bool) -> list[int]:
    if panel.times:
        return [result.frame_at(time) for time in (panel.times if leads else panel.times[-1:])]
    last = result.shapes["time"][0] - 1
    between = (0.5, 0.7) if style.is_geometric(result["time"][1:]) else (0.05, 0.25)
    shares = ((0, *between, 1) if alone else (0, 1)) if leads else (1,)
    return sorted({round(share * last) for share in shares})


def plane(values: Array, grid: Grid, panel: Panel, through: Array) -> tuple[Array, list[int], str]:
    """A 2D array as it is, or a slice of a 3D one; its axes; and where it was cut."""
    if grid.dimension == 2:
        return values, [0, 1], ""
    axis = AXIS_NAMES.index(panel.across)
    kept = [other for other in range(3) if other != axis]
    return cut(values, grid, axis, through[axis]), kept, f"${panel.across} = {through[axis]:.3g}$"


def show_plane(ax: Axes, values: Array, grid: Grid, axes: list[int], **look: Any) -> AxesImage:
    left, right, bottom, top = [
        end for a in axes for end in grid.axes[a][[0, -1]] + np.array([-0.5, 0.5]) * grid.spacing[a]
    ]
    ratio = grid.lengths[axes[0]] / grid.lengths[axes[1]]
    aspect: Literal["equal", "auto"] = "equal" if 1 / 3 < ratio < 3 else "auto"
    ax.set(xlabel=f"${AXIS_NAMES[axes[0]]}$", ylabel=f"${AXIS_NAMES[axes[1]]}$")
    return ax.imshow(
        values.T, origin="lower", extent=(left, right, bottom, top), aspect=aspect, **look
    )


def density_map(ax: Axes, results: list[Result], panel: Panel) -> None:
    result, grid = results[0], results[0].grid
    title, time = [NAMES[result.kind]], None
    if "time" in result:
        time = panel.times[-1] if panel.times else float(result["time"][-1])
        title.append(style.at_time(time))
    density = result.density(time)
    values, axes, where = plane(density, grid, panel, focus(density, grid))
    scale = colour_scale(panel, values.max())
    image = show_plane(ax, values, grid, axes, norm=scale, cmap=style.COLOUR_MAP)
    ax.figure.colorbar(image, ax=ax, label=style.DENSITY, pad=0.02)
    ax.set_title(", ".join(filter(None, [*title, where])))


def energy(ax: Axes, results: list[Result], panel: Panel) -> None:
    for index, result in enumerate(results):
        name = result_name(results, index, panel)
        if result.kind == "minimizer":
            ax.axhline(result.summary["energy"], color="black", linestyle="--", label=name)
            continue
        times, values = result["time"], result["energy"]
        if np.isnan(values).all():
            raise InputError(f"{result.path}: its model has no energy to plot.")
        logarithmic = style.is_geometric(times[1:])
        ax.plot(
            times[logarithmic:],
            values[logarithmic:],
            "-" if len(times) > 1 else "o",
            color=style.colour(index),
            label=name,
        )
        ax.set_xscale("log" if logarithmic else "linear")
    ax.set(xlabel="$t$", ylabel="energy $E$")
    if len(results) > 1:
        ax.legend()
