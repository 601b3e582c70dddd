"""submitit's executor for a sweep, and the environment in which its jobs are submitted."""

import contextlib
import logging
import os
import re
import shlex
import shutil
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from noisyagg_cli.batch.plan import Plan
from noisyagg_cli.batch.slurm import clusters
from noisyagg_cli.batch.slurm.ledger import slurm_folder
from noisyagg_cli.batch.slurm.logs import ATTEMPT_BEGINS
from noisyagg_cli.errors import InputError

if TYPE_CHECKING:
    from submitit import SlurmExecutor

# The variables of an enclosing job, which would be taken for those of ours.
_INHERITED = ("SLURM_", "SLURMD_", "SRUN_", "SUBMITIT_")
# Those among them that say how to reach the cluster, or that sites set for everybody.
_KEPT = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT", "SLURM_HINT")
# sbatch lets SBATCH_<OPTION> overrule the script. These are the sweep's own affair.
_MANAGED = ("array", "error", "export", "no-requeue", "open-mode", "output", "signal", "wait")
_IRREGULAR = {
    "array": ("ARRAY_INX",),
    "time": ("TIMELIMIT",),
    "mem": ("MEM_PER_NODE", "MEM_PER_CPU", "MEM_PER_GPU"),
    "mem-per-cpu": ("MEM_PER_NODE", "MEM_PER_CPU", "MEM_PER_GPU"),
}


@contextlib.contextmanager
def executor_for(plan: Plan) -> Iterator["SlurmExecutor"]:
    """Within the block, this process's environment is that which the jobs are to inherit."""
    if not shutil.which("sbatch") or not shutil.which("srun"):
        raise InputError(
            "--executor slurm needs sbatch and srun on the PATH. Run it on a login node."
        )
    logs = slurm_folder(plan).absolute()
    if re.search(r"[%\n\\'\"]", str(logs)):
        raise InputError(
            f"{logs}: Slurm cannot log to a path with % \\ or quotes. Choose another with -o."
        )
    slurm = plan.section.slurm
    named = {
        "job-name": re.sub(r"[^\w.-]", "_", plan.config.name, flags=re.ASCII),
        "partition": slurm.partition,
        "account": slurm.account,
        "mem": slurm.memory,
        "cpus-per-task": slurm.cpus,
        "requeue": True,
    }
    options = {name: value for name, value in named.items() if value is not None} | slurm.options
    if names := clusters.chosen_clusters(plan):
        options = {name: value for name, value in options.items() if name not in clusters.OPTIONS}
        options["clusters"] = ",".join(names)
    with _environment_for([*options, "time", *_MANAGED]):
        try:
            import submitit
        except ImportError:
            raise InputError(
                "--executor slurm needs submitit: install noisyagg's `cluster` extra."
            ) from None
        logging.getLogger("submitit").setLevel(logging.ERROR)
        executor = submitit.SlurmExecutor(logs)
        executor.update_parameters(
            job_name=options.pop("job-name"),
            time=slurm.time,
            array_parallelism=slurm.max_running or len(plan.points),
            signal_delay_s=min(slurm.warning, 60 * slurm.time // 2),
            wckey=None,  # some sites reject submitit's default
            stderr_to_stdout=True,
            additional_parameters=options,
            setup=[shlex.join(["echo", ATTEMPT_BEGINS])],
            # Whatever the options: one process, with the script's environment and the job's cores.
            srun_args=[
                "--nodes=1",
                "--ntasks=1",
                "--export=ALL",
                f"--cpus-per-task={options['cpus-per-task']}",
            ],
        )
        yield executor


@contextlib.contextmanager
def _environment_for(options: Iterable[str]) -> Iterator[None]:
    """Without an enclosing job's variables, and without those that would overrule `options`."""
    overruling = {
        f"SBATCH_{name}"
        for option in options
        for name in _IRREGULAR.get(option, (option.upper().replace("-", "_"),))
    }
    hidden = {
        name: os.environ.pop(name)
        for name in list(os.environ)
        if name in overruling or (name.startswith(_INHERITED) and name not in _KEPT)
    }
    try:
        yield
    finally:
        os.environ.update(hidden)
