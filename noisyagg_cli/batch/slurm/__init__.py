"""Sweeps as Slurm job arrays, through submitit."""

from typing import Any


def run_bundle(tasks: list[Any], options: tuple[bool, float]) -> None:
    """Where the jobs that version 0.1 left in the queue begin. They have no tickets."""
    import os

    from noisyagg_cli.batch import tickets
    from noisyagg_cli.batch.slurm.job import run_job

    force, checkpoint_every = options
    first_attempt = not int(os.environ.get("SLURM_RESTART_COUNT", 0))
    for task in tasks:
        if not tickets.exists(task.target):
            tickets.issue(task.target, force and first_attempt)
    run_job(tasks, checkpoint_every)
