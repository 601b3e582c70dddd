"""A run as a GIF."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from noisyagg_cli.errors import InputError
from noisyagg_cli.plotting import densities, style
from noisyagg_cli.plotting.spec import Panel
from noisyagg_cli.storage.result import Result

_MAX_FRAMES = 101
_MILLISECONDS = 80

# Updates the picture to a time.
Show = Callable[[float], None]


def save_animation(results: list[Result], panel: Panel, path: Path) -> None:
    """1D runs are overlaid, with any minimizer; in 2D and 3D the first run is shown as a map."""
    runs = sorted((r for r in results if "time" in r), key=lambda r: r.kind != "pde")
    if not runs:
        raise InputError("Nothing to draw: an animation needs a pde or sde result.")
    lead, grid = runs[0], runs[0].grid
    frames, times = densities.spread_frames(lead, _MAX_FRAMES), lead["time"]
    peak = max(float(lead.read("density", frame).max()) for frame in frames)
    figure = Figure(figsize=(4.6, 3.6), dpi=110, layout="constrained")
    canvas, ax = FigureCanvasAgg(figure), figure.add_subplot()
    show = (_lines if grid.dimension == 1 else _map)(ax, runs, results, panel, peak)
    pictures = []
    for frame in frames:
        show(times[frame])
        ax.set_title(style.at_time(times[frame]))
        canvas.draw()
        figure.set_layout_engine("none")  # laid out once, so that nothing jitters
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        pictures.append(picture.quantize(method=Image.Quantize.MAXCOVERAGE))
    first, *rest = pictures
    first.save(path, "GIF", save_all=True, append_images=rest, duration=_MILLISECONDS, loop=0)


def _nearest(result: Result, time: float) -> np.ndarray:
    return result.read("density", int(np.abs(result["time"] - time).argmin()))


def _lines(ax: Axes, runs: list[Result], results: list[Result], panel: Panel, peak: float) -> Show:
    lines = []
    for index, result in enumerate(results):
        if result.kind in ("pde", "sde", "minimizer") and result.grid.dimension == 1:
            look: dict[str, Any] = (
                {"color": style.colour(runs.index(result))}
                if result in runs
                else {"color": "k", "ls": "--"}
            )
            name = densities.result_name(results, index, panel)
            (line,) = ax.plot(result.grid.axes[0], result.density(), label=name, **look)
            if result in runs:
                lines.append((line, result))
    ax.set(xlabel="$x$", ylabel=style.DENSITY, xlim=runs[0].grid.bounds[0], ylim=(0, 1.15 * peak))
    ax.legend(loc="upper right")

    def show(time: float) -> None:
        for line, result in lines:
            line.set_ydata(_nearest(result, time))

    return show


def _map(ax: Axes, runs: list[Result], results: list[Result], panel: Panel, peak: float) -> Show:
    lead, grid = runs[0], runs[0].grid
    through = densities.focus(lead.density(), grid)
    values, axes, _ = densities.plane(lead.density(), grid, panel, through)
    scale = densities.colour_scale(panel, peak)
    image = densities.show_plane(ax, values, grid, axes, norm=scale, cmap=style.COLOUR_MAP)
    ax.figure.colorbar(image, ax=ax, label=style.DENSITY, pad=0.02)
    return lambda t: image.set_data(densities.plane(_nearest(lead, t), grid, panel, through)[0].T)
