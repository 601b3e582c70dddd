"""What `sweep` prints."""

from typing import Any

from noisyagg_cli.batch.gather import gather, overall_status, tally, troubles
from noisyagg_cli.batch.sweep import Sweep
from noisyagg_cli.commands.terminal import Terminal, print_json, print_summary
from noisyagg_cli.running.resources import in_units


def report_states(sweep: Sweep, terminal: Terminal, as_json: bool, dry_run: bool = False) -> None:
    """How many points are in each state; for a dry run, also those that a run would start."""
    plan = sweep.plan
    points = sweep.share if sweep.shard.count > 1 else plan.points
    jobs = sweep.look_at_jobs()
    standings = sweep.standings(points, jobs)
    pending = [point.label for point in sweep.outstanding(jobs)] if dry_run else []
    terminal.end_progress()
    report: dict[str, Any] = tally(standings)
    for line in troubles(points, standings):
        terminal.warn(line)
    if as_json:
        print_json(report | {"would_run": pending} if dry_run else report)
        return
    counts = ", ".join(f"{count} {state}" for state, count in list(report.items())[1:] if count)
    print(f"{report['points']} points of {plan.section.command}: {counts}")
    if dry_run:
        needs = f"{in_units(plan.memory)} of memory each, and {in_units(plan.disk)} of disk for all"
        print("\n  ".join([f"{len(pending)} would run, with up to {needs}", *pending]))


def report_end(
    sweep: Sweep, terminal: Terminal, as_json: bool, started: int, whole: bool
) -> dict[str, int]:
    """Gathers the `whole` sweep, or only counts its share. Returns how many are in each state."""
    plan = sweep.plan
    points = plan.points if whole else sweep.share
    jobs = sweep.look_at_jobs()
    standings = sweep.standings(points, jobs)
    terminal.end_progress()
    counts, lines = tally(standings), troubles(points, standings)
    for line in lines:
        terminal.warn(line)
    if whole:
        summary = gather(plan, standings, terminal).overview()
        if not jobs.trouble:
            sweep.tidy_jobs(finished=summary["status"] != "interrupted")
    else:
        summary = {"output": str(plan.folder), "status": overall_status(counts), **counts}
        terminal.note("When every share is done, gather them with --collect.")
    summary |= {"started": started, "warnings": lines}
    if as_json:
        print_json(summary)
    elif not terminal.quiet:
        print_summary(summary)
    return counts
