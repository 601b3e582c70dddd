"""Finds the results to plot, lays out their panels, and saves the figure."""

import string
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from noisyagg_cli.config.parameters import only_used
from noisyagg_cli.config.settings import MODEL_KEYS
from noisyagg_cli.config.values import spelling
from noisyagg_cli.errors import InputError
from noisyagg_cli.plotting import style
from noisyagg_cli.plotting.catalogue import PANELS, compose
from noisyagg_cli.plotting.spec import FigureSpec, Panel, load_spec
from noisyagg_cli.plotting.species import settings_of
from noisyagg_cli.storage.atomic import replacing
from noisyagg_cli.storage.result import Result, results_in

FORMATS = ("png", "pdf", "svg", "gif")


def plot(
    sources: Sequence[Path],
    outputs: Sequence[Path] = (),
    kind: str | None = None,
    warn: Callable[[str], None] = lambda text: None,
    **options: Any,
) -> list[Path]:
    """`sources` are results, folders of them, or one figure description. Returns the files."""
    if not sources:
        raise InputError("Name at least one result to plot.")
    for output in outputs:
        if output.suffix[1:].lower() not in FORMATS:
            raise InputError(f"{output}: the name must end in .{', .'.join(FORMATS)}.")
    kind = "animation" if spelling(kind) == "gif" else spelling(kind)
    options = {name: value for name, value in options.items() if value is not None}
    first, spec = sources[0], None
    if len(sources) == 1 and first.suffix.lower() in (".yaml", ".yml"):
        spec = load_spec(first)
        results = [Result(path) for panel in spec.panels for path in panel.results]
        outputs = outputs or [Path("results/figures", f"{first.stem}.{x}") for x in ("png", "pdf")]
    else:
        results = [result for source in sources for result in results_in(source)]
        home = first / "overview" if first.is_dir() else first.with_suffix("")
        suffix = {None: ".png", "animation": ".gif"}.get(kind, f"-{kind}.png".replace("/", ""))
        outputs = outputs or [home.with_name(home.name + suffix)]
    for doubt in filter(None, dict.fromkeys(result.doubt() for result in results)):
        warn(doubt)

    if len(sources) == 1 and not spec and len(set(filter(None, map(_model_of, results)))) > 1:
        warn(f"The results in {first} belong to different models; `noisyagg info` shows which.")

    with matplotlib.rc_context(style.RC), warnings.catch_warnings(action="ignore"):
        figure = None
        for output in outputs:
            format_ = output.suffix[1:].lower()
            if format_ == "gif":
                from noisyagg_cli.plotting.animation import save_animation

                with replacing(output) as draft:
                    save_animation(results, Panel.model_construct(**options), draft)
            elif kind == "animation":
                raise InputError(f"{output}: an animation must be saved as .gif.")
            else:
                figure = figure or draw(spec or compose(results, kind, **options))
                with replacing(output) as draft:
                    figure.savefig(draft, format=format_)
    return list(outputs)


def _model_of(result: Result) -> str | None:
    if result.kind in ("sweep", "bifurcation"):
        return None
    settings = settings_of(result)
    for own in settings.get("species", {}).values():
        own.pop("initial", None)
    used = only_used(settings.get("parameters", {}), [settings.get(key) for key in MODEL_KEYS])
    return repr([settings.get(key) for key in MODEL_KEYS if key != "grid"] + [used])


def draw(spec: FigureSpec) -> Figure:
    columns = min(spec.columns, len(spec.panels))
    rows = -(-len(spec.panels) // columns)
    scale = 1.35 if len(spec.panels) == 1 and "width" not in spec.model_fields_set else 1
    size = (scale * columns * spec.width, scale * rows * spec.height)
    figure = Figure(figsize=size, layout="constrained")
    for index, panel in enumerate(spec.panels):
        kind, results = PANELS[panel.kind], [Result(path) for path in panel.results]
        for result in results:
            if not kind.accepts(result):
                raise InputError(
                    f"{result.path}: does not suit {panel.kind}, which needs {kind.needs}."
                )
        if len(results) > 1 and not kind.overlay:
            raise InputError(
                f"A {panel.kind} panel shows one result, but {len(results)} are given."
            )
        if len({result.grid.dimension for result in results if kind.overlay}) > 1:
            raise InputError("Results of different dimensions cannot share a panel.")
        for text in filter(None, [panel.title, *panel.labels]):
            _require_valid(text)
        projection = "3d" if panel.kind == "isosurface" else None
        ax = figure.add_subplot(rows, columns, index + 1, projection=projection)
        kind.draw(ax, results, panel)
        given = {"title": panel.title, "xlim": panel.xlim, "ylim": panel.ylim}
        ax.set(**{name: value for name, value in given.items() if value is not None})
        if len(spec.panels) > 1:
            ax.set_title(f"({string.ascii_lowercase[index]}) {ax.get_title()}")
    return figure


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
