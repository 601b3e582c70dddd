"""Files that appear whole or not at all: written beside their target, synced, then renamed."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from noisyagg_cli.errors import ComputationError


def write_failure(path: Path, error: OSError) -> ComputationError:
    return ComputationError(f"Cannot write {path}: {error.strerror or error}.")


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A path to write to, which becomes `target` if the block ends without an error."""
    draft = target.with_name(f".{target.name}.{os.getpid()}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise write_failure(target, error) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(target: Path, text: str) -> None:
    with replacing(target) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


class _PatientFile(io.FileIO):
    """Holds a write error back until HDF5 has closed the file, since HDF5 can crash on one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


@contextlib.contextmanager
def new_hdf5(path: Path) -> Iterator[Any]:
    """An HDF5 file that takes no file lock, which some cluster file systems refuse."""
    import h5py

    with _PatientFile(path, "w+") as raw:
        try:
            with h5py.File(raw, "w") as file:
                yield file
        finally:
            if raw.error:
                raise raw.error
