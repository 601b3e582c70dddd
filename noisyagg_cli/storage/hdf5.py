"""Opens HDF5 files through a Python file object, in place of HDF5's own driver.

That driver takes file locks, which some cluster file systems refuse, and which clash with any
other handle on the same file in this process. It also reports a disk that failed in the same
way as a file that is damaged, and we must tell the two apart.

Files are filled through h5py's low-level interface, which takes half the time for the dozens
of small datasets and attributes in a result.
"""

import contextlib
import io
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import InputError
from noisyagg_cli.storage.atomic import open_descriptor, read_at, write_at

# h5py has no type annotations, and is imported only once a file is opened, since that takes long.
H5File = Any
H5Dataset = Any
# A file or a dataset in the low-level interface: the `id` of one of the above.
H5Object = Any

# HDF5 reads its own records a few bytes at a time. Those of a small result fit in this buffer.
_READ_AHEAD_BYTES = 32 * 1024


class Unreadable(InputError):
    """The system failed to read a file, so nothing is known of what it holds."""

    @classmethod
    def because(cls, path: Path, error: OSError) -> "Unreadable":
        return cls(f"{path}: cannot be read ({error.strerror}). Try again once that is mended.")


class _Stream(io.RawIOBase):
    """A file object that records the system's first error in `error`.

    HDF5 can crash on a failed write, so a write never raises, and does nothing after an error.
    """

    def __init__(self, descriptor: int) -> None:
        self.error: OSError | None = None
        self._descriptor = descriptor
        self._position = 0
        self._size = os.fstat(descriptor).st_size

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        try:
            count = read_at(self._descriptor, memoryview(buffer).cast("B"), self._position)
        except OSError as error:
            self.error = self.error or error
            raise  # HDF5 copes with a failed read, and must not go on with made-up bytes
        self._position += count
        return count

    def write(self, buffer: Any) -> int:
        data = memoryview(buffer).cast("B")
        self._attempt(write_at, data, self._position)
        self._position += len(data)
        self._size = max(self._size, self._position)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        self._attempt(os.ftruncate, self._size)
        return self._size

    def _attempt(self, change: Callable[..., None], *arguments: Any) -> None:
        try:
            if not self.error:
                change(self._descriptor, *arguments)
        except OSError as error:
            self.error = error


@contextlib.contextmanager
def _stream(path: Path, flags: int) -> Iterator[_Stream]:
    """Open a `_Stream`, and raise the error that it has recorded, if any, at the end."""
    with open_descriptor(path, flags) as descriptor:
        stream = _Stream(descriptor)
        try:
            yield stream
        finally:
            # The error's traceback holds HDF5's objects, which hold the stream out of sight of the
            # garbage collector. Left in that cycle, they would crash the interpreter at its exit.
            error, stream.error = stream.error, None
            if error:
                raise error


@contextlib.contextmanager
def new_hdf5(path: Path) -> Iterator[H5File]:
    """Create an HDF5 file. A failed write raises its OSError when the file is closed."""
    import h5py

    with (
        _stream(path, os.O_RDWR | os.O_CREAT | os.O_TRUNC) as stream,
        h5py.File(stream, "w") as file,
    ):
        yield file


@contextlib.contextmanager
def read_hdf5(path: Path) -> Iterator[H5File]:
    """Open an HDF5 file for reading.

    Raises Unreadable if the system fails, and InputError if the file is absent or damaged.
    """
    import h5py

    try:
        with (
            _stream(path, os.O_RDONLY | os.O_NONBLOCK) as stream,
            h5py.File(io.BufferedReader(stream, _READ_AHEAD_BYTES), "r") as file,
        ):
            yield file
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: does not exist.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a folder; name a file in it.") from None
    except (OSError, KeyError, RuntimeError, OverflowError) as error:
        if isinstance(error, OSError) and error.errno:
            raise Unreadable.because(path, error) from None
        if "signature not found" not in str(error):
            raise InputError(f"{path}: is truncated or damaged ({error}).") from None
        is_config = path.suffix.lower() in (".yaml", ".yml")
        hint = " It looks like a config; its results are under results/." if is_config else ""
        raise InputError(f"{path}: is not an HDF5 result.{hint}") from None


def dataset_shapes(file: H5File) -> dict[str, tuple[int, ...]]:
    """The shape of each dataset at the root of a file, and () for a group or a broken link.

    This takes a third of the time of `file.items()`, which builds a `Dataset` for each.
    """
    import h5py

    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(file, ())
    for name in shapes:
        with contextlib.suppress(KeyError, ValueError):
            shapes[name] = h5py.h5d.open(file.id, name.encode()).shape
    return shapes


@cache
def _types(dtype: np.dtype[Any]) -> tuple[Any, Any]:
    """HDF5's types for NumPy's, in a file and in memory. An object is taken to be a text."""
    import h5py

    dtype = h5py.string_dtype() if dtype.kind == "O" else dtype
    return h5py.h5t.py_create(dtype, logical=True), h5py.h5t.py_create(dtype)


@cache
def _without_time_stamps() -> Any:
    """The properties of a new dataset."""
    from h5py import h5p

    properties = h5p.create(h5p.DATASET_CREATE)
    properties.set_obj_track_times(False)
    return properties


def add_dataset(
    file: H5File, name: str, shape: tuple[int, ...], blocks: Iterable[Array]
) -> H5Object:
    """Add a dataset to a file, from one or more consecutive blocks along its first axis."""
    from h5py import h5d, h5s

    dataset, space, start = None, h5s.create_simple(shape), 0
    for block in blocks:
        stored, in_memory = _types(block.dtype)
        if dataset is None:
            dataset = h5d.create(file.id, name.encode(), stored, space, _without_time_stamps())
        source = target = h5s.ALL
        if block.shape != shape:
            source, target = h5s.create_simple(block.shape), space
            target.select_hyperslab((start, *[0] * (len(shape) - 1)), block.shape)
            start += len(block)
        dataset.write(source, target, np.ascontiguousarray(block), in_memory)
    return dataset


def add_attributes(owner: H5Object, attributes: Mapping[str, Any]) -> None:
    """Give a file or a dataset new attributes: texts, numbers, or arrays of numbers."""
    from h5py import h5a, h5s

    scalar = h5s.create(h5s.SCALAR)
    for name, value in attributes.items():
        values = np.array(value, object if isinstance(value, str) else None)
        stored, in_memory = _types(values.dtype)
        space = h5s.create_simple(values.shape) if values.ndim else scalar
        h5a.create(owner, name.encode(), stored, space).write(values, in_memory)


def attach_scales(datasets: Mapping[str, H5Object], axes: Mapping[str, tuple[str, ...]]) -> None:
    """Give each axis of each dataset the dataset of that axis's name as its dimension scale."""
    from h5py import h5ds

    for axis in dict.fromkeys(axis for names in axes.values() for axis in names):
        h5ds.set_scale(datasets[axis], axis.encode())
    for name, names in axes.items():
        for index, axis in enumerate(names):
            if axis != name:
                h5ds.attach_scale(datasets[name], datasets[axis], index)
