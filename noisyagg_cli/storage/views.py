"""A result as Python and Jupyter show it, and as an xarray Dataset."""

import html
from typing import TYPE_CHECKING, Any

from noisyagg_cli.errors import InputError

if TYPE_CHECKING:
    import xarray

    from noisyagg_cli.storage.result import Result

_INTERNAL = ("identity", "restart", "summary")


def scalar_rows(result: "Result") -> dict[str, str]:
    summary = {name: value for name, value in result.summary.items() if value is not None}
    return {
        n: f"{value:.8g}" if isinstance(value, float) else str(value)
        for n, value in summary.items()
    }


def dataset_rows(result: "Result") -> dict[str, str]:
    """The axes of each dataset, with their lengths."""
    return {
        name: ", ".join(f"{axis}: {n}" for axis, n in zip(result.axes(name), shape, strict=True))
        for name, shape in result.shapes.items()
        if not name.startswith("restart")
    }


def as_text(result: "Result") -> str:
    rows = scalar_rows(result)
    width = max(map(len, rows), default=0)
    lines = [f"{name:<{width}}  {value}" for name, value in rows.items()]
    lines += [f"warning: {text}" for text in result.warnings]
    return "\n  ".join([f"<{result.kind} result, {result.status}: {result.path}>", *lines])


def as_html(result: "Result") -> str:
    def table(rows: dict[str, str]) -> str:
        cell = '<td style="text-align: left">{}</td>'.format
        each = (cell(html.escape(name)) + cell(html.escape(text)) for name, text in rows.items())
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in each)}</table>"

    def listed(texts: list[str], lead: str = "") -> str:
        return "".join(f"<p>{lead}{html.escape(text)}</p>" for text in texts)

    try:
        datasets = table(dataset_rows(result))
    except InputError as error:  # its file is gone, but its summary is still of use
        datasets = listed([str(error)])
    return (
        f"<div><p><b>{html.escape(result.kind)} result</b>, {html.escape(result.status)}: "
        f"<code>{html.escape(str(result.path))}</code></p>"
        f"{listed(result.warnings, '<b>Warning:</b> ')}{table(scalar_rows(result))}"
        f"<details><summary>Datasets</summary>{datasets}</details>"
        f"<details><summary>Notes</summary>{listed(result.notes)}</details></div>"
    )


def as_dataset(result: "Result") -> "xarray.Dataset":
    try:
        import xarray
    except ImportError:
        raise InputError("to_xarray needs xarray. Install it with: pip install xarray") from None
    variables: dict[str, Any] = {n: (result.axes(n), result[n]) for n in dataset_rows(result)}
    attributes = {name: value for name, value in result.attrs.items() if name not in _INTERNAL}
    return xarray.Dataset(variables, attrs=attributes)
