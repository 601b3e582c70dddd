"""The look of every figure."""

import colorsys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.transforms import ScaledTranslation

from noisyagg_cli.storage.result import Result

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#6B5B95", "#8C8C8C")
_MORE_COLOURS = (
    "#8B4513",
    "#B5BD00",
    "#C00000",
    "#00BFB3",
    "#001F7A",
    "#FF69B4",
    "#2E5E00",
    "#222222",
)
COLOUR_MAP = "viridis"
NAMES = {"pde": "PDE", "sde": "particles", "minimizer": "minimizer", "stability": "equilibrium"}
NAMES |= {"bifurcation": "bifurcation diagram", "sweep": "sweep"}
DENSITY = r"$\rho$"
FONTS = ["STIXGeneral", "DejaVu Sans"]

RC: Any = {
    "font.size": 9,
    "font.family": FONTS,
    "mathtext.fontset": "stix",
    "axes.titlesize": 10,
    "axes.labelsize": 10,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 4),
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 1.6,
    "legend.labelspacing": 0.3,
    "lines.linewidth": 1.3,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "savefig.dpi": 200,
    "pdf.fonttype": 42,
    "text.usetex": False,
}

_LABELS = {
    "noise.sigma": r"noise $\sigma$",
    "solver.sde.particles": "particles $N$",
    "potential.interaction.c": "confidence bound $c$",
}


def colour(index: int) -> str:
    """No two are the same. Beyond the chosen ones, hues go round by the golden angle."""
    chosen = COLOURS + _MORE_COLOURS
    if index < len(chosen):
        return chosen[index]
    return to_hex(colorsys.hsv_to_rgb(index * 0.618034 % 1, 0.55 + 0.2 * (index % 3), 0.75))


def literal(text: object) -> str:
    """Text from a file, which must not be read as mathematics."""
    return str(text).replace("$", r"\$")


def label(name: str) -> str:
    return _LABELS.get(name, literal(name.removeprefix("parameters.").replace("_", " ")))


def name_of(result: Result, labels: Sequence[str] = ()) -> str:
    if labels:
        return labels[0]
    fluctuating = result.summary.get("method") == "dean-kawasaki"
    return "Dean–Kawasaki" if fluctuating else NAMES[result.kind]


def distinct_names(results: Sequence[Result]) -> list[str]:
    """Each result's kind; where that is shared, as much of its path as tells it from the others."""
    kinds = [result.kind for result in results]
    paths = [result.path.absolute().with_suffix("").parts for result in results]
    depth = 2
    while len({path[-depth:] for path in paths}) < len(set(paths)):
        depth += 1
    return [
        Path(*path[-depth:]).as_posix() if kinds.count(result.kind) > 1 else name_of(result)
        for result, path in zip(results, paths, strict=True)
    ]


def legend_below(ax: Axes, columns: int = 2, **look: Any) -> None:
    """Where it can hide no data."""
    below = ax.transAxes + ScaledTranslation(0, -0.47, ax.figure.dpi_scale_trans)
    place: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": below,
        "fontsize": 7,
    }
    ax.legend(ncols=columns, columnspacing=1, borderaxespad=0, **place | look)


def at_time(time: float) -> str:
    digits, _, power = f"{time:.4g}".partition("e")
    if power:
        digits = rf"{digits} \times 10^{{{int(power)}}}".removeprefix(r"1 \times ")
    return f"$t = {digits}$"
