"""The commands with their help, and the one place where errors become exit codes."""

import io
import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from noisyagg_cli.commands import configs, results, solve, sweep
from noisyagg_cli.commands.terminal import say
from noisyagg_cli.errors import Interrupted, NoisyaggError
from noisyagg_cli.solving_commands import SOLVING_COMMANDS
from noisyagg_cli.threads import keep_blas_serial
from noisyagg_cli.version import __version__

# Plain help, because loading Rich would double the time that it takes.
app = typer.Typer(
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Example: noisyagg init hk1d && noisyagg run hk1d.yaml",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"noisyagg {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Noisy nonlocal aggregation: interacting particles and their mean-field equation."""


def _add(name: str, function: Callable[..., None], summary: str, example: str) -> None:
    epilog = f"\b\nExample:\n  noisyagg {name} {example}".rstrip()
    app.command(name, help=summary, epilog=epilog)(function)


_add("init", configs.init, "List the bundled configs, or copy one here.", "hk1d")
_add(
    "check", configs.check, "Validate a config; show its equation, settings and needs.", "hk1d.yaml"
)
_add("run", solve.run, "Run each command that has a solver section, then plot.", "hk1d.yaml")
for _name, _entry in SOLVING_COMMANDS.items():
    _add(_name, solve.WITH_OWN_OPTIONS.get(_name) or solve.solving_command(_name), *_entry)
_add(
    "sweep",
    sweep.sweep,
    "Run one command over a table of settings, here or on Slurm.",
    "hk-phase-diagram.yaml --dry-run",
)
_add("plot", results.plot, "Draw results.", "results/hk1d --kind profiles -o profiles.pdf")
_add(
    "compare",
    results.compare,
    "Give the L1, maximum and Wasserstein distance of two results.",
    "results/hk1d/pde.h5 results/hk1d/sde.h5",
)
_add(
    "info",
    results.info,
    "Show a result's summary, settings, provenance and warnings.",
    "results/hk1d/pde.h5 --csv",
)
_add(
    "schema",
    configs.schema,
    "Print the JSON Schema of a config, for editors.",
    "> noisyagg.schema.json",
)


def main() -> None:
    keep_blas_serial()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a cluster's locale may not know ρ or Θ
            stream.reconfigure(errors="backslashreplace")
    if "MPLCONFIGDIR" not in os.environ and not os.access(os.path.expanduser("~"), os.W_OK):  # noqa: PTH111
        import logging

        logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it copes, but at length
    try:
        app(prog_name="noisyagg")
    except NoisyaggError as error:
        say(str(error) if isinstance(error, Interrupted) else f"error: {error}")
        sys.exit(error.exit_code)
    except OSError as error:
        say(f"error: {error.filename or 'input or output'}: {error.strerror or error}.")
        sys.exit(1)
    except MemoryError:
        say("error: Out of memory. Use fewer grid points or particles.")
        sys.exit(1)
