"""Runs points in worker processes, so that a point that is killed takes no other with it.

Workers are plain subprocesses. `multiprocessing` would run the user's script again in each, fix the
start method of the user's process, and refuse to start them from a worker of the user's own pool.
"""

import contextlib
import os
import select
import signal
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator
from multiprocessing.connection import Connection, Pipe, wait

from noisyagg_cli.batch.plan import Task
from noisyagg_cli.batch.points import PointStatus, record_failure, run_point
from noisyagg_cli.running.control import Control
from noisyagg_cli.running.signals import STOP_SIGNALS
from noisyagg_cli.threads import thread_variables, use_threads

# The file descriptors that are left for everything but the workers' connections.
_SPARE_DESCRIPTORS = 32
# While the workers are busy we look for a stop this often, so that Ctrl-C seems to act at once.
_POLL_SECONDS = 0.1
# A worker's arguments are the descriptor of its connection, and then our search path for modules.
# Modules hold no garbage, so the collector is kept away from them.
_WORKER = (
    "import gc, sys; sys.path[:] = sys.argv[2:]; gc.disable(); "
    "from noisyagg_cli.batch.pool import _serve; "
    "gc.freeze(); gc.enable(); _serve(int(sys.argv[1])); gc.freeze()"
)


def affordable_workers(wanted: int) -> int:
    """`wanted`, or fewer if the limit on open files demands it. A worker takes one descriptor."""
    import resource

    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if limit == resource.RLIM_INFINITY:
        return wanted
    return min(wanted, max(limit - _SPARE_DESCRIPTORS, 1))


class _SharedFlag:
    """A flag that any process can set: a pipe that nobody reads, so that it stays readable."""

    def __init__(self, descriptors: tuple[int, int]) -> None:
        self.descriptors, self._poll = descriptors, select.poll()
        self._poll.register(descriptors[0], select.POLLIN)

    def is_set(self) -> bool:
        return bool(self._poll.poll(0))

    def set(self, *_: object) -> None:
        os.set_blocking(self.descriptors[1], False)
        with contextlib.suppress(BlockingIOError):  # it has been set that often
            os.write(self.descriptors[1], b"1")


class Pool:
    """A context with up to `workers` processes of `threads` threads, which start when needed.

    `if_killed` is the remedy that is given for a point whose process was killed.
    """

    def __init__(self, workers: int, threads: int, control: Control, if_killed: str) -> None:
        self._size, self._threads = workers, threads
        self._control, self._if_killed = control, if_killed
        self._processes: dict[Connection, subprocess.Popen[bytes]] = {}  # by our end of its pipe

    def __enter__(self) -> "Pool":
        self._stop = _SharedFlag(os.pipe())
        self._lifeline = os.pipe()  # the workers' stdin, which ends if this process dies
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        """End every worker. Each may first write its checkpoint, unless Ctrl-C has come twice."""
        try:
            self._stop.set()
            if not isinstance(error, KeyboardInterrupt):
                for connection in self._processes:
                    with contextlib.suppress(ConnectionError):
                        connection.send(None)
                    connection.close()
                for process in self._processes.values():
                    process.wait()
        finally:
            for connection, process in self._processes.items():
                connection.close()
                process.kill()
                process.wait()
            for descriptor in (*self._stop.descriptors, *self._lifeline):
                os.close(descriptor)

    @property
    def stopped(self) -> bool:
        """Whether the caller has asked to stop, or a signal has reached any worker."""
        return self._control.should_stop() or self._stop.is_set()

    def run(self, tasks: Iterable[tuple[Task, bool]]) -> Iterator[tuple[Task, PointStatus]]:
        """Run tasks, each paired with whether it is forced, and yield each status as it comes.

        A task is taken from `tasks` only when a worker is free, and none is taken after a stop.
        """
        waiting = iter(tasks)
        busy: dict[Connection, Task] = {}
        while True:
            if self.stopped:
                self._stop.set()
            while len(busy) < self._size and not self._stop.is_set():
                if (message := next(waiting, None)) is None:
                    break
                connection = next((c for c in self._processes if c not in busy), None)
                connection = connection or self._start_worker()
                with contextlib.suppress(ConnectionError):  # its death is found on receiving
                    connection.send(message)
                busy[connection] = message[0]
            if not busy:
                return
            ready = wait(list(busy), _POLL_SECONDS)
            for connection in [c for c in busy if c in ready]:
                task = busy.pop(connection)
                yield task, self._receive(connection, task)

    def _start_worker(self) -> Connection:
        ours, theirs = Pipe()
        control, stop = self._control, self._stop.descriptors
        ours.send((stop, control.stop_signals, self._threads, control.checkpoint_every))
        with theirs, blocked_signals():
            self._processes[ours] = subprocess.Popen(
                [sys.executable, "-c", _WORKER, str(theirs.fileno()), *map(str, sys.path)],
                stdin=self._lifeline[0],
                pass_fds=(theirs.fileno(), *stop),
                env=os.environ
                | thread_variables(self._threads)
                | {"PYDANTIC_DISABLE_PLUGINS": "1"},
            )
        return ours

    def _receive(self, connection: Connection, task: Task) -> PointStatus:
        """The status that a worker has sent, or that of its point if the worker has died."""
        with contextlib.suppress(EOFError, OSError):
            return connection.recv()
        connection.close()
        code = self._processes.pop(connection).wait()
        if self._control.should_stop():
            return PointStatus("interrupted")
        if code == -signal.SIGKILL:
            reason = f"Its process was killed, perhaps for lack of memory. {self._if_killed}"
            return record_failure(task, reason)
        cause = signal.strsignal(-code) if code < 0 else f"exit {code}"
        return record_failure(task, f"Its process died ({cause}).")


@contextlib.contextmanager
def blocked_signals() -> Iterator[None]:
    """Block the signals to stop. A process that starts meanwhile has to unblock them itself."""
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _serve(descriptor: int) -> None:
    """The main function of a worker, which runs tasks until the pool sends None or hangs up."""

    def die_with_parent() -> None:
        os.read(0, 1)
        os._exit(1)

    connection = Connection(descriptor)
    with contextlib.suppress(EOFError, ConnectionError):
        descriptors, stop_signals, threads, checkpoint_every = connection.recv()
        stop = _SharedFlag(descriptors)
        for number in STOP_SIGNALS:
            signal.signal(number, stop.set if number in stop_signals else signal.SIG_IGN)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        threading.Thread(target=die_with_parent, daemon=True).start()
        use_threads(threads)
        for task, force in iter(connection.recv, None):
            connection.send(run_point(task, Control(force, checkpoint_every, stop.is_set)))
