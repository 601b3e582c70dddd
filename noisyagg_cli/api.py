"""The Python interface, which the package re-exports."""

import warnings
from pathlib import Path

from noisyagg_cli.catalogue import config_from_dict, load_config, request_for
from noisyagg_cli.config.loader import Config
from noisyagg_cli.running.comparison import compare_results
from noisyagg_cli.running.control import Control, Reporter, caught_signals
from noisyagg_cli.running.request import output_path
from noisyagg_cli.running.runner import run_request
from noisyagg_cli.storage.result import Result
from noisyagg_cli.threads import use_threads

__all__ = [
    "Config",
    "Result",
    "compare",
    "config_from_dict",
    "load_config",
    "open_result",
    "plot",
    "run_experiment",
]


class _Collector(Reporter):
    """Warnings are issued once the work is safe, since a filter may turn them into errors."""

    def __init__(self) -> None:
        self.texts: list[str] = []

    def warn(self, text: str) -> None:
        self.texts.append(text)

    moved = warn

    def issue(self) -> None:
        for text in self.texts:
            warnings.warn(text, RuntimeWarning, stacklevel=3)


def run_experiment(
    command: str,
    config: Config | str | Path,
    *,
    output: str | Path | None = None,
    force: bool = False,
    threads: int | None = None,
) -> Result:
    """Run `solve-pde`, `simulate-sde`, `minimize`, `stability` or `bifurcation`.

    As on the command line, finished work is reused, and Ctrl-C leaves a checkpoint (and raises
    Interrupted). The result's warnings are also issued as RuntimeWarning.
    """
    request = request_for(command, config if isinstance(config, Config) else load_config(config))
    target = output_path(request.config, request.kind, None if output is None else Path(output))
    collector = _Collector()
    use_threads(threads)
    with caught_signals() as caught:
        control = Control(force, should_stop=lambda: bool(caught), reporter=collector)
        result = run_request(request, target, control).result
    collector.issue()
    return result


def open_result(path: str | Path) -> Result:
    """Open a result file, finished or not."""
    return Result(path)


def compare(
    a: Result | str | Path, b: Result | str | Path, time: float | None = None
) -> dict[str, float]:
    """The `l1`, `max` and, in 1D, `wasserstein` distance, at a saved time or at the end."""
    collector = _Collector()
    first, second = (r if isinstance(r, Result) else Result(r) for r in (a, b))
    found = compare_results(first, second, time, collector)
    collector.issue()
    return found


def plot(*results: Result | str | Path, output: str | Path, kind: str | None = None) -> Path:
    """Draw results, folders of them, or a figure's YAML, as `noisyagg plot` does."""
    from noisyagg_cli.plotting import figures

    collector = _Collector()
    sources = [each.locate() if isinstance(each, Result) else Path(each) for each in results]
    (path,) = figures.plot(sources, [Path(output)], kind, collector.warn)
    collector.issue()
    return path
