"""Keeps BLAS to one thread during a call from Python, and gives the caller's settings back.

Our matrices are small. BLAS's threads wait for each other by spinning, which on a busy machine
makes a run several times slower, and their number changes the last bits of a result.
"""

import contextlib
import ctypes
import os
import threading
from collections.abc import Iterator
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec
from typing import Any

_lock = threading.RLock()
# How many blocks are open, and the limits of the shared libraries before the first.
_open_blocks = 0
_earlier: list[int] = []


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Limit the BLAS of NumPy and SciPy to one thread within a block.

    Most libraries have one limit for the whole process. If blocks overlap in several threads, that
    is restored when the last one ends.
    """
    global _open_blocks
    with _lock:
        shared, per_thread = _libraries()
        if not _open_blocks:
            _earlier[:] = [library.num_threads for library in shared.lib_controllers]
            _set_limits(shared, [1] * len(_earlier))
        _open_blocks += 1
    try:
        with per_thread.limit(limits=1):
            yield
    finally:
        with _lock:
            _open_blocks -= 1
            if not _open_blocks:
                _set_limits(shared, _earlier)


def _set_limits(controller: Any, limits: list[int]) -> None:
    # threadpoolctl reserves OpenBLAS for the thread that has set its limit, until that thread
    # leaves a `limit` block. Leaving a block that selects no library does that, and restores
    # nothing.
    with controller.select(filepath=[]).limit():
        for library, limit in zip(controller.lib_controllers, limits, strict=True):
            library.set_num_threads(limit)


@cache
def _libraries() -> tuple[Any, Any]:
    """Controllers of the libraries with one limit for the process, and with one for each thread."""
    _load_blas_of_scipy()
    variable = "KMP_DUPLICATE_LIB_OK"  # importing threadpoolctl sets it
    was_set = variable in os.environ
    from threadpoolctl import ThreadpoolController

    if not was_set:
        os.environ.pop(variable, None)
    blas = ThreadpoolController().select(user_api="blas")
    paths: dict[bool, list[str]] = {False: [], True: []}
    for info in blas.info():
        api, layer = info["internal_api"], info.get("threading_layer")
        paths[api == "mkl" or (api, layer) == ("openblas", "openmp")].append(info["filepath"])
    return blas.select(filepath=paths[False]), blas.select(filepath=paths[True])


def _load_blas_of_scipy() -> None:
    """Load the BLAS that SciPy links to, which would otherwise come unlimited in mid-call.

    Opening the extension module as a plain library does that, in a small part of the time that
    importing `scipy.linalg` takes.
    """
    scipy = find_spec("scipy")
    folders = [f"{folder}/linalg" for folder in (scipy and scipy.submodule_search_locations) or ()]
    if (module := PathFinder.find_spec("cython_blas", folders)) and module.origin:
        with contextlib.suppress(OSError):
            ctypes.CDLL(module.origin)


# A child that is forked while another thread holds the lock could never take it.
os.register_at_fork(
    before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
)
