"""Runs points in worker processes, so that a point that is killed takes no other with it."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from ctypes import c_byte
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from types import ModuleType
from typing import NamedTuple

from noisyagg_cli.batch.plan import Task
from noisyagg_cli.batch.points import Standing, record_failure, run_point
from noisyagg_cli.running.control import STOP_SIGNALS, Control
from noisyagg_cli.threads import keep_blas_serial, use_threads

_DESCRIPTORS_PER_WORKER = 3  # our end of its connection, and two that tell each of the other's end
_SPARE_DESCRIPTORS = 32
_POLL_SECONDS = 0.1

# A fork would inherit locks and threads.
_CONTEXT = multiprocessing.get_context("spawn")


class Order(NamedTuple):
    task: Task
    force: bool


def affordable_workers(wanted: int) -> int:
    """As many of `wanted` as the limit on open files allows, once it is raised as far as needed."""
    import resource

    needed = _SPARE_DESCRIPTORS + _DESCRIPTORS_PER_WORKER * wanted
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or needed <= soft:
        return wanted
    allowed = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
    resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
    return max((allowed - _SPARE_DESCRIPTORS) // _DESCRIPTORS_PER_WORKER, 1)


class Pool:
    """`if_killed` is the remedy that is given for a point whose process was killed."""

    def __init__(self, workers: int, threads: int, control: Control, if_killed: str) -> None:
        self._size, self._control, self._if_killed = workers, control, if_killed
        self._stop = _CONTEXT.RawValue("b", 0)
        self._setup = (self._stop, threads, control.checkpoint_every)
        self._processes: dict[Connection, BaseProcess] = {}  # by our end of its pipe

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.value = 1
        for connection in self._processes:
            connection.close()

    def run(self, orders: Iterable[Order]) -> Iterator[tuple[Task, Standing]]:
        """How each point is left, as it ends. After a stop, no further order is taken."""
        waiting = iter(orders)
        busy: dict[Connection, Task] = {}
        while True:
            if self._control.should_stop():
                self._stop.value = 1
            while len(busy) < self._size and not self._stop.value:
                if (order := next(waiting, None)) is None:
                    break
                connection = next((c for c in self._processes if c not in busy), None)
                connection = connection or self._start_worker()
                with contextlib.suppress(ConnectionError):  # its death is found on receiving
                    connection.send(order)
                busy[connection] = order.task
            if not busy:
                return
            ready = wait(list(busy), _POLL_SECONDS)
            for connection in [each for each in busy if each in ready]:
                task = busy.pop(connection)
                yield task, self._receive(connection, task)

    def _start_worker(self) -> Connection:
        ours, theirs = _CONTEXT.Pipe()
        process = _CONTEXT.Process(target=_serve, args=(theirs, *self._setup))
        # The tracker's start unblocks some signals, so it must not be left to the first worker's.
        for start in (resource_tracker.ensure_running, process.start):
            with blocked_signals(), _as_from_the_command_line():
                start()
        theirs.close()
        self._processes[ours] = process
        return ours

    def _receive(self, connection: Connection, task: Task) -> Standing:
        with contextlib.suppress(EOFError, OSError):
            return connection.recv()
        connection.close()
        process = self._processes.pop(connection)
        process.join()
        code = process.exitcode or 0
        process.close()
        if self._control.should_stop():
            return Standing("interrupted")
        if code == -signal.SIGKILL:
            reason = f"Its process was killed, perhaps for lack of memory. {self._if_killed}"
        else:
            reason = (
                f"Its process died ({signal.strsignal(-code) if code < 0 else f'exit {code}'})."
            )
        return record_failure(task, reason)


@contextlib.contextmanager
def blocked_signals() -> Iterator[None]:
    """A process that is started in this block is deaf to the signals to stop until it says so."""
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


@contextlib.contextmanager
def _as_from_the_command_line() -> Iterator[None]:
    """A worker that starts in this block has a serial BLAS, and does not run the user's script."""
    main, environment = sys.modules["__main__"], dict(os.environ)
    sys.modules["__main__"] = ModuleType("__main__")
    keep_blas_serial()
    try:
        yield
    finally:
        sys.modules["__main__"] = main
        for name in set(os.environ) - set(environment):
            del os.environ[name]
        os.environ.update(environment)


def _serve(connection: Connection, stop: c_byte, threads: int, checkpoint_every: float) -> None:
    """The life of a worker: it answers orders until the pool hangs up."""

    def ask_to_stop(*_: object) -> None:
        stop.value = 1

    def die_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    for number in STOP_SIGNALS:
        signal.signal(number, ask_to_stop)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    threading.Thread(target=die_with_parent, daemon=True).start()
    use_threads(threads)
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            task, force = connection.recv()
            control = Control(force, checkpoint_every, lambda: bool(stop.value))
            connection.send(run_point(task, control))
