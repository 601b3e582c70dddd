"""Lays out the panels of a figure, and gives particles the scales of the PDE beside them."""

import string
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from noisyagg_cli.errors import InputError
from noisyagg_cli.plotting.canvas import StandaloneFigure
from noisyagg_cli.plotting.catalogue import PANELS
from noisyagg_cli.plotting.spec import FigureSpec, Panel
from noisyagg_cli.storage.result import Result


def draw(spec: FigureSpec, axes: list[Axes] | None = None) -> Figure:
    """Draw the panels into a new figure, or into the given axes."""
    results = [panel.open_results() for panel in spec.panels]
    for panel, own in zip(spec.panels, results, strict=True):
        _require_drawable(panel, own)
    lettered, axes = (
        axes is None and len(spec.panels) > 1,
        _fitting(axes, spec) if axes else _new(spec),
    )
    partners = [_partner(index, spec.panels, results) for index in range(len(axes))]
    chosen: dict[int, dict[str, Any]] = {}
    for index in sorted(range(len(axes)), key=lambda index: partners[index] is not None):
        panel, partner, ax = spec.panels[index], partners[index], axes[index]
        panel = panel if partner is None else panel.suggesting(**chosen[partner])
        chosen[index] = PANELS[panel.kind].draw(ax, results[index], panel) or {}
        if partner is not None:
            _share_ranges(ax, axes[partner])
    for index, (ax, panel) in enumerate(zip(axes, spec.panels, strict=True)):
        if (
            panel.labels
            and not PANELS[panel.kind].overlay
            and panel.labels[0] not in ax.get_title()
        ):
            ax.set_title(", ".join(filter(None, [panel.labels[0], ax.get_title()])))
        given = {"title": panel.title, "xlim": panel.xlim, "ylim": panel.ylim}
        ax.set(**{name: value for name, value in given.items() if value is not None})
        if lettered:
            ax.set_title(f"({string.ascii_lowercase[index]}) {ax.get_title()}")
    return axes[0].figure.figure


def _new(spec: FigureSpec) -> list[Axes]:
    columns = min(spec.columns, len(spec.panels))
    rows = -(-len(spec.panels) // columns)
    scale = 1.35 if len(spec.panels) == 1 and "width" not in spec.model_fields_set else 1
    size = (scale * columns * spec.width, scale * rows * spec.height)
    figure = StandaloneFigure(figsize=size, layout="constrained")
    return [
        figure.add_subplot(
            rows, columns, place, projection="3d" if each.kind == "isosurface" else None
        )
        for place, each in enumerate(spec.panels, start=1)
    ]


def _fitting(axes: list[Axes], spec: FigureSpec) -> list[Axes]:
    if len(axes) != len(spec.panels):
        raise InputError(f"There are {len(spec.panels)} panels to draw, but {len(axes)} axes.")
    for ax, panel in zip(axes, spec.panels, strict=True):
        if (ax.name == "3d") != (panel.kind == "isosurface"):
            raise InputError('An isosurface, and nothing else, needs axes with projection="3d".')
    return axes


def _partner(index: int, panels: list[Panel], results: list[list[Result]]) -> int | None:
    """For a panel of particles: the only one that shows the PDE in the same way, if any."""

    def view(place: int) -> tuple[object, ...]:
        panel, result = panels[place], results[place][0]
        return panel.kind, panel.species, panel.across, panel.log, result.grid.bounds

    if results[index][0].kind != "sde" or panels[index].kind not in (
        "spacetime",
        "map",
        "isosurface",
    ):
        return None
    alike = [i for i, own in enumerate(results) if own[0].kind == "pde" and view(i) == view(index)]
    return alike[0] if len(alike) == 1 else None


def _share_ranges(ax: Axes, other: Axes) -> None:
    for name in ("xlim", "ylim", "zlim")[: 2 + (ax.name == "3d")]:
        ends = np.array([getattr(own, f"get_{name}")() for own in (ax, other)])
        for own in (ax, other):
            own.set(**{name: (ends.min(), ends.max())})


def _require_drawable(panel: Panel, results: list[Result]) -> None:
    kind = PANELS[panel.kind]
    for result in results:
        if not kind.accepts(result):
            raise InputError(
                f"{result.path}: does not suit {panel.kind}, which needs {kind.needs}."
            )
    if len(results) > 1 and not kind.overlay:
        raise InputError(f"A {panel.kind} panel shows one result, but {len(results)} are given.")
    if len({result.grid.dimension for result in results if kind.overlay}) > 1:
        raise InputError("Results of different dimensions cannot share a panel.")
    for text in filter(None, [panel.title, *panel.labels]):
        _require_valid(text)


def _require_valid(text: str) -> None:
    from matplotlib.cbook import is_math_text
    from matplotlib.mathtext import MathTextParser

    try:
        for line in filter(is_math_text, text.splitlines()):
            MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        raise InputError(
            f"The mathematics in {text!r} cannot be typeset. Check it, or write \\$."
        ) from None
