"""One HTML file that shows results, and needs no network. Plotly draws it.

The page is built in the browser from JSON, in which all that came from a user stays text.
"""

import json
from importlib.resources import files
from typing import Any

from noisyagg_cli.config.equation import describe_equation
from noisyagg_cli.errors import InputError
from noisyagg_cli.packing import abridged
from noisyagg_cli.plotting import style
from noisyagg_cli.plotting.page import charts
from noisyagg_cli.plotting.page.stacks import stack_of
from noisyagg_cli.plotting.spec import Panel
from noisyagg_cli.plotting.species import Shown, config_of
from noisyagg_cli.storage.result import Result
from noisyagg_cli.storage.views import scalar_rows

# The densities of a page take about this many bytes, beside 5 MB of Plotly and the charts.
_BYTES = 12e6


def page_of(results: list[Result], panel: Panel) -> str:
    try:
        from plotly.offline import get_plotlyjs
    except ImportError:
        raise InputError("A page needs Plotly. Install it with: pip install plotly") from None
    room, names = _BYTES / len(results), _names(results, panel)
    data = {
        "title": panel.title
        or ", ".join(dict.fromkeys(r.path.absolute().parent.name for r in results)),
        "colours": [style.colour(index) for index in range(64)],
        "results": [
            _entry(each, name, panel, room) for each, name in zip(results, names, strict=True)
        ],
    }
    own = files(__name__)
    parts = {
        "style": (own / "page.css").read_text(encoding="utf-8"),
        "plotly": get_plotlyjs(),
        "data": json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c"),
        "script": (own / "page.js").read_text(encoding="utf-8"),
    }
    return (own / "page.html").read_text(encoding="utf-8").format_map(parts)


def _names(results: list[Result], panel: Panel) -> list[str]:
    usual = style.distinct_names(results)
    return [*panel.labels, *usual[len(panel.labels) :]][: len(results)]


def _entry(result: Result, name: str, panel: Panel, room: float) -> dict[str, Any]:
    entry = {
        "name": name,
        "kind": result.kind,
        "file": result.path.name,
        "status": result.status,
        "warnings": [*result.warnings, *filter(None, [result.mixes_times()])],
        "notes": result.notes,
        "summary": scalar_rows(result),
        "equations": _equations(result),
        "config": abridged(result.attrs["config"]),
    }
    if result.kind == "sweep":
        chart, sources = charts.of_sweep(result)
        return entry | {"chart": chart, "stack": stack_of(sources, room)}
    shown = Shown.of(result, panel)
    if result.kind == "bifurcation":
        return entry | {
            "chart": charts.of_branches(shown),
            "stack": stack_of(charts.points_of(shown), room),
        }
    chart = charts.of_series(shown) if "time" in result else charts.of_spectrum(result)
    return entry | {"chart": chart, "stack": stack_of(charts.frames_of(shown), room)}


def _equations(result: Result) -> list[str]:
    try:
        return describe_equation(config_of(result))
    except InputError as error:
        return [str(error)]
