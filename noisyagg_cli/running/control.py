"""How a run is steered and watched from outside."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from types import FrameType

DEFAULT_CHECKPOINT_SECONDS = 300.0
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)


class Reporter:
    """Hears what a run has to say. This one stays silent."""

    def note(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...

    def moved(self, text: str) -> None:
        """A file of the user's has a new name, which they must hear even if they want quiet."""

    def progress(self, label: str, fraction: float | None) -> None: ...


@dataclass
class Control:
    """`stop_signals` are the signals that stop a sweep when they reach one of its workers."""

    force: bool = False
    checkpoint_every: float = DEFAULT_CHECKPOINT_SECONDS
    should_stop: Callable[[], bool] = lambda: False
    reporter: Reporter = field(default_factory=Reporter)
    stop_signals: tuple[int, ...] = STOP_SIGNALS


@contextlib.contextmanager
def caught_signals() -> Iterator[list[int]]:
    """A list that collects the signals to stop, in a Slurm job, which decides what each means.

    They reach no other handler. A second Ctrl-C stops at once.
    """
    caught: list[int] = []

    def catch(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in caught:
            raise KeyboardInterrupt
        caught.append(number)

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = STOP_SIGNALS if in_main_thread else ()
    earlier = {number: signal.signal(number, catch) for number in numbers}
    try:
        yield caught
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
