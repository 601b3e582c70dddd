"""Finds the results to plot, and makes of them a figure, an animation or a page."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from noisyagg_cli.config.parameters import only_used
from noisyagg_cli.config.settings import MODEL_KEYS
from noisyagg_cli.config.values import spelling
from noisyagg_cli.errors import InputError
from noisyagg_cli.plotting import style
from noisyagg_cli.plotting.canvas import drawing
from noisyagg_cli.plotting.catalogue import compose, for_axes
from noisyagg_cli.plotting.glyphs import replace_missing_glyphs
from noisyagg_cli.plotting.layout import draw
from noisyagg_cli.plotting.spec import FigureSpec, Panel, checked_options, load_spec
from noisyagg_cli.plotting.species import settings_of
from noisyagg_cli.storage.atomic import replacing
from noisyagg_cli.storage.result import Result, results_in

FORMATS = ("png", "pdf", "svg", "gif", "mp4", "html")
_MOVING = ("gif", "mp4")

Source = Path | Result
Warn = Callable[[str], None]


class _Subject(NamedTuple):
    """What is to be drawn. A `spec` is the user's own description of a figure."""

    results: list[Result]
    spec: FigureSpec | None


def _subject(sources: Sequence[Source], warn: Warn) -> _Subject:
    if not sources:
        raise InputError("Name at least one result to plot.")
    first, spec = sources[0], None
    if len(sources) == 1 and isinstance(first, Path) and first.suffix.lower() in (".yaml", ".yml"):
        spec = load_spec(first)
        by_path = {r.path: r for panel in spec.panels for r in panel.open_results()}
        results = list(by_path.values())
    else:
        each = ([own] if isinstance(own, Result) else results_in(own) for own in sources)
        results = [result for some in each for result in some]
    for result in results:
        result.require_readable()
    for doubt in filter(None, dict.fromkeys(result.doubt() for result in results)):
        warn(doubt)
    if len(sources) == 1 and not spec and len(set(filter(None, map(_model_of, results)))) > 1:
        warn(f"The results in {first} belong to different models; `noisyagg info` shows which.")
    return _Subject(results, spec)


def figure_of(
    sources: Sequence[Source],
    kind: str | None,
    warn: Warn,
    ax: Axes | Sequence[Axes] | None = None,
    **options: Any,
) -> Figure:
    """A new one, or that of the given axes, which keep the user's own style."""
    subject, options, kind = _subject(sources, warn), checked_options(options), spelling(kind)
    if kind in ("animation", *_MOVING):
        raise InputError("An animation needs an output that ends in .gif or .mp4.")
    axes = None if ax is None else [ax] if isinstance(ax, Axes) else list(getattr(ax, "flat", ax))
    with drawing({} if axes else style.RC):
        spec = subject.spec or compose(subject.results, kind, **options)
        if axes and not (kind or subject.spec):
            spec = for_axes(spec, len(axes))
        figure = draw(spec, axes)
        if not axes:
            replace_missing_glyphs(figure, warn)
            figure.draw_without_rendering()  # makes the ticks, while the style is in force
    return figure


def plot(
    sources: Sequence[Source],
    outputs: Sequence[Path] = (),
    kind: str | None = None,
    warn: Warn = lambda text: None,
    **options: Any,
) -> list[Path]:
    """`sources` are results, folders of them, or one figure description. Returns the files."""
    for output in outputs:
        if output.suffix[1:].lower() not in FORMATS:
            raise InputError(f"{output}: the name must end in .{', .'.join(FORMATS)}.")
    kind = "animation" if spelling(kind) == "gif" else spelling(kind)
    subject, options, figure = _subject(sources, warn), checked_options(options), None
    outputs = outputs or _usual_outputs(sources[0], subject, kind)
    with drawing(style.RC):
        for output in outputs:
            format_ = output.suffix[1:].lower()
            if kind == "animation" and format_ not in _MOVING:
                raise InputError(f"{output}: an animation must be saved as .gif or .mp4.")
            with replacing(output) as draft:
                if format_ in _MOVING:
                    from noisyagg_cli.plotting.animation import save_animation

                    panel = Panel.model_construct(**options)
                    save_animation(subject.results, panel, draft, format_, warn)
                elif format_ == "html":
                    from noisyagg_cli.plotting.page import page_of

                    page = page_of(subject.results, Panel.model_construct(**options))
                    draft.write_text(page, encoding="utf-8")
                else:
                    if figure is None:
                        figure = draw(subject.spec or compose(subject.results, kind, **options))
                        replace_missing_glyphs(figure, warn)
                    figure.savefig(draft, format=format_)
    return list(outputs)


def _usual_outputs(source: Source, subject: _Subject, kind: str | None) -> list[Path]:
    first = source if isinstance(source, Path) else source.locate()
    if subject.spec:
        return [Path("results/figures", f"{first.stem}.{x}") for x in ("png", "pdf")]
    home = first / "overview" if first.is_dir() else first.with_suffix("")
    suffix = {None: ".png", "animation": ".gif"}.get(kind, f"-{kind}.png".replace("/", ""))
    return [home.with_name(home.name + suffix)]


def _model_of(result: Result) -> str | None:
    if result.kind in ("sweep", "bifurcation"):
        return None
    settings = settings_of(result)
    for own in settings.get("species", {}).values():
        own.pop("initial", None)
    used = only_used(settings.get("parameters", {}), [settings.get(key) for key in MODEL_KEYS])
    return repr([settings.get(key) for key in MODEL_KEYS if key != "grid"] + [used])
