"""The saved frames of a run, which stream to disk in closed, numbered parts.

A checkpoint writes one new part and a small result file whose frames are HDF5 virtual datasets
over the parts, so it costs only what is new. The finished file gets a copy of the frames.
"""

import math
import secrets
from pathlib import Path
from typing import Any

import numpy as np

from noisyagg_cli.model.grid import Array
from noisyagg_cli.storage.atomic import new_hdf5, replacing
from noisyagg_cli.storage.result import Result

BUFFER_BYTES = 32 * 1024**2


def parts_prefix(target: Path) -> str:
    return f"{target.name}.frames-"


class Frames:
    """`series` hold one number for each frame, and `fields` one array, with the named axes."""

    def __init__(self, target: Path, fields: dict[str, tuple[str, ...]]) -> None:
        self.fields = fields
        self.series: dict[str, list[float]] = {"time": []}
        self.parts: list[tuple[str, int]] = []
        self._home = target.parent
        self._folder = parts_prefix(target) + secrets.token_hex(4)
        self._buffer: list[dict[str, Array]] = []
        self._shapes: dict[str, tuple[int, ...]] = {}

    def __len__(self) -> int:
        return len(self.series["time"])

    @property
    def full(self) -> bool:
        frame = 8 * sum(map(math.prod, self._shapes.values()))
        return len(self._buffer) * frame >= BUFFER_BYTES

    def append(self, scalars: dict[str, float], arrays: dict[str, Array]) -> None:
        for name, value in scalars.items():
            self.series.setdefault(name, []).append(value)
        self._buffer.append(arrays)
        self._shapes = {name: array.shape for name, array in arrays.items()}

    def adopt(self, result: Result, keep: list[bool]) -> None:
        """Go on from an unfinished result's parts, or from copies of a finished one's frames."""
        for name in result.restart["series"]:
            self.series[name] = result[name][keep].tolist()
        self._shapes = {name: result.shapes[name][1:] for name in self.fields}
        if result.restart["parts"] and all(keep):
            self.parts = [(name, count) for name, count in result.restart["parts"]]
            self._folder = str(Path(self.parts[0][0]).parent)
            return
        for kept, *arrays in zip(keep, *map(result.rows, self.fields), strict=True):
            if kept:
                self._buffer.append(dict(zip(self.fields, arrays, strict=True)))
            if self.full:
                self.flush()

    def flush(self) -> None:
        if not self._buffer:
            return
        part = f"{self._folder}/{len(self.parts):06d}.part"
        with replacing(self._home / part) as draft, new_hdf5(draft) as file:
            for name in self.fields:
                file[name] = np.stack([frame[name] for frame in self._buffer])
        self.parts.append((part, len(self._buffer)))
        self._buffer.clear()

    def link_into(self, file: Any, name: str) -> None:
        """After a flush: a virtual dataset over the parts."""
        import h5py

        layout = h5py.VirtualLayout((len(self), *self._shapes[name]), float)
        start = 0
        for part, count in self.parts:
            shape = (count, *self._shapes[name])
            layout[start : start + count] = h5py.VirtualSource(part.replace("%", "%%"), name, shape)
            start += count
        file.create_virtual_dataset(name, layout, fillvalue=np.nan)

    def copy_into(self, file: Any, name: str) -> None:
        import h5py

        dataset = file.create_dataset(name, (len(self), *self._shapes[name]), float)
        start = 0
        for part, count in self.parts:
            with h5py.File(self._home / part, "r", locking=False) as source:
                dataset[start : start + count] = source[name][()]
            start += count
        if self._buffer:
            dataset[start:] = np.stack([frame[name] for frame in self._buffer])
