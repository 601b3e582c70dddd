"""One writer to an output, on file systems with or without working locks.

A lock, where it works, settles the matter at once and dies with its process. Locks may be refused
or stay local to a node, so the claim file also names its owner, who keeps rewriting it.
"""

import contextlib
import errno
import json
import os
import socket
import threading
import time
from pathlib import Path
from typing import Any

from noisyagg_cli.errors import ComputationError
from noisyagg_cli.storage.atomic import write_at, write_failure

HEARTBEAT_SECONDS = 3.0
SILENCE_SECONDS = 30.0


class Busy(ComputationError):
    """Another live process is writing the same output."""


def claim_path(target: Path) -> Path:
    return target.with_name(f".{target.name}.claim")


def looks_claimed(target: Path) -> bool:
    """A quick look that takes no lock, for reports."""
    path = claim_path(target)
    owner = _owner(path)
    if owner.get("host") == socket.gethostname():
        return _is_alive(owner["pid"]) and not _is_silent(path)
    return bool(owner) and not _is_silent(path)


class Claim:
    def __init__(self, target: Path) -> None:
        self.target = target
        self.path = claim_path(target)
        self._me = {"host": socket.gethostname(), "pid": os.getpid()}
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._keep_beating, daemon=True)

    def __enter__(self) -> "Claim":
        try:
            self.target.parent.mkdir(parents=True, exist_ok=True)
            self._acquire()
        except OSError as error:
            raise write_failure(self.target, error) from None
        self._heart.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._heart.join()
        with contextlib.suppress(OSError):
            if self._is_mine():
                self.path.unlink()
        os.close(self._descriptor)

    def verify(self) -> None:
        """Call before writing: a process that was suspended for long may have lost its claim."""
        if not self._is_mine():
            raise self._busy(_owner(self.path))

    def _acquire(self) -> None:
        while True:
            self._descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                locked = self._lock()
                # The last owner may have removed the file between our opening and locking it.
                if self.path.exists() and os.path.samestat(
                    os.fstat(self._descriptor), self.path.stat()
                ):
                    self._outlast(_owner(self.path), locked)
                    self._beat(0)
                    return
            except BaseException:
                os.close(self._descriptor)
                raise
            os.close(self._descriptor)

    def _lock(self) -> bool:
        import fcntl

        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise self._busy(_owner(self.path)) from None
            return False
        return True

    def _outlast(self, owner: dict[str, Any], locked: bool) -> None:
        """Return once the earlier owner is known to be dead."""
        local = owner.get("host") == self._me["host"]
        if not owner or (local and (locked or not _is_alive(owner["pid"]))):
            return
        deadline = time.monotonic() + SILENCE_SECONDS
        # Clocks differ between nodes, so only a very old claim is judged by its date.
        while time.monotonic() < deadline and not _is_silent(self.path, 10 * SILENCE_SECONDS):
            time.sleep(HEARTBEAT_SECONDS / 6)
            if _owner(self.path) != owner:
                raise self._busy(owner)

    def _is_mine(self) -> bool:
        owner = _owner(self.path)
        return not owner or self._me.items() <= owner.items()

    def _beat(self, count: int) -> None:
        record = json.dumps(self._me | {"beat": count}).ljust(400).encode()
        write_at(self._descriptor, memoryview(record), 0)

    def _keep_beating(self) -> None:
        count = 0
        while not self._released.wait(HEARTBEAT_SECONDS) and self._is_mine():
            count += 1
            with contextlib.suppress(OSError):
                self._beat(count)
                os.fsync(self._descriptor)

    def _busy(self, owner: dict[str, Any]) -> Busy:
        who = f" (process {owner['pid']} on {owner['host']})" if owner else ""
        return Busy(
            f"{self.target} is being written by another process{who}. Wait for it, or choose "
            "another output with -o."
        )


def _owner(path: Path) -> dict[str, Any]:
    try:
        owner = json.loads(path.read_bytes())
        return {"host": str(owner["host"]), "pid": int(owner["pid"]), "beat": owner.get("beat")}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _is_silent(path: Path, seconds: float = SILENCE_SECONDS) -> bool:
    try:
        return time.time() - path.stat().st_mtime > seconds
    except OSError:
        return True


def _is_alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    with contextlib.suppress(OSError):  # a dead process that nobody has reaped still has its number
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[:1] != [b"Z"]
    return True
