"""Panels of a sweep: curves along one key, and a phase diagram over two."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.ticker import FixedFormatter

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import InputError
from noisyagg_cli.plotting import style
from noisyagg_cli.plotting.event_lines import draw_events
from noisyagg_cli.plotting.scales import SweptAxis, band_edges
from noisyagg_cli.plotting.spec import Panel
from noisyagg_cli.storage.result import Result

_IS_BOUND = "mean_passage_time_is_bound"
_TELLING = (
    "mean_passage_time",
    "order_parameter",
    "clusters",
    "leading_eigenvalue",
    "transition_parameter",
    "energy",
    "peak",
    "branches",
)


def telling_quantities(result: Result) -> list[str]:
    """A run that waits for a passage ends in a state that says nothing more."""
    names = [name for name in _TELLING if name in result and np.isfinite(result[name]).any()]
    return names[:1] if _TELLING[0] in names else names


def has_events(result: Result) -> bool:
    return result.kind == "sweep" and "event_type" in result


def varied_axes(result: Result) -> list[str]:
    """Seeds go last, since they are repeats rather than parameters."""
    axes = result.axes("state")
    varied = [axis for axis in axes if result.shapes[axis][0] > 1] or [axes[0]]
    return sorted(varied, key=lambda axis: axis.endswith(".seed"))


def _values(result: Result, panel: Panel, kept: int) -> tuple[Array, list[str], str]:
    """The quantity over the first `kept` varied axes, averaged over the others; and its label."""
    axes, options = result.axes("state"), telling_quantities(result)
    if not options:
        raise InputError(f"{result.path}: no point has finished yet, so there is nothing to draw.")
    name = panel.quantity or options[0]
    if name not in result or result.axes(name) != axes or result[name].dtype == object:
        raise InputError(f"{result.path}: has no number called {name}. Try {', '.join(options)}.")
    varied = varied_axes(result)
    shown = varied[:kept]
    values = np.moveaxis(result[name], [axes.index(axis) for axis in shown], range(len(shown)))
    values = np.ma.masked_invalid(values.reshape(*values.shape[: len(shown)], -1)).mean(axis=-1)
    averaged = f"\n(mean over {', '.join(map(style.label, varied[kept:]))})" * (len(varied) > kept)
    return values, shown, style.label(name) + averaged


def _set_up(axis: XAxis | YAxis, result: Result, key: str) -> SweptAxis:
    """Give a Matplotlib axis the label, scale and ticks of a swept key."""
    swept = SweptAxis.of(result[key])
    axis.set_label_text(style.label(key))
    if swept.logarithmic:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    if swept.ticks:
        # Axis.set_ticklabels would swap the warning filters of the whole process.
        axis.set_ticks(swept.positions)
        axis.set_ticks([], minor=True)
        axis.set_major_formatter(FixedFormatter(list(map(style.literal, swept.ticks))))
    if swept.categorical:
        axis.set_tick_params(labelrotation=25)
    return swept


def _add_passage_doubts(ax: Axes, result: Result, panel: Panel, x: Array, order: Array) -> None:
    """Error bars, and an arrowhead on each mean that is only a lower bound."""
    names = (_TELLING[0], "passage_time_error", _IS_BOUND)
    times, errors, bounds = (
        _values(result, panel.model_copy(update={"quantity": name}), 2)[0][order].reshape(
            len(x), -1
        )
        for name in names
    )
    for line, error, bound in zip(times.T, errors.T, np.ma.filled(bounds.T, 0) > 0, strict=True):
        ax.errorbar(
            x, line, np.ma.filled(error, 0), fmt="none", ecolor="0.3", elinewidth=0.8, capsize=2
        )
        ax.plot(x[bound], line[bound], "^", color="black", markerfacecolor="white", zorder=3)
    if np.ma.filled(bounds, 0).any():
        ax.set_title("a triangle is only a lower bound", fontsize=8)
    if times.max() > 10 * times.min() > 0:
        ax.set_yscale("log")


def curves(ax: Axes, results: list[Result], panel: Panel) -> None:
    result = results[0]
    values, axes, name = _values(result, panel, 2)
    across = _set_up(ax.xaxis, result, axes[0])
    x, order = across.positions, across.order
    lines = values[order].reshape(len(x), -1).T
    others = result[axes[1]] if len(axes) > 1 else [""]
    for index, (line, other) in enumerate(zip(lines, others, strict=True)):
        many = len(lines) > len(style.COLOURS)
        tone = colormaps[style.COLOUR_MAP](index / len(lines)) if many else style.colour(index)
        text = f"{other:.4g}" if isinstance(other, float) else style.literal(other)
        listed = index % -(-len(lines) // 8) == 0
        ax.plot(x, line, "o-", color=tone, markersize=3, label=text if listed else None)
    ax.set(ylabel=name, yscale="log" if panel.log else "linear")
    if (panel.quantity or telling_quantities(result)[0]) == _TELLING[0]:
        _add_passage_doubts(ax, result, panel, x, order)
    if len(axes) > 1:
        ax.legend(loc="best", title=style.label(axes[1]), title_fontsize=8)


def phase_diagram(ax: Axes, results: list[Result], panel: Panel) -> None:
    """The lines of the events of `bifurcation`; or else a map, where missing points stay grey."""
    result, keys = results[0], varied_axes(results[0])
    if has_events(result) and not (panel.quantity and len(keys) > 1):
        up = _set_up(ax.yaxis, result, keys[0])
        draw_events(ax, result, keys[0], up.positions, up.order)
        return
    values, axes, name = _values(result, panel, 2)
    across, up = _set_up(ax.xaxis, result, axes[0]), _set_up(ax.yaxis, result, axes[1])
    cells = np.ix_(across.order, up.order)
    values = values[cells].T
    look: dict[str, Any] = {"cmap": style.COLOUR_MAP, "vmax": panel.vmax}
    counts = name == "clusters"
    if counts:
        top = int(values.filled(0).max())
        look = {
            "cmap": colormaps[style.COLOUR_MAP].resampled(top + 1),
            "vmin": -0.5,
            "vmax": top + 0.5,
        }
    edges = (
        band_edges(own.positions, scale == "log")
        for own, scale in ((across, ax.get_xscale()), (up, ax.get_yscale()))
    )
    ax.set_facecolor("0.85")
    bar = ax.figure.colorbar(ax.pcolormesh(*edges, values, **look), ax=ax, label=name, pad=0.02)
    if (panel.quantity or telling_quantities(result)[0]) == _TELLING[0]:
        bounds = _values(result, panel.model_copy(update={"quantity": _IS_BOUND}), 2)[0]
        i, j = np.ma.filled(bounds[cells], 0).nonzero()
        ax.plot(across.positions[i], up.positions[j], "^", color="black", markerfacecolor="white")
        ax.set_title("a triangle is only a lower bound" * bool(len(i)), fontsize=8)
    if counts:
        bar.set_ticks(range(0, top + 1, 1 + top // 10))
