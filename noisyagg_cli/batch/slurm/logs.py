"""What a job's log says of its end. Slurm's own record is soon gone, but the log stays."""

import re
import sys
from pathlib import Path
from typing import NamedTuple

# The batch script prints the first, and the job's body the other two.
ATTEMPT_BEGINS = "noisyagg: an attempt begins."
WORK_BEGINS = "noisyagg: the work begins."
WORK_ENDS = "noisyagg: the work ends."

MORE_MEMORY = "Raise sweep.slurm.memory."

_TAIL_BYTES = 2**20
_QUOTED_CHARACTERS = 300
_OUT_OF_MEMORY = f"was killed for its memory. {MORE_MEMORY}"
# Slurm's words for a death, and ours.
_CAUSES = {
    r"oom.kill|Out Of Memory": _OUT_OF_MEMORY,
    r"DUE TO TIME LIMIT": "reached its time limit before it could stop. Raise sweep.slurm.warning.",
    r"DUE TO NODE FAILURE": "lost its node. Run the sweep again.",
    r"task \d+: Killed": f"was killed, perhaps for lack of memory. {MORE_MEMORY}",
}


class Death(NamedTuple):
    """`cause` completes "The job…". Unless it was `at_work`, it never got to any point."""

    cause: str
    at_work: bool


def write(line: str) -> None:
    """From within a job, to its log."""
    print(line, file=sys.stderr, flush=True)


def log_path(folder: Path, job: str) -> Path:
    return folder / f"{job}_0_log.out"


def death_in(log: Path) -> Death | None:
    """How the last attempt of a job that has ended died. None if it finished or was cancelled."""
    with log.open("rb") as file:
        start = file.seek(max(log.stat().st_size - _TAIL_BYTES, 0))
        _, whole, text = file.read().decode(errors="replace").rpartition(ATTEMPT_BEGINS)
    at_work = WORK_BEGINS in text or (start > 0 and not whole)
    # Where Slurm polls the memory, it cancels the job, which then stops as it would on request.
    if re.search(r"exceeded (\w+ )*memory limit", text, re.IGNORECASE):
        return Death(_OUT_OF_MEMORY, at_work)
    if WORK_ENDS in text:
        return None
    for words, cause in _CAUSES.items():
        if re.search(words, text):
            return Death(cause, at_work)
    if "CANCELLED AT" in text:
        return None
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    last = ([line for line in lines if not line.startswith("srun:")] or lines)[-1:]
    said = f' after "{last[0][:_QUOTED_CHARACTERS]}"' if last else ""
    return Death(f"died{said}.", at_work)
