"""Panels over time: series, the survival curve of a passage, and trajectories."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from noisyagg_cli.arrays import Array
from noisyagg_cli.config.parameters import words_in
from noisyagg_cli.errors import InputError
from noisyagg_cli.model.series import BUILT_IN, CENTRE, CLUSTERS, Quantity, quantities
from noisyagg_cli.plotting import style, winding
from noisyagg_cli.plotting.curves import result_name
from noisyagg_cli.plotting.scales import is_geometric
from noisyagg_cli.plotting.spec import Panel
from noisyagg_cli.plotting.species import Shown, settings_of
from noisyagg_cli.storage.result import Result

# The band holds the realizations between these quantiles.
BAND = (0.1, 0.9)
WRAPPED = "modulo the period"
_MOST_PATHS, _MOST_FRAMES = 200, 1000


def asked_for(result: Result) -> list[str]:
    """The series that a run's config names: in its passage, and as observables."""
    settings = settings_of(result)
    own = settings.get("observables", {})
    known = quantities(result.grid.dimension, result.species, own)
    words = words_in(settings["solver"].get("sde", {}).get("passage"))
    return list(dict.fromkeys([*(known[word].series for word in words if word in known), *own]))


def _quantity(result: Result, name: str) -> Quantity:
    own = settings_of(result).get("observables", {})
    found = quantities(result.grid.dimension, result.species, own).get(name, Quantity(name))
    others = {"realization", "axis", "species"}
    if found.series not in result or set(result.axes(found.series)) - others != {"time"}:
        known = [n for n in dict.fromkeys([*asked_for(result), *BUILT_IN, "mass"]) if n in result]
        raise InputError(f"{result.path}: has no series {name}. Try {', '.join(known)}.")
    return found


class Curve(NamedTuple):
    """A series over the saved times: the ensemble's `mean` and `band`, or one run's values.

    A `wrapped` curve is a centre that could not be followed round the periodic box. Its points
    must not be joined.
    """

    mean: Array
    band: Array | None
    wrapped: bool


def curve_of(shown: Shown, name: str, species: int, start: float | None = None) -> Curve:
    """The curve of one species. On a periodic box a centre begins at the image nearest `start`."""
    result, quantity, wrapped = shown.result, _quantity(shown.result, name), False
    chosen = {"axis": quantity.axis, "species": species}
    index = tuple(chosen.get(each, slice(None)) for each in result.axes(quantity.series))
    values = result[quantity.series][index].reshape(result.shapes["time"][0], -1)
    if shown.realization is not None:
        values = values[:, [shown.realization]]
    if quantity.series == CENTRE and result.grid.periodic and not np.isnan(values).all():
        followed = winding.unwrapped_centres(result, values, species, quantity.axis)
        if followed is None:
            values, wrapped = result.grid.unwrapped(values, quantity.axis), True
        else:
            first = followed[~np.isnan(followed).any(axis=1)][0]
            values = followed - first + result.grid.unwrapped(first, quantity.axis, start)
    return Curve(*_mean_and_band(values), wrapped)


def _mean_and_band(values: Array) -> tuple[Array, Array | None]:
    """Over the realizations that have a value, at the times when most do."""
    if values.shape[1] == 1:
        return values[:, 0], None
    known = np.isnan(values).mean(axis=1) < 0.5
    mean, band = np.full(len(values), np.nan), np.full((2, len(values)), np.nan)
    if known.any():
        mean[known] = np.nanmean(values[known], axis=1)
        band[:, known] = np.nanquantile(values[known], BAND, axis=1)
    return mean, band


def series(ax: Axes, results: list[Result], panel: Panel) -> None:
    """An ensemble shows its mean and its band, or the chosen realization. The PDE is dashed."""
    usual = "order_parameter" if results[0].grid.periodic else "second_moment"
    name, start = panel.quantity or [*asked_for(results[0]), usual][0], None
    name = f"{CENTRE}_x" if name == CENTRE and results[0].grid.dimension > 1 else name
    for index, result in enumerate(results):
        shown, times, quantity = Shown.of(result, panel), result["time"], _quantity(result, name)
        shown = shown if quantity.species is None else shown._replace(numbers=[quantity.species])
        late = slice(int(is_geometric(times[1:])), None)
        for row, species in enumerate(shown.numbers):
            curve = curve_of(shown, name, species, start)
            if quantity.series == CENTRE and not np.isnan(curve.mean[0]):
                start = float(curve.mean[0])
            label = ", ".join([*shown.names[row : row + 1], result_name(results, index, panel)])
            look: dict[str, Any] = {
                "color": shown.colours[row] if shown.several else style.colour(index)
            }
            if curve.band is not None:
                shade = ax.vlines if curve.wrapped else partial(ax.fill_between, linewidth=0)
                shade(times[late], *curve.band[:, late], alpha=0.2, **look)
                label += ": mean, 10–90%" + "\n(held once stopped)" * bool(
                    result.summary.get("stopped")
                )
            if result.kind == "pde" and any(other.kind == "sde" for other in results):
                look |= {"ls": "--", "zorder": 3} | ({} if shown.several else {"color": "black"})
            if curve.wrapped:
                look, label = look | {"ls": "", "marker": "o", "ms": 2}, f"{label}\n({WRAPPED})"
            ax.plot(times[late], curve.mean[late], label=label, **look)
        ax.set_xscale("log" if late.start else "linear")
    ax.set(xlabel="$t$", ylabel=style.label(name), yscale="log" if panel.log else "linear")
    if name == CLUSTERS:
        ax.locator_params(axis="y", integer=True)
    ax.set_title("" if panel.realization is None else f"realization {panel.realization}")
    style.legend_below(ax)


