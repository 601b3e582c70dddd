"""A run as a GIF, or through ffmpeg as an MP4."""

import shutil
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import ComputationError, InputError
from noisyagg_cli.plotting import curves, densities, sections, style
from noisyagg_cli.plotting.glyphs import replace_missing_glyphs
from noisyagg_cli.plotting.spec import Panel
from noisyagg_cli.plotting.species import Shown
from noisyagg_cli.storage.result import Result

_MAX_FRAMES = 101
_MILLISECONDS = 80
# The encoders of H.264 that builds of ffmpeg come with, each with its setting for a sharp picture.
_H264_ENCODERS = {"libx264": ["-crf", "18"], "libopenh264": ["-b:v", "4M"]}

# Updates the picture to a time.
Show = Callable[[float], None]


def save_animation(
    results: list[Result], panel: Panel, path: Path, format_: str, warn: Callable[[str], None]
) -> None:
    """1D runs are overlaid, with any minimizer; in 2D and 3D the first run is shown as a map."""
    runs = sorted((r for r in results if "time" in r), key=lambda r: r.kind != "pde")
    if not runs:
        raise InputError("Nothing to draw: an animation needs a pde or sde result.")
    save = partial(_save_mp4, encoder=_h264_encoder()) if format_ == "mp4" else _save_gif
    lead, grid = runs[0], runs[0].grid
    shown = Shown.of(lead, panel)
    frames, times = shown.frames(_MAX_FRAMES), lead["time"]
    peaks = np.max([shown.frame(frame).max(axis=grid.space_axes) for frame in frames], axis=0)
    figure = Figure(figsize=(4.6, 3.6), dpi=200 if format_ == "mp4" else 110, layout="constrained")
    canvas, ax = FigureCanvasAgg(figure), figure.add_subplot()
    show = (_lines if grid.dimension == 1 else _map)(ax, runs, results, panel, peaks)
    replace_missing_glyphs(figure, warn)
    pictures = []
    for frame in frames:
        show(times[frame])
        ax.set_title(style.at_time(times[frame]))
        canvas.draw()
        figure.set_layout_engine("none")  # laid out once, so that nothing jitters
        pictures.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    save(pictures, path)


def _save_gif(pictures: list[Image.Image], path: Path) -> None:
    first, *rest = (each.quantize(method=Image.Quantize.MAXCOVERAGE) for each in pictures)
    first.save(path, "GIF", save_all=True, append_images=rest, duration=_MILLISECONDS, loop=0)


def _save_mp4(pictures: list[Image.Image], path: Path, encoder: str) -> None:
    """Encode as H.264 in the pixel format yuv420p, which browsers and ordinary players take."""
    size, rate = "{}x{}".format(*pictures[0].size), f"1000/{_MILLISECONDS}"
    source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", size, "-r", rate, "-i", "pipe:"]
    even_sides = ["-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white"]  # which yuv420p needs
    target = ["-pix_fmt", "yuv420p", "-movflags", "+faststart", "-f", "mp4", f"file:{path}"]
    frames = b"".join(each.tobytes() for each in pictures)
    codec = ["-c:v", encoder, *_H264_ENCODERS[encoder]]
    _ffmpeg(["-y", *source, *even_sides, *codec, *target], frames)


def _h264_encoder() -> str:
    if not shutil.which("ffmpeg"):
        raise InputError("An MP4 needs the program ffmpeg. Install it, or save a .gif.")
    offered = _ffmpeg(["-encoders"]).split()
    for encoder in _H264_ENCODERS:
        if encoder in offered:
            return encoder
    raise InputError(
        f"An MP4 needs the codec H.264, but {shutil.which('ffmpeg')} has neither of the encoders "
        f"{' and '.join(_H264_ENCODERS)}. Install an ffmpeg that has one, or save a .gif."
    )


def _ffmpeg(arguments: list[str], frames: bytes = b"") -> str:
    """Run ffmpeg, and return what it prints."""
    command = ["ffmpeg", "-loglevel", "error", *arguments]
    done = subprocess.run(command, input=frames, capture_output=True)
    if done.returncode:
        raise ComputationError(f"ffmpeg failed: {done.stderr.decode(errors='replace').strip()}")
    return done.stdout.decode(errors="replace")


def _nearest(shown: Shown, time: float) -> Array:
    return shown.frame(int(np.abs(shown.result["time"] - time).argmin()))


def _lines(ax: Axes, runs: list[Result], results: list[Result], panel: Panel, peaks: Array) -> Show:
    moving = []
    for index, result in enumerate(results):
        if result.kind not in ("pde", "sde", "minimizer") or result.grid.dimension != 1:
            continue
        shown, name, lines = Shown.of(result, panel), curves.result_name(results, index, panel), []
        order = runs.index(result) if result in runs else None
        for row, density in enumerate(shown.density()):
            tone, dash = ("k", "--") if order is None else (style.colour(order), "-")
            if shown.several:
                tone, dash = shown.colours[row], ":" if order else dash
            label = ", ".join([*shown.names[row : row + 1], name])
            lines += ax.plot(result.grid.axes[0], density, dash, color=tone, label=label)
        moving += [(shown, lines)] * (order is not None)
    box, top = runs[0].grid.bounds[0], 1.15 * peaks.max()
    ax.set(xlabel="$x$", ylabel=style.DENSITY, xlim=box, ylim=(0, top))
    ax.legend(loc="upper right")

    def show(time: float) -> None:
        for shown, lines in moving:
            for line, density in zip(lines, _nearest(shown, time), strict=True):
                line.set_ydata(density)

    return show


def _map(ax: Axes, runs: list[Result], results: list[Result], panel: Panel, peaks: Array) -> Show:
    shown, grid = Shown.of(runs[0], panel), runs[0].grid
    through = sections.focus(shown.density(), grid)
    values, axes, _ = sections.plane(shown.density(), grid, panel, through)
    picture = densities.Map(ax, shown, panel, values, axes, peaks)
    return lambda time: picture.show(sections.plane(_nearest(shown, time), grid, panel, through)[0])
