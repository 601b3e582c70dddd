"""HDF5 files whose reads and writes pass through us.

HDF5's own driver takes file locks, which some cluster file systems refuse, and which clash with
any other handle on the same file in this process. It also reports a disk that failed in the same
way as a file that is damaged, and we must tell the two apart.
"""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from noisyagg_cli.errors import InputError
from noisyagg_cli.storage.atomic import descriptor, read_at, write_at

if TYPE_CHECKING:
    from h5py import File

_READ_AHEAD_BYTES = 32 * 1024


class Unreadable(InputError):
    """The system failed to read a file, so nothing is known of what it holds."""

    @classmethod
    def because(cls, path: Path, error: OSError) -> "Unreadable":
        return cls(f"{path}: cannot be read ({error.strerror}). Try again once that is mended.")


class _Stream(io.RawIOBase):
    """Keeps the system's first error. HDF5 can crash on a failed write, so it is told of none."""

    def __init__(self, number: int) -> None:
        self.error: OSError | None = None
        self._number = number
        self._position = 0
        self._size = os.fstat(number).st_size

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        try:
            count = read_at(self._number, memoryview(buffer).cast("B"), self._position)
        except OSError as error:
            self.error = self.error or error
            raise  # HDF5 copes with a failed read, and must not go on with made-up bytes
        self._position += count
        return count

    def write(self, buffer: Any) -> int:
        data = memoryview(buffer).cast("B")
        with self._holding_errors():
            if not self.error:
                write_at(self._number, data, self._position)
        self._position += len(data)
        self._size = max(self._size, self._position)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        with self._holding_errors():
            os.ftruncate(self._number, self._size)
        return self._size

    @contextlib.contextmanager
    def _holding_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error


@contextlib.contextmanager
def _stream(path: Path, flags: int) -> Iterator[_Stream]:
    with descriptor(path, flags) as number:
        stream = _Stream(number)
        try:
            yield stream
        finally:
            if stream.error:
                raise stream.error


@contextlib.contextmanager
def new_hdf5(path: Path) -> Iterator["File"]:
    import h5py

    with (
        _stream(path, os.O_RDWR | os.O_CREAT | os.O_TRUNC) as stream,
        h5py.File(stream, "w") as file,
    ):
        yield file


@contextlib.contextmanager
def read_hdf5(path: Path) -> Iterator["File"]:
    """Raises Unreadable if the system fails, and InputError if the file is absent or damaged."""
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
        config = path.suffix.lower() in (".yaml", ".yml")
        hint = " It looks like a config; its results are under results/." * config
        raise InputError(f"{path}: is not an HDF5 result.{hint}") from None
