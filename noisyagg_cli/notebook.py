"""A progress bar for Jupyter, which needs no widgets."""

import html
import sys
import time
from typing import Any

_DELAY_SECONDS, _SECONDS_BETWEEN = 0.5, 0.2


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return bool(ipython and hasattr(ipython.get_ipython(), "kernel"))


class NotebookBar:
    """It appears only once the work has taken a moment, and leaves nothing behind."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._due = self._began + _DELAY_SECONDS
        self._handle: Any = None

    def update(self, label: str, fraction: float | None) -> None:
        if (now := time.monotonic()) >= self._due:
            self._due = now + _SECONDS_BETWEEN
            value = "" if fraction is None else f' value="{fraction:.3f}"'
            self._show(
                f"{html.escape(label)} <progress{value}></progress> {now - self._began:.0f} s"
            )

    def close(self) -> None:
        if self._handle:
            self._show("")

    def _show(self, markup: str) -> None:
        from IPython.display import display

        if self._handle:
            self._handle.update({"text/html": markup}, raw=True)
        else:
            self._handle = display({"text/html": markup}, raw=True, display_id=True)
