"""The commands that compute one result, and `run`, which computes them all."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from noisyagg_cli.commands import options
from noisyagg_cli.commands.terminal import Terminal, failure_as_json, print_json, print_summary, say
from noisyagg_cli.errors import ComputationError, InputError
from noisyagg_cli.running.control import DEFAULT_CHECKPOINT_SECONDS, Control

if TYPE_CHECKING:
    from noisyagg_cli.config.loader import Config

Summary = dict[str, Any]


def _solve(command: str, config: "Config", output: Path | None, control: Control) -> Summary:
    from noisyagg_cli.catalogue import request_for
    from noisyagg_cli.running.request import output_path
    from noisyagg_cli.running.runner import run_request

    request = request_for(command, config)
    return run_request(request, output_path(config, request.kind, output), control).summary()


def _report(summary: Summary, terminal: Terminal, as_json: bool) -> None:
    if as_json:
        print_json(summary)
    elif not terminal.quiet:
        print_summary(summary)


def solving_command(command: str) -> Callable[..., None]:
    def solve(
        config: options.ConfigPath,
        assignments: options.Assignments = None,
        output: options.OutputPath = None,
        force: options.Force = False,
        threads: options.Threads = None,
        quiet: options.Quiet = False,
        as_json: options.AsJson = False,
        checkpoint_every: options.CheckpointEvery = DEFAULT_CHECKPOINT_SECONDS,
        max_walltime: options.MaxWalltime = None,
    ) -> None:
        steering = options.steering(force, threads, quiet, checkpoint_every, max_walltime)
        with failure_as_json(as_json), steering as (control, terminal):
            summary = _solve(command, options.load(config, assignments), output, control)
        _report(summary, terminal, as_json)

    return solve


def stability(
    config: options.ConfigPath,
    state: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Use this result's last density.")
    ] = None,
    point: Annotated[
        int | None, typer.Option(min=0, help="The point, if --state is a bifurcation result.")
    ] = None,
    assignments: options.Assignments = None,
    output: options.OutputPath = None,
    force: options.Force = False,
    threads: options.Threads = None,
    quiet: options.Quiet = False,
    as_json: options.AsJson = False,
    checkpoint_every: options.CheckpointEvery = DEFAULT_CHECKPOINT_SECONDS,
    max_walltime: options.MaxWalltime = None,
) -> None:
    steering = options.steering(force, threads, quiet, checkpoint_every, max_walltime)
    with failure_as_json(as_json), steering as (control, terminal):
        loaded = options.load(config, assignments)
        if state:
            loaded = _at_state(loaded, state, point, terminal)
        elif point is not None:
            raise InputError("--point needs --state, with a bifurcation result.")
        summary = _solve("stability", loaded, output, control)
    _report(summary, terminal, as_json)


WITH_OWN_OPTIONS = {"stability": stability}


def _at_state(config: "Config", state: Path, point: int | None, terminal: Terminal) -> "Config":
    """A point of a branch brings its value of the parameter along, unless --set gives one."""
    from noisyagg_cli.config.loader import split_key
    from noisyagg_cli.storage.result import Result

    result = Result(state)
    result.density(point=point)
    values = {"solver.stability.file": state.absolute(), "solver.stability.point": point}
    key = result.summary.get("parameter_name")
    if key and split_key(key) not in config.document.overridden and config.value(key) is not None:
        values[key] = result.read("parameter", point).item()
        terminal.note(f"Using {key} = {values[key]:.10g}, the value at point {point}.")
    return config.with_values(values, "--state")


def run(
    config: options.ConfigPath,
    assignments: options.Assignments = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="A folder.")] = None,
    force: options.Force = False,
    threads: options.Threads = None,
    quiet: options.Quiet = False,
    as_json: options.AsJson = False,
    checkpoint_every: options.CheckpointEvery = DEFAULT_CHECKPOINT_SECONDS,
    max_walltime: options.MaxWalltime = None,
) -> None:
    steering = options.steering(force, threads, quiet, checkpoint_every, max_walltime)
    with failure_as_json(as_json), steering as (control, terminal):
        loaded = options.load(config, assignments)
        summaries, failures = {}, []
        for command in _checked_commands(loaded, output):
            try:
                summaries[command] = _solve(command, loaded, output, control)
            except ComputationError as error:  # the other commands do not depend on this one
                say(f"error: {error}")
                failures.append(command)
                summaries[command] = {"status": "failed", "message": str(error)}
            terminal.end_progress()
            if not as_json and command not in failures:
                _report(summaries[command], terminal, as_json)
        files = [Path(summary["output"]) for summary in summaries.values() if "output" in summary]
        figure = _overview(files) if files else None
    if as_json:
        status = "failed" if failures else "complete"
        print_json({"status": status, **summaries, "figure": figure})
    elif figure and not quiet:
        print(figure)
    if failures:
        raise ComputationError(f"{' and '.join(failures)} failed.")


def _checked_commands(config: "Config", output: Path | None) -> list[str]:
    from noisyagg_cli.catalogue import configured_requests
    from noisyagg_cli.running.job import prepare
    from noisyagg_cli.storage.result import RESULT_SUFFIXES

    if output and output.suffix.lower() in RESULT_SUFFIXES:
        raise InputError(f"-o {output}: `run` writes several files, so give it a folder.")
    requests = configured_requests(config)
    if not requests:
        config.refuse(
            "solver", "has no section, so there is nothing to run. Add solver: {pde: {}}."
        )
    for request in requests:
        prepare(request, Control())
    return [request.command for request in requests]


def _overview(files: list[Path]) -> str:
    from noisyagg_cli.plotting.figures import plot

    return str(plot(files, [files[0].with_name("overview.png")])[0])
