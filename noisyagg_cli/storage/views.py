"""A result as Python and Jupyter show it, and as an xarray Dataset."""

from typing import TYPE_CHECKING, Any

from noisyagg_cli.errors import InputError
from noisyagg_cli.storage.reader import ResultReader

if TYPE_CHECKING:
    import xarray

_INTERNAL_ATTRIBUTES = ("identity", "restart", "summary")


def scalar_rows(result: ResultReader) -> dict[str, str]:
    """Each scalar of the summary that has a value, as text."""
    return {
        name: f"{value:.8g}" if isinstance(value, float) else str(value)
        for name, value in result.summary.items()
        if value is not None
    }


def dataset_rows(result: ResultReader) -> dict[str, str]:
    """The axes of each public dataset with their lengths, as text such as "time: 5, x: 64"."""
    return {
        name: ", ".join(f"{axis}: {n}" for axis, n in zip(axes, result.shapes[name], strict=True))
        for name, axes in result.public_axes().items()
    }


def as_text(result: ResultReader) -> str:
    """The `repr` of a result: its path, status, scalars and warnings."""
    rows = scalar_rows(result)
    width = max(map(len, rows), default=0)
    lines = [f"{name:<{width}}  {value}" for name, value in rows.items()]
    lines += [f"warning: {text}" for text in result.warnings]
    return "\n  ".join([f"<{result.kind} result, {result.status}: {result.path}>", *lines])


def as_html(result: ResultReader) -> str:
    """A result for Jupyter: its warnings and scalars, with its datasets and notes folded away."""
    import html

    def table(rows: dict[str, str]) -> str:
        cell = '<td style="text-align: left">{}</td>'.format
        cells = (cell(html.escape(name)) + cell(html.escape(text)) for name, text in rows.items())
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"

    def paragraphs(texts: list[str], lead: str = "") -> str:
        return "".join(f"<p>{lead}{html.escape(text)}</p>" for text in texts)

    try:
        datasets = table(dataset_rows(result))
    except InputError as error:  # its file is gone, but its summary is still of use
        datasets = paragraphs([str(error)])
    return (
        f"<div><p><b>{html.escape(result.kind)} result</b>, {html.escape(result.status)}: "
        f"<code>{html.escape(str(result.path))}</code></p>"
        f"{paragraphs(result.warnings, '<b>Warning:</b> ')}{table(scalar_rows(result))}"
        f"<details><summary>Datasets</summary>{datasets}</details>"
        f"<details><summary>Notes</summary>{paragraphs(result.notes)}</details></div>"
    )


def as_dataset(result: ResultReader) -> "xarray.Dataset":
    """The public datasets and attributes of a result, read into memory."""
    try:
        import xarray
    except ImportError:
        raise InputError("to_xarray needs xarray. Install it with: pip install xarray") from None
    variables: dict[str, Any] = {n: (axes, result[n]) for n, axes in result.public_axes().items()}
    attributes = {key: v for key, v in result.attrs.items() if key not in _INTERNAL_ATTRIBUTES}
    return xarray.Dataset(variables, attrs=attributes)
