"""What a result is to hold, and how that is laid out in HDF5 so that xarray can open it.

Every dataset is at the root of the file, and every axis has a dimension scale, as in netCDF-4.
"""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.model.box import AXIS_NAMES
from noisyagg_cli.storage.frames import Frames
from noisyagg_cli.storage.hdf5 import add_attributes, add_dataset, attach_scales, new_hdf5

# The names of an array's axes, and the array.
Dataset = tuple[tuple[str, ...], Array]
_TIME_ATTRIBUTES = {"axis": np.bytes_("T"), "standard_name": np.bytes_("time")}


def space_axes(grid: Grid) -> tuple[str, ...]:
    return AXIS_NAMES[: grid.dimension]


@dataclass
class Content:
    """All that is to be written to a result or a checkpoint.

    Attributes:
        kind: "pde", "sde" and so on.
        grid: The grid of the densities, which gives the coordinates x, y and z.
        datasets: The arrays by their names. One that is named like its axis holds the coordinates
            of that axis. An axis without coordinates is numbered from 0.
        summary: The scalars.
        status: "complete", "interrupted" or "failed".
        frames: The arrays over time, which may be on disk already.
        restart: What a run needs besides the arrays in order to go on. It is stored as JSON.
        species: The names along the axis `species`, if there is one.
        provenance: The attributes that say how the result came about.
        least_format: The lowest `format_version` whose readers understand the stored config.
    """

    kind: str
    grid: Grid | None
    datasets: dict[str, Dataset] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    status: str = "complete"
    frames: Frames | None = None
    restart: dict[str, Any] = field(default_factory=dict)
    species: tuple[str, ...] = ()
    provenance: dict[str, Any] = field(default_factory=dict)
    least_format: int = 1


class StoredForm(NamedTuple):
    """A `Content` as a file holds it, in the types in which it is read back.

    The fields of `frames` are datasets too. If `linked`, a file refers to their part files, and
    otherwise it has a copy of them.
    """

    attributes: dict[str, Any]
    datasets: dict[str, Dataset]
    frames: Frames | None = None
    linked: bool = False

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each dataset, in the order of the names."""
        shapes = {name: values.shape for name, (_, values) in self.datasets.items()}
        if self.frames is not None:
            shapes |= {name: self.frames.shape(name) for name in self.frames.fields}
        return dict(sorted(shapes.items()))

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        """The names of the axes of each dataset."""
        axes = {name: names for name, (names, _) in self.datasets.items()}
        if self.frames is not None:
            axes |= {name: ("time", *names) for name, names in self.frames.fields.items()}
        return axes

    def loaded(self) -> "StoredForm":
        """A copy of this form that holds every dataset in memory, and needs no file or solver."""
        arrays = {name: values.copy() for name, (_, values) in self.datasets.items()}
        if self.frames is not None:
            arrays |= self.frames.arrays()
        return StoredForm(self.attributes, {n: (axes, arrays[n]) for n, axes in self.axes.items()})

    def write(self, path: Path) -> None:
        """Write a new HDF5 file."""
        with new_hdf5(path) as file:
            written = {n: add_dataset(file, n, v.shape, [v]) for n, (_, v) in self.datasets.items()}
            if (frames := self.frames) is not None:
                write = frames.link_into if self.linked else frames.copy_into
                written |= {name: write(file, name) for name in frames.fields}
            attach_scales(written, self.axes)
            if "time" in self.axes.get("time", ()):  # or ParaView takes it for an axis of space
                add_attributes(written["time"], _TIME_ATTRIBUTES)
            add_attributes(file.id, self.attributes)


def stored_form(content: Content) -> StoredForm:
    """The attributes and datasets that hold a content. A checkpoint's frames are flushed for it."""
    datasets = dict(content.datasets)
    if grid := content.grid:
        datasets |= {name: ((name,), x) for name, x in zip(AXIS_NAMES, grid.axes, strict=False)}
    if content.species:
        datasets["species"] = (("species",), np.array(content.species))
    frames, restart = content.frames, dict(content.restart)
    linked = content.status == "interrupted"
    if frames is not None:
        if linked:
            frames.flush()
            datasets |= frames.checksum_datasets()
        datasets |= frames.series_datasets()
        restart |= {"series": list(frames.series), "parts": frames.parts if linked else []}
    datasets = {name: (axes, _storable_array(values)) for name, (axes, values) in datasets.items()}
    form = StoredForm(_attributes(content, restart), datasets, frames, linked)
    shapes = form.shapes
    for name, axes in form.axes.items():
        for axis, size in zip(axes, shapes[name], strict=True):
            if axis not in datasets:
                datasets[axis] = (axis,), np.arange(size)
    return form


def _storable_array(values: Array) -> Array:
    """An array in a type that netCDF knows: text as strings, and booleans as bytes."""
    if values.dtype.kind == "U":
        return values.astype(object)
    return values.astype(np.int8) if values.dtype == bool else values


def _attributes(content: Content, restart: dict[str, Any]) -> dict[str, Any]:
    """The attributes of the file's root. Each scalar of the summary is also one of its own."""
    summary = {name: _storable_scalar(value) for name, value in content.summary.items()}
    # An observable called `processor` is allowed, and takes the attribute of that name.
    attributes = content.provenance | {name: v for name, v in summary.items() if v is not None}
    if grid := content.grid:
        bounds = np.ravel(grid.bounds).astype(float)
        attributes |= {"bounds": bounds, "boundary": grid.boundary, "binned": int(grid.binned)}
    attributes |= {
        "kind": content.kind,
        "format_version": max(content.least_format, 2 if content.species else 1),
        "status": content.status,
        "warnings": "\n".join(dict.fromkeys(content.warnings)),
        "notes": "\n".join(dict.fromkeys(content.notes)),
        "summary": json.dumps(summary),
        "restart": json.dumps(restart),
    }
    pairs = sorted(attributes.items())
    return {name: _storable_text(v) if isinstance(v, str) else v for name, v in pairs}


def _storable_text(text: str) -> str:
    """Text without what HDF5 refuses: NUL, and the surrogates for a file name's invalid bytes."""
    return text.replace("\0", "").encode("utf-8", "replace").decode()


def _storable_scalar(value: Any) -> Any:
    """A scalar for JSON, which has no NaN and gets None, and for netCDF, which has no booleans."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return int(value) if isinstance(value, bool) else value
