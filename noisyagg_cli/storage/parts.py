"""The files that hold the frames of an unfinished run.

A part is an HDF5 file with room for a fixed number of frames. Frames are written straight into
that room, which changes none of HDF5's own records, so no kill can damage what is there already.
The run's result file says how many frames of each part are valid, and holds their checksums.
"""

import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import InputError
from noisyagg_cli.storage.atomic import descriptor, replacing, sync_folder, write_at
from noisyagg_cli.storage.hdf5 import new_hdf5, read_hdf5

if TYPE_CHECKING:
    from h5py import Dataset, File

FOLDER_MARK = ".frames-"
_BLOCK_BYTES = 8 * 1024**2


class Part(NamedTuple):
    """A path relative to the result's folder, and the number of valid frames there."""

    name: str
    frames: int

    @property
    def folder(self) -> str:
        return Path(self.name).parts[0]


class Room(NamedTuple):
    """How many frames a part can hold, and the byte at which each field begins."""

    frames: int
    offsets: dict[str, int]


def checksums_name(field: str) -> str:
    return f"restart_checksums_{field}"


def checksum(frame: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(frame, float).data)


def create_part(path: Path, frames: int, shapes: Mapping[str, tuple[int, ...]]) -> Room:
    """The room is not filled, so on most file systems it takes no space until it is used."""
    import h5py

    reserved = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    reserved.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    reserved.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    with replacing(path) as draft, new_hdf5(draft) as file:
        for name, shape in shapes.items():
            space = h5py.h5s.create_simple((frames, *shape))
            h5py.h5d.create(file.id, name.encode(), h5py.h5t.NATIVE_DOUBLE, space, reserved)
        room = _room(file)
    sync_folder(path.parent)
    sync_folder(path.parent.parent)
    return room


def room_of(path: Path) -> Room:
    with read_hdf5(path) as file:
        return _room(file)


def _room(file: "File") -> Room:
    frames = min(len(dataset) for dataset in file.values())
    return Room(frames, {name: dataset.id.get_offset() for name, dataset in file.items()})


def write_frames(path: Path, room: Room, first: int, blocks: Mapping[str, Array]) -> None:
    """Put each field's block of frames into the part, from its frame number `first` on."""
    with descriptor(path, os.O_WRONLY) as number:
        for name, block in blocks.items():
            data = np.ascontiguousarray(block, float)
            write_at(number, data.data.cast("B"), room.offsets[name] + first * data[0].nbytes)
        os.fsync(number)


def blocks_of(dataset: "Dataset", start: int, stop: int) -> Iterator[Array]:
    """Those leading indices of an HDF5 dataset, a few megabytes at a time."""
    size = max(1, _BLOCK_BYTES * len(dataset) // max(dataset.nbytes, 1))
    for first in range(start, stop, size):
        yield dataset[first : min(first + size, stop)]


def read_frames(
    home: Path, parts: list[Part], field: str, wanted: range, checksums: Array | None
) -> Iterator[Array]:
    """Blocks of the `wanted` frames, with one part open at a time.

    The result file also shows the parts as a virtual dataset, for other programs. We never read
    that, because HDF5 gives a fill value for a part that it cannot open.
    """
    first, number = 0, wanted.start
    for part in parts:
        start, stop = number - first, min(wanted.stop - first, part.frames)
        if start < stop:
            with read_hdf5(home / part.name) as file:
                if len(file[field]) < part.frames:
                    raise InputError(f"{home / part.name}: is damaged: it lacks frames.")
                for block in blocks_of(file[field], start, stop):
                    for frame in block:
                        if not _is_intact(frame, number, checksums):
                            raise InputError(
                                f"{home / part.name}: is damaged: frame {number} of {field} is not "
                                "as it was written. Copy the run again, or redo it with --force."
                            )
                        number += 1
                    yield block
        first += part.frames


def _is_intact(frame: Array, number: int, checksums: Array | None) -> bool:
    if checksums is None:  # version 0.1.0 kept none, and could store the fill value as a frame
        return not np.isnan(frame).all()
    return bool(checksum(frame) == checksums[number])
