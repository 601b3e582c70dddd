"""The `sweep` command."""

import re
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from noisyagg_cli.commands import options
from noisyagg_cli.commands.terminal import failure_as_json
from noisyagg_cli.errors import ComputationError, InputError, Interrupted
from noisyagg_cli.running.control import DEFAULT_CHECKPOINT_SECONDS

if TYPE_CHECKING:
    from noisyagg_cli.batch.sweep import Shard

_KEPT = "Points that were not reached keep their earlier results."


class Executor(StrEnum):
    local = "local"
    slurm = "slurm"


def sweep(
    config: options.ConfigPath,
    jobs: Annotated[
        int | None,
        typer.Option("--jobs", "-j", min=1, help="Local processes.  [default: all cores]"),
    ] = None,
    executor: Annotated[
        Executor, typer.Option(case_sensitive=False, help="Where to run.")
    ] = Executor.local,
    wait: Annotated[bool, typer.Option("--wait", help="Wait for Slurm, then gather.")] = False,
    shard: Annotated[
        str | None, typer.Option(metavar="K/N", help="Do share K of N, from 1.")
    ] = None,
    collect: Annotated[bool, typer.Option("--collect", help="Only gather what is done.")] = False,
    status: Annotated[
        bool, typer.Option("--status", help="Only count the points' states.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list what would run.")] = False,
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
    with steering as (control, terminal):
        from noisyagg_cli.batch.plan import plan_sweep
        from noisyagg_cli.batch.slurm.jobs import wait_for_jobs
        from noisyagg_cli.batch.sweep import Sweep
        from noisyagg_cli.commands.sweep_report import report_end, report_states
        from noisyagg_cli.running.request import output_path

        with failure_as_json(as_json):
            if collect + status + dry_run > 1:
                raise InputError("Give only one of --collect, --status and --dry-run.")
            share, loaded = _shard(shard), options.load(config, assignments)
            here = executor is Executor.local and not (collect or status)
            plan = plan_sweep(loaded, output_path(loaded, "sweep", output), here, control)
            with Sweep(plan, share, control) as batch:
                if status or dry_run:
                    return report_states(batch, terminal, as_json, dry_run)
                submitted = [] if here or collect else batch.run_on_slurm()
                started = batch.run_here(jobs, threads) if here else len(submitted)
                if submitted and not wait:
                    terminal.note("Follow them with --status, and gather them with --collect.")
                    return report_states(batch, terminal, as_json)
                if wait:
                    wait_for_jobs(plan, control)
                if force and here and batch.stopped:
                    raise Interrupted(f"Stopped. {_KEPT}")
                counts = report_end(batch, terminal, as_json, started, whole=collect or not shard)
        left = counts["points"] - counts["complete"] - counts["failed"]
        if left and (here or wait or collect):
            raise Interrupted(
                f"{left} of {counts['points']} points are unfinished. Run the sweep again."
            )
        if counts["failed"]:
            raise ComputationError(f"{counts['failed']} of {counts['points']} points failed.")
        if force and batch.unreached(submitted):
            raise Interrupted(f"Jobs were cancelled. {_KEPT}")


def _shard(text: str | None) -> "Shard":
    from noisyagg_cli.batch.sweep import Shard

    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text or "1/1")
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--shard {text}: write K/N, with K from 1 to N.")
    return Shard(int(match[1]), int(match[2]))
