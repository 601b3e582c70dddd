"""The Python interface, which the package re-exports."""

import contextlib
import math
import os
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack, overload

import numpy as np

from noisyagg_cli.catalogue import config_from_dict, load_config, request_for
from noisyagg_cli.config.loader import Config
from noisyagg_cli.errors import ComputationError, InputError, Interrupted
from noisyagg_cli.notebook import NotebookBar, in_notebook
from noisyagg_cli.running.comparison import compare_results
from noisyagg_cli.running.control import Control, Reporter
from noisyagg_cli.running.request import output_path
from noisyagg_cli.running.runner import run_request
from noisyagg_cli.running.signals import DeferredSignals
from noisyagg_cli.storage.held import HeldResult
from noisyagg_cli.storage.result import Result
from noisyagg_cli.threads import thread_limit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "Config",
    "Result",
    "compare",
    "config_from_dict",
    "load_config",
    "open_result",
    "plot",
    "run_experiment",
    "run_sweep",
]

AnyConfig = Config | Mapping[str, Any] | str | Path
AnyResult = Result | str | Path
Output = str | Path | Literal[False] | None


class _Collector(Reporter):
    """Warnings are issued once the work is safe, since a filter may turn them into errors."""

    def __init__(self, progress: bool = False) -> None:
        self.texts: list[str] = []
        self.bar = NotebookBar() if progress and in_notebook() else None

    def warn(self, text: str) -> None:
        self.texts.append(text)

    moved = warn

    def progress(self, label: str, fraction: float | None) -> None:
        if self.bar:
            self.bar.update(label, fraction)

    def close(self) -> None:
        if self.bar:
            self.bar.close()

    def issue(self, depth: int = 0) -> None:
        for text in self.texts:
            warnings.warn(text, RuntimeWarning, stacklevel=3 + depth)


def _config(config: AnyConfig) -> Config:
    if isinstance(config, Mapping):
        return config_from_dict(config)
    if not isinstance(config, Config | str | Path):
        raise InputError(f"A config is a dict, a path or a Config, not a {type(config).__name__}.")
    return config if isinstance(config, Config) else load_config(config)


@contextlib.contextmanager
def _place(output: Output) -> Iterator[Path | None]:
    if output is True:
        raise InputError("output is a path, None for the usual place, or False for no file.")
    if output is not False:
        yield None if output is None else Path(output)
        return
    with tempfile.TemporaryDirectory(prefix="noisyagg-") as folder:
        try:
            yield Path(folder)
        except Interrupted:
            raise Interrupted("Stopped. With output=False there is no checkpoint.") from None
        except ComputationError as error:
            raise ComputationError(str(error).partition(" The last good state is in")[0]) from None


def _default_errstate() -> np.errstate:
    """NumPy's defaults. Under a user's `np.seterr(all="raise")`, a tail's underflow raises."""
    return np.errstate(all="warn", under="ignore")


def _steered(
    work: Callable[[Path | None, Control], Result],
    output: Output,
    force: bool,
    threads: int | None,
    progress: bool,
) -> Result:
    collector = _Collector(progress)
    # Signals come first, since one may end the process once all else is tidied away.
    with (
        DeferredSignals() as signals,
        _place(output) as place,
        contextlib.closing(collector),
        thread_limit(threads),
        _default_errstate(),
    ):
        control = Control(
            force,
            should_stop=signals.should_stop,
            reporter=collector,
            stop_signals=signals.stop_signals,
        )
        if output is False:
            control.checkpoint_every = math.inf
        result = work(place, control)
        result = HeldResult(result.path) if output is False else result
    collector.issue(depth=1)
    return result


def run_experiment(
    command: str,
    config: AnyConfig,
    *,
    output: Output = None,
    force: bool = False,
    threads: int | None = None,
    progress: bool = True,
) -> Result:
    """Run one solving command, and return its result.

    As on the command line, finished work is reused, and Ctrl-C leaves a checkpoint (and raises
    Interrupted). So does an exception from a signal handler of your own, which is then raised.
    The result's warnings are also issued as RuntimeWarning.

    Args:
        command: "solve-pde", "simulate-sde", "minimize", "stability" or "bifurcation".
        config: A dict with the keys of a YAML config, the path of one, or a `Config`.
        output: A file or a folder; by default `results/<the config's name>/`. With False the
            result is held in memory, and no file is left or reused.
        force: Compute it again, even if it is up to date.
        threads: The most to use; by default every core.
        progress: Whether to show a progress bar in a notebook.
    """
    request = request_for(command, _config(config))

    def work(place: Path | None, control: Control) -> Result:
        return run_request(
            request, output_path(request.config, request.kind, place), control
        ).result

    return _steered(work, output, force, threads, progress)


