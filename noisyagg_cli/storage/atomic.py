"""Files that appear whole or not at all: written beside their target, synced, then renamed."""

import contextlib
import errno
import os
import threading
from collections.abc import Iterator
from pathlib import Path

from noisyagg_cli.errors import ComputationError

# macOS refuses one read or write of 2 GiB or more.
_LARGEST_TRANSFER = 2**30


def write_failure(path: Path, error: OSError) -> ComputationError:
    return ComputationError(f"Cannot write {path}: {error.strerror or error}.")


def exists(path: Path) -> bool:
    """Unlike `Path.exists`, this raises if the file system fails to answer."""
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


@contextlib.contextmanager
def descriptor(path: Path, flags: int) -> Iterator[int]:
    number = os.open(path, flags, 0o666)
    try:
        yield number
    finally:
        os.close(number)


def write_at(number: int, data: memoryview, offset: int) -> None:
    """Write all of `data` to a file descriptor, however little the system takes at a time."""
    while data:
        written = os.pwrite(number, data[:_LARGEST_TRANSFER], offset)
        data, offset = data[written:], offset + written


def read_at(number: int, buffer: memoryview, offset: int) -> int:
    """Fill `buffer` from a file descriptor. Returns the bytes read: fewer only at the end."""
    filled = 0
    while filled < len(buffer):
        count = os.preadv(number, [buffer[filled : filled + _LARGEST_TRANSFER]], offset + filled)
        if not count:
            break
        filled += count
    return filled


def sync_folder(folder: Path) -> None:
    """Make the names in a folder survive a power cut, where its file system can."""
    try:
        with descriptor(folder, os.O_RDONLY) as number:
            os.fsync(number)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF, errno.EACCES):
            raise


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A path to write to, which becomes `target` if the block ends without an error."""
    draft = target.with_name(f".{target.name}.{threading.get_native_id()}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with descriptor(draft, os.O_RDWR) as number:
            os.fsync(number)
        draft.replace(target)
    except OSError as error:
        raise write_failure(target, error) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(target: Path, text: str) -> None:
    with replacing(target) as draft:
        draft.write_text(text, encoding="utf-8", newline="")
