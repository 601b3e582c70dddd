"""Panels of curves: densities along a line, and energy against time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import InputError
from noisyagg_cli.plotting import style
from noisyagg_cli.plotting.scales import is_geometric
from noisyagg_cli.plotting.sections import cross_section, focus, occupied, section_label
from noisyagg_cli.plotting.spec import Panel
from noisyagg_cli.plotting.species import Shown
from noisyagg_cli.storage.result import Result

_MINIMIZER_LINES = (("--", "black"), (":", style.COLOURS[2]))
# Where colour tells the species apart, these tell the times and the results.
_DASHES = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))


class _Profile(NamedTuple):
    """One density of a result: `lines` and their standard `errors` are arrays (species, x)."""

    shown: Shown
    label: str
    lines: Array
    errors: Array | None
    dotted: bool


def profiles(ax: Axes, results: list[Result], panel: Panel) -> None:
    """The first evolution shows its history; the other results are laid over its end."""
    lead = next((r for r in results if r.kind == "pde"), results[0])
    through = focus(Shown.of(lead, panel).density(), lead.grid)
    found = list(_profiles(results, lead, panel, through))
    (_by_species if any(each.shown.several for each in found) else _by_time)(ax, found)
    envelope = np.max([each.lines for each in found if each.shown.result is lead], axis=0)
    ax.set(
        xlabel="$x$",
        ylabel=section_label(r"\rho", through),
        title=max((each.shown.title() for each in found), key=len),
    )
    shares = (envelope / envelope.max(axis=1, keepdims=True)).max(axis=0)
    free = lead.grid.boundary == "free"
    ax.set_xlim(occupied(lead.grid.axes[0], shares) if free else lead.grid.bounds[0])
    if panel.log:
        ax.set(yscale="log", ylim=(1e-8 * envelope.max(), 3 * envelope.max()))
    else:
        ax.set_ylim(0, 1.3 * ax.get_ylim()[1])
    ax.legend(
        loc="best", ncols=1 + (len(ax.get_legend_handles_labels()[1]) > 4 and bool(lead.species))
    )


def _profiles(
    results: list[Result], lead: Result, panel: Panel, through: Array
) -> Iterator[_Profile]:
    for index, result in sorted(enumerate(results), key=lambda pair: pair[1] is not lead):
        grid, shown, name = result.grid, Shown.of(result, panel), result_name(results, index, panel)
        if "time" not in result:
            yield _Profile(shown, name, cross_section(shown.density(), grid, through), None, False)
            continue
        alone = len(results) == 1
        for frame in _shown_frames(
            result, panel, result is lead and panel.history, alone and not shown.several
        ):
            when, errors = style.at_time(float(result.read("time", frame))), shown.errors(frame)
            errors = None if errors is None else cross_section(errors, grid, through)
            lines, dotted = (
                cross_section(shown.frame(frame), grid, through),
                grid.binned and result is not lead,
            )
            yield _Profile(
                shown,
                when if alone and not panel.labels else f"{name}, {when}",
                lines,
                errors,
                dotted,
            )


def _plot(ax: Axes, profile: _Profile, row: int, **look: Any) -> None:
    x, line = profile.shown.result.grid.axes[0], profile.lines[row]
    if profile.errors is not None:
        band = (line - profile.errors[row], line + profile.errors[row])
        ax.fill_between(x, *band, color=look["color"], alpha=0.2, linewidth=0)
    ax.plot(x, line, markersize=2.2, **look)


def _by_time(ax: Axes, found: list[_Profile]) -> None:
    drawn = minimizers = 0
    for profile in found:
        look: dict[str, Any] = {"label": profile.label}
        if "time" in profile.shown.result:
            look |= {"color": style.colour(drawn)} | (
                {"marker": "o", "ls": ""} if profile.dotted else {}
            )
            drawn += 1
        else:
            line, tone = _MINIMIZER_LINES[minimizers % 2]
            minimizers += 1
            look |= {"ls": line, "color": tone, "zorder": 3 + minimizers}
        _plot(ax, profile, 0, **look)


def _by_species(ax: Axes, found: list[_Profile]) -> None:
    """The lead's last density is solid. A result without species is black."""
    last = [each for each in found if each.shown.result is found[0].shown.result][-1]
    names = dict.fromkeys(name for each in found for name in each.shown.names)
    first = next(each.shown for each in found if each.shown.several)
    colours = {name: style.colour(len(first.result.species) + i) for i, name in enumerate(names)}
    colours |= dict(zip(first.names, first.colours, strict=True))
    for name in names:
        ax.plot([], [], color=colours[name], linewidth=3, label=name)
    dashed = 0
    for profile in found:
        look: dict[str, Any] = {"marker": "o", "ls": ""} if profile.dotted else {}
        if not profile.dotted and profile is not last:
            look, dashed = {"ls": _DASHES[dashed % len(_DASHES)], "linewidth": 0.9}, dashed + 1
        ax.plot([], [], color="0.3", markersize=2.2, label=profile.label, **look)
        for row, name in enumerate(profile.shown.names or [""]):
            _plot(ax, profile, row, color=colours.get(name, "black"), **look)


def result_name(results: list[Result], index: int, panel: Panel) -> str:
    if index < len(panel.labels):
        return panel.labels[index]
    return style.literal(style.distinct_names(results)[index])


def _shown_frames(result: Result, panel: Panel, leads: bool, alone: bool) -> list[int]:
    if panel.times:
        return [result.frame_at(time) for time in (panel.times if leads else panel.times[-1:])]
    last = result.shapes["time"][0] - 1
    between = (0.5, 0.7) if is_geometric(result["time"][1:]) else (0.05, 0.25)
    shares = ((0, *between, 1) if alone else (0, 1)) if leads else (1,)
    return sorted({round(share * last) for share in shares})


def energy(ax: Axes, results: list[Result], panel: Panel) -> None:
    for index, result in enumerate(results):
        name = result_name(results, index, panel)
        if result.kind == "minimizer":
            ax.axhline(result.summary["energy"], color="black", linestyle="--", label=name)
            continue
        times, values = result["time"], result["energy"]
        if np.isnan(values).all():
            raise InputError(f"{result.path}: its model has no energy to plot.")
        logarithmic = is_geometric(times[1:])
        ax.plot(
            times[logarithmic:],
            values[logarithmic:],
            "-" if len(times) > 1 else "o",
            color=style.colour(index),
            label=name,
        )
        ax.set_xscale("log" if logarithmic else "linear")
    ax.set(xlabel="$t$", ylabel="energy $E$")
    if len(results) > 1 or panel.labels:
        ax.legend(loc="best")
