"""The arguments and options that several commands share."""

import contextlib
import gc
import importlib
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from noisyagg_cli.commands.terminal import Terminal
from noisyagg_cli.errors import InputError
from noisyagg_cli.running.control import Control
from noisyagg_cli.running.signals import DeferredSignals
from noisyagg_cli.threads import use_threads

if TYPE_CHECKING:
    from noisyagg_cli.config.loader import Config

_STARTED = time.monotonic()

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML config.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a setting; the value is YAML. Repeatable."
    ),
]
OutputPath = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="An .h5 file, or a folder.  [default: results/CONFIG/]"),
]
Force = Annotated[bool, typer.Option("--force", help="Recompute and replace.")]
Threads = Annotated[
    int | None, typer.Option(min=1, help="At most this many.  [default: all cores]")
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the summary as one JSON object.")]
CheckpointEvery = Annotated[
    float, typer.Option(min=0, metavar="SECONDS", help="The wall time between checkpoints.")
]
MaxWalltime = Annotated[
    str | None,
    typer.Option(metavar="SECONDS", help="Then checkpoint and exit with 75. Also takes H:M:S."),
]


@cache
def _import_the_solvers() -> None:
    """Modules hold no garbage, yet searching them for it would cost a tenth of a short run."""
    gc.disable()
    try:
        importlib.import_module("noisyagg_cli.catalogue")
        gc.freeze()
    finally:
        gc.enable()


def load(path: Path, assignments: list[str] | None) -> "Config":
    _import_the_solvers()
    from noisyagg_cli.catalogue import load_config
    from noisyagg_cli.config.loader import parse_assignments

    return load_config(path, parse_assignments(assignments or []))


def _seconds(text: str) -> float:
    try:
        parts = [float(part) for part in text.split(":")]
    except ValueError:
        parts = []
    if len(parts) not in (1, 3) or not all(part >= 0 for part in parts):
        raise InputError(f"--max-walltime {text}: give seconds, or H:M:S.")
    return sum(part * 60**power for power, part in enumerate(reversed(parts)))


@contextlib.contextmanager
def steering(
    force: bool, threads: int | None, quiet: bool, checkpoint_every: float, max_walltime: str | None
) -> Iterator[tuple[Control, Terminal]]:
    """Enter this first, so that a signal during the imports is already caught.

    A signal that the work has not acted on raises Interrupted on leaving, so report afterwards.
    """
    deadline = _STARTED + _seconds("inf" if max_walltime is None else max_walltime)
    terminal = Terminal(quiet)
    use_threads(threads)
    with DeferredSignals() as signals:

        def should_stop() -> bool:
            return signals.should_stop() or time.monotonic() > deadline

        try:
            control = Control(force, checkpoint_every, should_stop, terminal, signals.stop_signals)
            yield control, terminal
        finally:
            terminal.end_progress()
