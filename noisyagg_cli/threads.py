"""How many cores we may use, and the one thread pool that uses them."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from threading import current_thread
from typing import TYPE_CHECKING, TypeVar

from noisyagg_cli import cgroups

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

Item = TypeVar("Item")
Value = TypeVar("Value")

_WORKER = "noisyagg-worker"
# Calls from several threads at once each have their own limit.
_count: ContextVar[int | None] = ContextVar("thread count", default=None)


def available_cores() -> int:
    """The cores of this job's allocation or quota, which `os.cpu_count` would overstate."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    cores = math.ceil(min(cores, cgroups.cpu_quota()))
    allocated = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return min(cores, max(int(allocated), 1)) if allocated.isdigit() else cores


def use_threads(count: int | None) -> None:
    """Use at most `count` threads for this thread's work; None means every available core."""
    _count.set(min(count or available_cores(), available_cores()))


@contextmanager
def thread_limit(count: int | None) -> Iterator[None]:
    """Use at most `count` threads within a block; None means every available core."""
    earlier = _count.get()
    use_threads(count)
    try:
        yield
    finally:
        _count.set(earlier)


def thread_count() -> int:
    """How many threads the caller may use: one, if it is itself a worker of the pool."""
    if current_thread().name.startswith(_WORKER):
        return 1
    return _count.get() or available_cores()


def thread_variables(threads: int) -> dict[str, str]:
    """The environment in which BLAS has one thread, and SciPy's FFT a pool of `threads`.

    Our matrices are small, and threaded BLAS changes the last bits. From SciPy 1.18 on, the FFT
    would take the size of its pool from OMP_NUM_THREADS, unless it has a variable of its own.
    """
    serial = {f"{library}_NUM_THREADS": "1" for library in ("OPENBLAS", "MKL", "OMP")}
    return serial | {"VECLIB_MAXIMUM_THREADS": "1", "DUCC0_NUM_THREADS": str(threads)}


def keep_blas_serial() -> None:
    """Limit BLAS to one thread. Call before NumPy loads, and only in a process that is ours."""
    os.environ.update(thread_variables(available_cores()))


@cache
def _pool(workers: int, process: int) -> "ThreadPoolExecutor":
    from concurrent.futures import ThreadPoolExecutor

    # Keyed by process, because a forked child inherits a pool without its threads.
    return ThreadPoolExecutor(workers, thread_name_prefix=_WORKER)


def thread_map(task: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """`[task(item) for item in items]` on several threads. It pays if `task` releases the GIL."""
    workers = thread_count()
    if workers == 1 or len(items) < 2:
        return [task(item) for item in items]
    return list(_pool(workers, os.getpid()).map(task, items))


def prefetched_map(task: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
    """Yield `task(item)` for each item, computing the next on another thread in the meantime."""
    workers = thread_count()
    if workers == 1 or len(items) < 2:
        yield from map(task, items)
        return
    value = task(items[0])
    for item in items[1:]:
        future = _pool(workers, os.getpid()).submit(task, item)
        yield value
        value = future.result()
    yield value


def split_evenly(count: int, each: int = 1) -> list[slice]:
    """Split range(count) into slices of nearly equal length, `each` of them for every thread."""
    pieces = min(count, each * thread_count() if thread_count() > 1 else 1)
    return [slice(count * k // pieces, count * (k + 1) // pieces) for k in range(pieces)]


def start_on_spare_threads(task: Callable[[], object], most: int) -> None:
    """Start `task` on up to `most` spare threads, and return without waiting for it."""
    for _ in range(min(most, thread_count() - 1) if most else 0):
        _pool(thread_count(), os.getpid()).submit(task)