def survival(ax: Axes, results: list[Result], panel: Panel) -> None:
    """With a band of one standard error. A bar marks the end of a run in which some still wait."""
    for index, result in enumerate(results):
        times, tone, end = result["passage_time"], style.colour(index), result.summary["end_time"]
        passed = np.sort(times[~np.isnan(times)])
        x = np.concatenate([[0], passed, [end] * (len(passed) < len(times))])
        share = 1 - np.minimum(np.arange(len(x)), len(passed)) / len(times)
        error = np.sqrt(share * (1 - share) / len(times))
        ax.fill_between(x, share - error, share + error, step="post", color=tone, alpha=0.2, lw=0)
        sign = "≥" if share[-1] else "="
        mean = f"mean {sign} {result.summary['mean_passage_time']:.3g}"
        label = f"{result_name(results, index, panel)}, {mean}"
        ax.step(x, share, where="post", color=tone, label=label)
        if share[-1]:
            ax.plot(end, share[-1], "|", color=tone, markersize=8)
    ax.set(xlabel="$t$", ylabel="share that has not passed")
    ax.set(**({"yscale": "log"} if panel.log else {"ylim": (0, 1.05)}))
    ax.set_xlim(left=0)
    ax.legend(loc="best")


def _draw_paths(ax: Axes, x: Array, y: Array, joined: Array, **look: Any) -> None:
    """Lines along the `joined` steps, and a dot at each position that no line reaches."""
    broken = np.repeat(x, 2, axis=0)[:-1]
    broken[1::2][~joined] = np.nan
    ax.plot(broken, np.repeat(y, 2, axis=0)[:-1], linewidth=0.5, **look)
    ends = np.pad(joined, ((1, 1), (0, 0)))
    if (lone := ~(ends[:-1] | ends[1:])).any():
        ax.plot(x[lone], y[lone], "o", markersize=1.2, markeredgewidth=0, rasterized=True, **look)


def trajectories(ax: Axes, results: list[Result], panel: Panel) -> None:
    """Of one realization: over x and t in 1D, and otherwise in the plane of x and y."""
    result, grid, number = results[0], results[0].grid, panel.realization or 0
    shown = Shown.of(result, panel)._replace(realization=number)
    frames = shown.frames(_MOST_FRAMES)
    times = result["time"][frames]
    paths = np.array([result.read("trajectories", (frame, number)) for frame in frames])
    species = result["tracked_species"] if result.species else np.zeros(paths.shape[1])
    for own, tone in zip(shown.numbers, shown.colours, strict=True):
        some = paths[:, species == own][:, :_MOST_PATHS]
        x, y = (
            some[..., 0],
            some[..., 1] if grid.dimension > 1 else times[:, None] + 0 * some[..., 0],
        )
        joined = np.ones((len(some) - 1, some.shape[1]), dtype=bool)
        if grid.periodic:
            crosses_seam = (np.abs(np.diff(some, axis=0)) > grid.lengths / 2).any(axis=-1)
            joined = winding.traceable_steps(result, frames, some, own) & ~crosses_seam
        _draw_paths(ax, x, y, joined, color=tone, alpha=min(1, 3 / (1 + x.shape[1]) ** 0.5))
        if grid.dimension > 1:
            ax.plot(x[-1], y[-1], "o", color=tone, markersize=2.5, markeredgecolor="black", mew=0.3)
    ax.set(xlabel="$x$", ylabel="$y$" if grid.dimension > 1 else "$t$")
    ax.set_title(shown.title())
    if grid.boundary != "free":
        ax.set(**dict(zip(("xlim", "ylim"), grid.bounds, strict=False)))
    if grid.dimension > 1:
        ax.set_aspect("equal")
    else:
        ax.margins(y=0)
    if shown.several:
        shown.add_key(ax)
