"""Long loops over the points of a sweep, which show their progress and can be stopped."""

import math
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

from noisyagg_cli.errors import Interrupted
from noisyagg_cli.running.control import Control

Item = TypeVar("Item")

# A loop goes on for this long after a stop, so that a stopped sweep can still report.
PATIENCE_SECONDS = 2.0


def paced(items: Sequence[Item], doing: str, control: Control) -> Iterator[Item]:
    deadline = math.inf
    for index, item in enumerate(items):
        if control.should_stop():
            deadline = min(deadline, time.monotonic() + PATIENCE_SECONDS)
        if time.monotonic() >= deadline:
            raise Interrupted(f"Stopped while {doing}. Run the same command again.")
        control.reporter.progress(doing, index / len(items))
        yield item
