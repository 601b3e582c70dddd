"""The saved frames of a run, which stream to disk as it goes.

A checkpoint adds the new frames to the last of a few parts, and writes a small result file that
refers to them. Each part has room for several times as many frames as all before it, so a million
frames take about ten files, however often the run checkpoints. The finished file gets a copy.
"""

import math
import secrets
from array import array
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.storage import parts
from noisyagg_cli.storage.atomic import write_failure
from noisyagg_cli.storage.parts import Part, Room
from noisyagg_cli.storage.result import Result

if TYPE_CHECKING:
    from h5py import File

Arrays = dict[str, Array]

BUFFER_BYTES = 32 * 1024**2
_SMALLEST_PART_BYTES = 64 * 1024
_GROWTH = 4
# A part ends where the run is to end, so raising time.end again and again could add many.
MAX_PARTS = 16


class Frames:
    """Each of the `fields` holds an array for each frame, with the named axes.

    Each of the `series` holds a number, or one for each species. The run is to save no more than
    `planned` frames.
    """

    def __init__(self, target: Path, fields: dict[str, tuple[str, ...]], planned: int) -> None:
        self.fields = fields
        self.series = {"time": array("d")}
        self._series_shapes: dict[str, tuple[int, ...]] = {}
        self.parts: list[Part] = []
        self._planned = planned
        self._target, self._home = target, target.parent
        self._prefix = target.name + parts.FOLDER_MARK
        self._folder = self._prefix + secrets.token_hex(4)
        self._room = Room(0, {})
        self._checksums = {name: array("I") for name in fields}
        self._buffer: list[dict[str, Array]] = []
        self._shapes: dict[str, tuple[int, ...]] = {}

    def __len__(self) -> int:
        return len(self.series["time"])

    @property
    def full(self) -> bool:
        return len(self._buffer) * self._frame_bytes >= BUFFER_BYTES

    @property
    def _frame_bytes(self) -> int:
        return 8 * sum(map(math.prod, self._shapes.values()))

    @property
    def _stored(self) -> int:
        return sum(part.frames for part in self.parts)

    def append(self, scalars: Mapping[str, Array | float], arrays: dict[str, Array]) -> None:
        for name, value in scalars.items():
            self.series.setdefault(name, array("d")).extend(np.ravel(value))
            self._series_shapes[name] = np.shape(value)
        self._buffer.append(arrays)
        self._shapes = {name: values.shape for name, values in arrays.items()}

    def adopt(self, result: Result, keep: list[bool], sample: Callable[[], Arrays]) -> None:
        """Go on from an earlier result's frames: in its own parts if possible, or from copies.

        Either way every frame is read, so that damage shows now and not after days of work. Fields
        that its version did not store are NaN, in the shapes that they have in a `sample`.
        """
        for name in result.restart["series"]:
            self.series[name] = array("d", result[name][keep].ravel())
            self._series_shapes[name] = result.shapes[name][1:]
        held = [name for name in self.fields if name in result]
        lacking = {} if len(held) == len(self.fields) else sample()
        blank = {name: np.full(np.shape(own), np.nan) for name, own in lacking.items()}
        self._shapes = {name: own.shape for name, own in blank.items()}
        self._shapes |= {name: result.shapes[name][1:] for name in held}
        in_place = all(keep) and self._can_add_to(result)
        for kept, *arrays in zip(keep, *map(result.rows, held), strict=True):
            if kept and not in_place:
                self._buffer.append(blank | dict(zip(held, map(np.copy, arrays), strict=True)))
            if self.full:
                self.flush()
        if in_place:
            self.parts, self._folder = result.parts, result.parts[0].folder
            self._room = parts.room_of(self._home / self.parts[-1].name)
            for name in self.fields:
                self._checksums[name].extend(result[parts.checksums_name(name)].tolist())

    def redrawn(self, redraw: Callable[[int, Arrays], Arrays]) -> "Frames":
        """New frames, with `redraw` of each one's number and arrays. These stay as they are."""
        new = Frames(self._target, self.fields, self._planned)
        new.series, new._series_shapes = self.series, self._series_shapes
        for number, arrays in enumerate(zip(*map(self._rows, self.fields), strict=True)):
            new.append({}, redraw(number, dict(zip(self.fields, arrays, strict=True))))
            if new.full:
                new.flush()
        return new

    def _rows(self, name: str) -> Iterator[Array]:
        for block in self._stored_blocks(name):
            yield from block
        yield from (frame[name] for frame in self._buffer)

    def _stored_blocks(self, name: str) -> Iterator[Array]:
        checksums = np.array(self._checksums[name])
        return parts.read_frames(self._home, self.parts, name, range(self._stored), checksums)

    def _can_add_to(self, result: Result) -> bool:
        """Not to the parts of a file that was copied or renamed, which another run may own."""
        checked = all(parts.checksums_name(name) in result for name in self.fields)
        few = 0 < len(result.parts) < MAX_PARTS
        return checked and few and result.parts[0].folder.startswith(self._prefix)

    def flush(self) -> None:
        try:
            while self._buffer:
                if not self.parts or self.parts[-1].frames == self._room.frames:
                    self._begin_part()
                self._fill_last_part()
        except OSError as error:
            raise write_failure(self._home / self._folder, error) from None

    def _begin_part(self) -> None:
        wanted = max((_GROWTH - 1) * self._stored, _SMALLEST_PART_BYTES // self._frame_bytes)
        size = max(min(wanted, self._planned - self._stored), len(self._buffer))
        name = f"{self._folder}/{len(self.parts):06d}.part"
        self._room = parts.create_part(self._home / name, size, self._shapes)
        self.parts.append(Part(name, 0))

    def _fill_last_part(self) -> None:
        name, used = self.parts[-1]
        fitting = self._buffer[: self._room.frames - used]
        blocks = {field: np.stack([frame[field] for frame in fitting]) for field in self.fields}
        parts.write_frames(self._home / name, self._room, used, blocks)
        for field, block in blocks.items():
            self._checksums[field].extend(map(parts.checksum, block))
        self.parts[-1] = Part(name, used + len(fitting))
        del self._buffer[: len(fitting)]

    def series_datasets(self) -> dict[str, tuple[tuple[str, ...], Array]]:
        return {
            name: (
                ("time", "species")[: 1 + len(shape)],
                np.reshape(np.array(self.series[name]), (-1, *shape)),
            )
            for name, shape in self._series_shapes.items()
        }

    def checksums(self) -> dict[str, Array]:
        """After a flush: a dataset over time for each field."""
        return {parts.checksums_name(name): np.array(c) for name, c in self._checksums.items()}

    def link_into(self, file: "File", name: str) -> None:
        """After a flush: a virtual dataset over the parts, for h5py and xarray."""
        import h5py

        layout = h5py.VirtualLayout((len(self), *self._shapes[name]), float)
        start = 0
        for part, count in self.parts:
            # One row more than is used, since a selection of all rows would mean the whole room.
            shape = (count + 1, *self._shapes[name])
            source = h5py.VirtualSource(part.replace("%", "%%"), name, shape)
            layout[start : start + count] = source[:count]
            start += count
        file.create_virtual_dataset(name, layout, fillvalue=np.nan)

    def copy_into(self, file: "File", name: str) -> None:
        dataset = file.create_dataset(name, (len(self), *self._shapes[name]), float)
        start = 0
        for block in self._stored_blocks(name):
            dataset[start : start + len(block)] = block
            start += len(block)
        if self._buffer:
            dataset[start:] = np.stack([frame[name] for frame in self._buffer])
