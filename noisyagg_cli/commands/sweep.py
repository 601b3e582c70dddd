"""The `sweep` command."""

import re
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from noisyagg_cli.commands import options
from noisyagg_cli.commands.terminal import Terminal, print_json, print_summary
from noisyagg_cli.errors import ComputationError, InputError, Interrupted
from noisyagg_cli.experiments.control import DEFAULT_CHECKPOINT_SECONDS

if TYPE_CHECKING:
    from noisyagg_cli.batch.plan import Plan, Task
    from noisyagg_cli.batch.points import Standing
    from noisyagg_cli.batch.sweep import Shard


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
        from noisyagg_cli.batch import slurm
        from noisyagg_cli.batch import sweep as batch
        from noisyagg_cli.batch.plan import plan_sweep
        from noisyagg_cli.experiments.request import output_path

        if collect + status + dry_run > 1:
            raise InputError("Give only one of --collect, --status and --dry-run.")
        share, loaded = _shard(shard), options.load(config, assignments)
        here = executor is Executor.local and not (collect or status)
        plan = plan_sweep(loaded, output_path(loaded, "sweep", output), here, control)
        if status or dry_run:
            return _show(plan, share, terminal, as_json, force if dry_run else None)
        just_run = batch.run_here(plan, share, jobs, threads, control) if here else {}
        started = len(just_run)
        if not (here or collect):
            started = batch.run_on_slurm(plan, share, control)
            if started and not wait:
                terminal.note("Follow them with --status, and gather them with --collect.")
                return _show(plan, share, terminal, as_json, None)
        if wait:
            slurm.wait_for_jobs(plan, control)
        terminal.end_progress()
        if force and here and control.should_stop():
            raise Interrupted("Stopped. Points that were not reached keep their earlier results.")
        own = share.of(plan.tasks) if shard and not collect else None
        standings = batch.survey(plan, plan.points if own is None else own, just_run)
        counts = _report(plan, own, standings, started, terminal, as_json)
    left = counts["points"] - counts["complete"] - counts["failed"]
    if left and (here or wait or collect):
        raise Interrupted(
            f"{left} of {counts['points']} points are unfinished. Run the sweep again."
        )
    if counts["failed"]:
        raise ComputationError(f"{counts['failed']} of {counts['points']} points failed.")


def _shard(text: str | None) -> "Shard":
    from noisyagg_cli.batch.sweep import Shard

    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text or "1/1")
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--shard {text}: write K/N, with K from 1 to N.")
    return Shard(int(match[1]), int(match[2]))


def _show(
    plan: "Plan", share: "Shard", terminal: Terminal, as_json: bool, force: bool | None
) -> None:
    """The points' states; with `force` given, also those that a run would start."""
    from noisyagg_cli.batch.gather import tally, troubles
    from noisyagg_cli.batch.sweep import outstanding, survey
    from noisyagg_cli.experiments.resources import in_units

    tasks = share.of(plan.tasks) if share.count > 1 else plan.points
    standings = survey(plan, tasks)
    report: dict[str, Any] = tally(standings)
    for line in troubles(tasks, standings):
        terminal.warn(line)
    pending = [] if force is None else [task.label for task in outstanding(plan, share, force)]
    if as_json:
        print_json(report if force is None else report | {"would_run": pending})
        return
    counts = ", ".join(f"{count} {state}" for state, count in list(report.items())[1:] if count)
    print(f"{report['points']} points of {plan.section.command}: {counts}")
    if force is not None:
        needs = f"{in_units(plan.memory)} of memory each, and {in_units(plan.disk)} of disk for all"
        print("\n  ".join([f"{len(pending)} would run, with up to {needs}", *pending]))


def _report(
    plan: "Plan",
    share: "list[Task] | None",
    standings: "list[Standing]",
    started: int,
    terminal: Terminal,
    as_json: bool,
) -> dict[str, int]:
    """Gather, unless this is only a share. Returns the number of points in each state."""
    from noisyagg_cli.batch.gather import gather, overall_status, tally, troubles

    counts, lines = tally(standings), troubles(plan.points if share is None else share, standings)
    for line in lines:
        terminal.warn(line)
    if share is not None:
        summary = {"output": str(plan.folder), "status": overall_status(counts), **counts}
        terminal.note("When every share is done, gather them with --collect.")
    else:
        summary = gather(plan, standings, terminal).overview()
    summary |= {"started": started, "warnings": lines}
    if as_json:
        print_json(summary)
    elif not terminal.quiet:
        print_summary(summary)
    return counts
