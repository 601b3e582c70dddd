"""A NumPy .npy file → its columns."""

from collections.abc import Iterator
from tokenize import TokenError

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.tables.cells import StoredNumber, value_of
from noisyagg_cli.tables.columns import Columns
from noisyagg_cli.tables.parts import MAX_BYTES, Query, Report

_REAL_KINDS = "iuf"
_MOST_COLUMNS = 10_000


def read_array(query: Query, report: Report) -> Columns:
    """A 1-D array is one column, a 2-D array has several, and a structured array names its own."""
    array = _load(report)
    names = array.dtype.names
    if not array.size:
        report.refuse(None, "holds an empty array.")
    if array.ndim not in ((1,) if names else (1, 2)):
        report.refuse(
            None,
            f"holds an array of shape {array.shape}, which is not a table. Save a row for each "
            "position, and a column for each quantity.",
        )
    if not names and array.dtype.kind not in _REAL_KINDS:
        report.refuse(None, f"holds {array.dtype.name} values. Save real numbers instead.")
    width = len(names) if names else array.size // len(array)
    needed = len(query.wanted) + (query.weights is not None)
    lies_down = not names and query.columns is None and len(array) == needed < width
    if lies_down or width > _MOST_COLUMNS:
        report.refuse(
            None,
            f"holds an array of shape {array.shape}, but each position needs a row of its own. "
            "Save its transpose.",
        )

    def cells(column: int) -> Iterator[str]:
        values = array[names[column]] if names else array.reshape(len(array), -1)[:, column]
        return _as_text(values, query.missing or [])

    return Columns(list(names) if names else None, width, cells, report)


def _load(report: Report) -> Array:
    try:
        # Mapping the file reads none of it yet, and fails if it is shorter than its header says.
        array = np.load(report.path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError, EOFError, OverflowError, SyntaxError, TokenError) as error:
        if "Python objects" in str(error):
            report.refuse(
                None,
                "holds Python objects, which are not safe to load. Save `array.astype(float)`.",
            )
        report.refuse(None, f"is a damaged .npy file ({str(error)[:80]}). Copy or save it again.")
    if array.nbytes > MAX_BYTES:
        report.refuse(
            None,
            f"is larger than the limit of {MAX_BYTES // 1024**2} MiB for a table. Save only the "
            "rows and columns that you need.",
        )
    return np.array(array)


def _as_text(values: Array, missing: list[str]) -> Iterator[str]:
    if values.dtype.kind not in _REAL_KINDS or values.ndim > 1:
        return (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values)
    # In single precision, a code such as -99.9 is stored as a slightly different number.
    precision = values.dtype.type if values.dtype.kind == "f" else float
    with np.errstate(over="ignore"):
        codes = {float(precision(v)): v for v in map(value_of, missing) if v is not None}
    return (StoredNumber(repr(codes.get(value, value))) for value in map(float, values))
