"""Drawing in the user's process: one thread at a time, and with its settings left as they were."""

import contextlib
import io
import os
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backend_bases import FigureManagerBase, RendererBase
from matplotlib.figure import Figure

# Matplotlib's rcParams and its parser of mathematics belong to the whole process.
_LOCK = threading.RLock()
# A process that is forked meanwhile would keep the lock, and the changed rcParams, for ever.
os.register_at_fork(
    before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
)


@contextlib.contextmanager
def drawing(style: Mapping[Any, Any]) -> Iterator[None]:
    """Hold the lock on Matplotlib, with the rcParams in `style` set.

    `matplotlib.rc_context` would not do: it undoes what other threads set meanwhile, and it swaps
    the warning filters.
    """
    settings = matplotlib.rcParams
    with _LOCK, np.errstate(all="ignore"):
        before, ours = {key: settings[key] for key in style}, {}
        try:
            for key, value in style.items():
                settings[key] = value
                ours[key] = settings[key]
            yield
        finally:
            for key, value in before.items():
                if settings[key] == ours.get(key, settings[key]):
                    settings[key] = value


class StandaloneFigure(Figure):
    """A figure that pyplot knows nothing of until it is shown, and that any thread may save."""

    def draw(self, renderer: RendererBase) -> None:
        with _LOCK:
            super().draw(renderer)

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with _LOCK:
            super().savefig(*args, **kwargs)

    def show(self, warn: bool = True) -> None:
        """Show the figure in a notebook, or in a window. A script waits until that is closed."""
        from matplotlib import pyplot

        if "inline" in pyplot.get_backend():
            from IPython.display import display

            display(self)
            return
        if not (self.canvas.manager and pyplot.fignum_exists(self.canvas.manager.num)):
            # Before Matplotlib 3.11, this is the only way to hand pyplot an existing figure.
            pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        if type(self.canvas.manager) is FigureManagerBase:  # the backend only writes files
            super().show(warn)
            pyplot.close(self)
        else:
            pyplot.show()

    def _repr_png_(self) -> bytes:
        """Jupyter shows this, whether or not pyplot has been imported."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()
