"""The saved frames of a run, which stream to disk as it goes.

A checkpoint appends the new frames to the last of a few part files, and writes a small result file
that refers to them. Each part file can hold several times as many frames as all before it, so a
million frames take about ten files, however often the run checkpoints. The finished result gets a
copy of the frames.
"""

import itertools
import math
import secrets
from array import array
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.storage import parts
from noisyagg_cli.storage.atomic import reporting_write_errors
from noisyagg_cli.storage.hdf5 import H5File, H5Object, add_dataset
from noisyagg_cli.storage.reader import ResultReader

# An array for each field: of one frame, or of consecutive frames along a leading axis.
Arrays = dict[str, Array]

# Once the unwritten frames take this much memory the run checkpoints, which empties the buffer.
BUFFER_BYTES = 32 * 1024**2
# A small run needs only one part file of this size.
_SMALLEST_PART_BYTES = 64 * 1024
# Each new part file multiplies the total capacity by this.
_GROWTH = 4
# A part file ends where the run is to end, so raising time.end again and again would add one each
# time. From this many on, a run that resumes copies its frames into new ones.
MAX_PARTS = 16
# Frames are copied in batches of about this size, which add little to the memory of a run.
_BATCH_BYTES = 256 * 1024


class Frames:
    """The frames that a run has saved: the older ones on disk, and the newer ones in a buffer.

    Attributes:
        fields: The names of the arrays in a frame, each with the names of its axes.
        series: The scalars of all frames, which stay in memory: a number for each frame, or one
            for each frame and species.
        parts: The part files on disk.
    """

    def __init__(self, target: Path, fields: dict[str, tuple[str, ...]], planned: int) -> None:
        """`target` is the run's result, and `planned` the most frames that the run will save."""
        self.fields = fields
        self.series = {"time": array("d")}
        self.parts: list[parts.Part] = []
        self._target, self._planned = target, planned
        self._folder = target.name + parts.FOLDER_MARK + secrets.token_hex(4)
        self._last_layout = parts.PartLayout(0, {})
        self._checksums = {name: array("I") for name in fields}
        # Bytes grow in place, so a field is one array at any time, without a second copy.
        self._buffer, self._buffered = {name: bytearray() for name in fields}, 0
        self._field_shapes: dict[str, tuple[int, ...]] = {}
        self._frame_bytes = 0
        self._series_shapes: dict[str, tuple[int, ...]] = {}

    def __len__(self) -> int:
        return len(self.series["time"])

    @property
    def full(self) -> bool:
        """Whether the buffer is so large that it should be written."""
        return self._buffered * self._frame_bytes >= BUFFER_BYTES

    @property
    def _on_disk(self) -> int:
        return sum(part.frames for part in self.parts)

    def append(self, scalars: Mapping[str, Array], arrays: Arrays) -> None:
        """Add consecutive frames: their series, `time` among them, and their fields.

        Every array has a leading axis over these frames.
        """
        for name, values in scalars.items():
            self.series.setdefault(name, array("d")).frombytes(_as_bytes(values))
            self._series_shapes[name] = values.shape[1:]
        if arrays:
            for name in self.fields:
                self._buffer[name] += _as_bytes(arrays[name])
            self._buffered += len(next(iter(arrays.values())))
            self._set_shapes({name: values.shape[1:] for name, values in arrays.items()})

    def _set_shapes(self, shapes: dict[str, tuple[int, ...]]) -> None:
        self._field_shapes, self._frame_bytes = shapes, 8 * sum(map(math.prod, shapes.values()))

    def adopt(self, result: ResultReader, keep: list[bool], sample: Callable[[], Arrays]) -> None:
        """Begin with those frames of an earlier result for which `keep` is true.

        Its part files are continued if possible, and otherwise its frames are copied. Either way
        every frame is read, so that damage shows now and not after days of work. A field that its
        version did not store is NaN, in the shape that it has in the frame from `sample()`.
        """
        for name in result.restart["series"]:
            self.series[name] = array("d", result[name][keep].ravel())
            self._series_shapes[name] = result.shapes[name][1:]
        stored = [name for name in self.fields if name in result]
        example = {} if len(stored) == len(self.fields) else sample()
        blank = {name: np.full(np.shape(values), np.nan) for name, values in example.items()}
        shapes = {name: values.shape for name, values in blank.items()}
        self._set_shapes(shapes | {name: result.shapes[name][1:] for name in stored})
        in_place = all(keep) and self._can_continue_parts(result)
        for kept, *arrays in zip(keep, *map(result.rows, stored), strict=True):
            if kept and not in_place:
                frame = blank | dict(zip(stored, arrays, strict=True))
                self.append({}, {name: values[None] for name, values in frame.items()})
            if self.full:
                self.flush()
        if in_place:
            self.parts, self._folder = result.parts, result.parts[0].folder
            self._last_layout = parts.read_layout(self._target.parent / self.parts[-1].name)
            for name in self.fields:
                self._checksums[name].extend(result[parts.checksums_name(name)].tolist())

    def _can_continue_parts(self, result: ResultReader) -> bool:
        """Whether new frames may be appended to the part files of an earlier checkpoint.

        If the checkpoint was copied or renamed they may not, since another run may own them.
        """
        return (
            all(parts.checksums_name(name) in result for name in self.fields)
            and 0 < len(result.parts) < MAX_PARTS
            and result.parts[0].folder.startswith(self._target.name + parts.FOLDER_MARK)
        )

    def copied(self, count: int, regrid: Callable[[int, Arrays], Arrays] | None = None) -> "Frames":
        """New `Frames` with the first `count` of these, whose fields may pass through `regrid`.

        That is called with the number of the first in a batch of frames, and with their arrays.
        The present frames stay as they are on disk, since the last checkpoint refers to them.
        """
        new = Frames(self._target, self.fields, self._planned)
        if count:
            new.append({name: v[:count] for name, (_, v) in self.series_datasets().items()}, {})
        rows = {name: itertools.chain.from_iterable(self.blocks(name)) for name in self.fields}
        size = max(_BATCH_BYTES // max(self._frame_bytes, 1), 1)
        for first in range(0, count, size):
            length = min(size, count - first)
            batch = {name: np.array(list(itertools.islice(rows[name], length))) for name in rows}
            new.append({}, regrid(first, batch) if regrid else batch)
            if new.full:
                new.flush()
        return new

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of a field over all frames."""
        return (len(self), *self._field_shapes[name])

    def blocks(self, name: str) -> Iterator[Array]:
        """All frames of a field, in consecutive blocks. No frame can be added while one is held."""
        if self.parts:
            wanted, checksums = range(self._on_disk), np.array(self._checksums[name])
            yield from parts.read_frames(self._target.parent, self.parts, name, wanted, checksums)
        if self._buffered:
            yield self._in_buffer(name)

    def _in_buffer(self, name: str) -> Array:
        return np.frombuffer(self._buffer[name]).reshape(self._buffered, *self._field_shapes[name])

    def flush(self) -> None:
        """Write the buffer to the part files."""
        with reporting_write_errors(self._target.with_name(self._folder)):
            while self._buffered:
                if not self.parts or self.parts[-1].frames == self._last_layout.capacity:
                    self._begin_part()
                self._fill_last_part()

    def _begin_part(self) -> None:
        wanted = max((_GROWTH - 1) * self._on_disk, _SMALLEST_PART_BYTES // self._frame_bytes)
        capacity = max(min(wanted, self._planned - self._on_disk), self._buffered)
        name = f"{self._folder}/{len(self.parts):06d}.part"
        path = self._target.parent / name
        self._last_layout = parts.create_part(path, capacity, self._field_shapes)
        self.parts.append(parts.Part(name, 0))

    def _fill_last_part(self) -> None:
        name, used = self.parts[-1]
        count = min(self._buffered, self._last_layout.capacity - used)
        blocks = {field: self._in_buffer(field)[:count] for field in self.fields}
        parts.write_frames(self._target.parent / name, self._last_layout, used, blocks)
        for field, block in blocks.items():
            self._checksums[field].extend(map(parts.checksum, block))
            self._buffer[field] = self._buffer[field][block.nbytes :]
        self.parts[-1] = parts.Part(name, used + count)
        self._buffered -= count

    def series_datasets(self) -> dict[str, tuple[tuple[str, ...], Array]]:
        """Each series as an array over time, or time and species, with the names of those axes."""
        datasets = {}
        for name, shape in self._series_shapes.items():
            values = np.array(self.series[name]).reshape(-1, *shape)
            datasets[name] = ("time", "species")[: values.ndim], values
        return datasets

    def checksum_datasets(self) -> dict[str, tuple[tuple[str, ...], Array]]:
        """The checksums of each field as an array over time. Call `flush` first."""
        pairs = self._checksums.items()
        return {parts.checksums_name(name): (("time",), np.array(sums)) for name, sums in pairs}

    def link_into(self, file: H5File, name: str) -> H5Object:
        """Add a field to a checkpoint, as a virtual dataset over the flushed part files."""
        import h5py

        shape, start = self._field_shapes[name], 0
        layout = h5py.VirtualLayout((len(self), *shape), float)
        for part, count in self.parts:
            # One row more than is used, since selecting all rows would mean the whole capacity.
            source = h5py.VirtualSource(part.replace("%", "%%"), name, (count + 1, *shape))
            layout[start : start + count] = source[:count]
            start += count
        return file.create_virtual_dataset(name, layout, fillvalue=np.nan).id

    def copy_into(self, file: H5File, name: str) -> H5Object:
        """Add a field to a finished result, as an ordinary dataset with all its frames."""
        return add_dataset(file, name, self.shape(name), self.blocks(name))

    def arrays(self) -> Arrays:
        """Each field with all its frames, in memory. No frame can be added afterwards."""
        if not self.parts:
            return {name: self._in_buffer(name) for name in self.fields}
        self.flush()  # or the last frames would be in memory twice
        arrays = {name: np.empty(self.shape(name)) for name in self.fields}
        for name, values in arrays.items():
            for number, frame in enumerate(itertools.chain.from_iterable(self.blocks(name))):
                values[number] = frame
        return arrays


def _as_bytes(values: Array) -> memoryview:
    return np.ascontiguousarray(values, float).reshape(-1).data.cast("B")