def run_sweep(
    config: AnyConfig,
    over: Mapping[str, Any] | None = None,
    *,
    command: str | None = None,
    output: Output = None,
    jobs: int | None = None,
    force: bool = False,
    threads: int | None = None,
    progress: bool = True,
) -> Result:
    """Run one command over many settings on this machine, and return the table of their scalars.

    Points that fail are NaN in the table, and give a RuntimeWarning.

    Args:
        config: As for `run_experiment`.
        over: The values of each dotted key, such as `{"noise.sigma": [0.1, 0.2]}`; by default
            the config's `sweep.over`.
        command: In place of the config's `sweep.command`.
        output: As for `run_experiment`. With False only the table is kept.
        jobs: The most processes to use; by default one for each core.
        force: Compute every point again.
        threads: The most for each process.
        progress: Whether to show a progress bar in a notebook.
    """
    from noisyagg_cli.batch.gather import gather, tally, troubles
    from noisyagg_cli.batch.plan import plan_sweep
    from noisyagg_cli.batch.sweep import Shard, Sweep

    given = {"sweep.over": over, "sweep.command": command}
    changes = {key: value for key, value in given.items() if value is not None}
    swept = _config(config).with_values(changes, "run_sweep")

    def work(place: Path | None, control: Control) -> Result:
        plan = plan_sweep(swept, output_path(swept, "sweep", place), control=control)
        with Sweep(plan, Shard(), control) as sweep:
            sweep.run_here(jobs, threads)
            if sweep.stopped:
                raise Interrupted("Stopped. Run the sweep again to go on.")
            standings = sweep.standings(plan.points, sweep.look_at_jobs())
            table = gather(plan, standings, control.reporter)
        for line in troubles(plan.points, standings):
            control.reporter.warn(line)
        if table.status == "interrupted":
            counts = tally(standings)
            left = counts["points"] - counts["complete"] - counts["failed"]
            control.reporter.warn(f"{left} points are unfinished, since others are running them.")
        return table

    return _steered(work, output, force, threads, progress)


def open_result(path: str | Path) -> Result:
    """Open a result file, finished or not."""
    return Result(path)


def compare(a: AnyResult, b: AnyResult, time: float | None = None) -> dict[str, float]:
    """The `l1`, `max` and, in 1D, `wasserstein` distance, at a saved time or at the end."""
    collector = _Collector()
    first, second = (r if isinstance(r, Result) else Result(r) for r in (a, b))
    with _default_errstate():
        found = compare_results(first, second, time, collector)
    collector.issue()
    return found


class PlotOptions(TypedDict, total=False):
    """The keys of a panel in a figure's YAML."""

    title: str
    labels: str | Sequence[str]
    times: Sequence[float]
    species: str | Sequence[str]
    realization: int
    history: bool
    points: Sequence[int]
    level: float
    across: Literal["x", "y", "z"]
    quantity: str
    xlim: tuple[float, float]
    ylim: tuple[float, float]
    vmax: float
    log: bool


@overload
def plot(
    *results: AnyResult | Iterable[AnyResult],
    output: str | Path,
    kind: str | None = None,
    **options: Unpack[PlotOptions],
) -> Path: ...
@overload
def plot(
    *results: AnyResult | Iterable[AnyResult],
    output: None = None,
    kind: str | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
    **options: Unpack[PlotOptions],
) -> "Figure": ...
def plot(
    *results: AnyResult | Iterable[AnyResult],
    output: str | Path | None = None,
    kind: str | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
    **options: Unpack[PlotOptions],
) -> "Path | Figure":
    """Draw results, folders of them, or a figure's YAML, as `noisyagg plot` does.

    Args:
        results: Each is a result or a path, or a list or other iterable of them.
        output: A PNG, PDF, SVG, GIF, MP4 or HTML file, whose path is returned. Without one, the
            Matplotlib figure is returned.
        kind: Such as "profiles", "spacetime", "map", "series" or "diagram"; by default, all that
            suit the results.
        ax: Your own axes to draw into, or one for each panel.
        options: Those of a panel, such as `labels`, `times`, `species`, `quantity` or `log`.
    """
    from noisyagg_cli.plotting import figures

    collector = _Collector()
    if not (sources := list(_sources(results))):
        raise InputError("plot needs at least one result, and was given none.")
    if output is not None and ax is not None:
        raise InputError("Give either output or ax. Your own figure has its method savefig.")
    found: Path | Figure
    with _default_errstate():
        if output is None:
            found = figures.figure_of(sources, kind, collector.warn, ax, **options)
        else:
            (found,) = figures.plot(sources, [Path(output)], kind, collector.warn, **options)
    collector.issue()
    return found


def _sources(results: Iterable[Any]) -> Iterator[Result | Path]:
    """The results and paths among the arguments of `plot`, with lists and the like unpacked."""
    for each in results:
        if isinstance(each, Result):
            yield each
        elif isinstance(each, str | os.PathLike):
            yield Path(each)
        elif isinstance(each, Iterable) and not isinstance(each, Mapping):
            yield from _sources(each)
        else:
            hint = " Give its values()." if isinstance(each, Mapping) else ""
            raise InputError(
                f"plot takes results, paths or lists of them, not a {type(each).__name__}.{hint}"
            )
