"""How many cores we may use, and the one thread pool that uses them."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from threading import current_thread
from typing import TypeVar

from noisyagg_cli import cgroups

Item = TypeVar("Item")
Value = TypeVar("Value")

_WORKER = "noisyagg-worker"
_count: int | None = None


def available_cores() -> int:
    """The cores of this job's allocation or quota, which `os.cpu_count` would overstate."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    cores = math.ceil(min(cores, cgroups.cpu_quota()))
    allocated = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return min(cores, max(int(allocated), 1)) if allocated.isdigit() else cores


def use_threads(count: int | None) -> None:
    """Use at most `count` threads from now on; None means every available core."""
    global _count
    _count = min(count or available_cores(), available_cores())


def thread_count() -> int:
    """The threads that the caller may use: one, if it is itself a worker."""
    if current_thread().name.startswith(_WORKER):
        return 1
    return _count or available_cores()


def keep_blas_serial() -> None:
    """Call before NumPy loads. Our matrices are small, and threaded BLAS changes the last bits."""
    for library in ("OPENBLAS", "MKL", "OMP"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits a pool without its threads.
    return ThreadPoolExecutor(workers, thread_name_prefix=_WORKER)


def thread_map(task: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """`task` of each item, in order. Tasks pay off only if they release the GIL."""
    workers = thread_count()
    if workers == 1 or len(items) < 2:
        return [task(item) for item in items]
    return list(_pool(workers, os.getpid()).map(task, items))


def one_ahead(task: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
    """`task` of each item in turn, with the next one under way while the caller uses this one."""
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


def shares(count: int, each: int = 1) -> list[slice]:
    """Spans of range(count), with `each` for every thread."""
    pieces = min(count, each * thread_count() if thread_count() > 1 else 1)
    return [slice(count * k // pieces, count * (k + 1) // pieces) for k in range(pieces)]


def helped_by(task: Callable[[], object], most: int) -> None:
    """Starts the task on up to that many spare threads. No one waits for it."""
    for _ in range(min(most, thread_count() - 1) if most else 0):
        _pool(thread_count(), os.getpid()).submit(task)
