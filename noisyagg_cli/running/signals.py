"""Signals during a run: it stops between two steps, and then the signal takes its effect."""

import contextlib
import ctypes
import os
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any

from noisyagg_cli.errors import Interrupted, NoisyaggError

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
_ALL_SIGNALS = signal.valid_signals()
_LIBC = ctypes.CDLL(None)


class DeferredSignals:
    """A context that postpones whatever a signal would end, until the work in it has stopped.

    The work polls `should_stop`. On leaving, every handler is put back, and a signal that came is
    acted on, whether or not the work has noticed it:

    - One of `stop_signals`, which are those of STOP_SIGNALS that nobody handles or ignores, raises
      Interrupted. In a worker of `multiprocessing`, SIGTERM ends the process instead, since its
      pool waits for that.
    - A handler in Python is called as soon as its signal comes. If it returns, the work goes on. If
      it raises, that exception is raised on leaving. Raised in the middle of a step, it could be
      taken for a failure of ours: a TimeoutError, for one, is an OSError.

    A second Ctrl-C, or a handler's second exception, is raised at once. Python handles signals only
    in the main thread, so in any other this context does nothing.
    """

    def __init__(self) -> None:
        handlers = {number: signal.getsignal(number) for number in _ALL_SIGNALS}
        self.stop_signals = tuple(n for n in STOP_SIGNALS if _is_default(n, handlers[n]))
        self._handlers: dict[int, Any] = {
            n: handler
            for n, handler in handlers.items()
            if n in self.stop_signals or callable(handler)
        }
        self._stops: list[int] = []  # the stop signals that have come
        self._raised: dict[int, BaseException] = {}  # what the user's handlers have raised
        self._process: int | None = os.getpid()  # None once the context has ended

    def should_stop(self) -> bool:
        return bool(self._stops or self._raised)

    def __enter__(self) -> "DeferredSignals":
        with contextlib.ExitStack() as installed:
            if threading.current_thread() is threading.main_thread():
                for number in self._handlers:
                    installed.enter_context(handled_by(self._receive, number))
            self._installed = installed.pop_all()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._installed.close()
        self._process = None
        if signal.SIGTERM in self._stops and _in_worker_process():
            signal.raise_signal(signal.SIGTERM)
        if error is not None and not isinstance(error, Exception):
            return
        for raised in self._raised.values():
            # A loop that catches its own time-outs must still hear of a Ctrl-C.
            if not (self._stops and isinstance(raised, Exception)):
                raise raised
        if self._stops and not isinstance(error, Interrupted):
            failure = f" The run also failed: {error}" if isinstance(error, NoisyaggError) else ""
            raise Interrupted(f"Stopped by {signal.Signals(self._stops[0]).name}.{failure}")

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if os.getpid() != self._process:  # as in a forked child, which inherits this handler
            signal.signal(number, self._handlers[number])
            signal.raise_signal(number)
        elif number in self.stop_signals:
            if number == signal.SIGINT and number in self._stops:
                raise KeyboardInterrupt
            self._stops.append(number)
        else:
            try:
                self._handlers[number](number, frame)
            except BaseException as error:
                if number in self._raised:
                    raise
                self._raised[number] = error


@contextlib.contextmanager
def handled_by(handler: Any, number: int) -> Iterator[None]:
    """Install a signal's handler for a block. The earlier one returns, unless a third was set."""
    earlier, action = signal.getsignal(number), _sigaction(number)
    try:
        signal.signal(number, handler)
        yield
    finally:
        if signal.getsignal(number) is handler:
            signal.signal(number, earlier)
            _sigaction(number, action)


def _sigaction(number: int, new: Any = None) -> Any:
    """Return the system's `struct sigaction` of a signal, and replace it if `new` is given.

    The struct starts with the address of the handler. Python's `signal` knows neither its flags
    nor a handler that a library has set from C.
    """
    old = (ctypes.c_void_p * 32)()
    _LIBC.sigaction(int(number), new, old)
    return old


def _is_default(number: int, handler: Any) -> bool:
    """Whether nobody has set a handler for a signal, in Python or in C, nor ignores it."""
    if handler is signal.SIG_DFL:
        return not _sigaction(number)[0]
    return number == signal.SIGINT and handler is signal.default_int_handler


def _in_worker_process() -> bool:
    """Whether `multiprocessing` has started this process."""
    multiprocessing = sys.modules.get("multiprocessing")
    return bool(multiprocessing and multiprocessing.parent_process())
