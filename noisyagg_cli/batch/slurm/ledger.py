"""The folder `slurm/` of a sweep: which job was given each point, and what jobs leave there."""

import json
import os
from pathlib import Path

from noisyagg_cli.batch.plan import Plan
from noisyagg_cli.errors import InputError
from noisyagg_cli.storage.atomic import write_text

# submitit's files, which are of use only while their job may still start.
_SCRAPS = ("*.pkl", "*.pkl.save_tmp", ".submission_file_*.sh")


def slurm_folder(plan: Plan) -> Path:
    return plan.folder / "slurm"


def read_ledger(plan: Plan) -> dict[str, str]:
    """The last job that was given each point."""
    path = slurm_folder(plan) / "jobs.json"
    try:
        return dict(json.loads(path.read_text()))
    except FileNotFoundError:
        return {}
    except (ValueError, TypeError):
        raise InputError(f"{path}: is damaged. Remove it once no job is queued.") from None


def write_ledger(plan: Plan, ledger: dict[str, str]) -> None:
    write_text(slurm_folder(plan) / "jobs.json", json.dumps(ledger))


def submitters(plan: Plan) -> set[int]:
    """This user, and any colleague whose jobs work in the same folder."""
    scripts = slurm_folder(plan).glob("*_submission.sh")
    return {os.getuid(), *(script.stat().st_uid for script in scripts)}


def scraps(plan: Plan) -> list[Path]:
    return [path for pattern in _SCRAPS for path in slurm_folder(plan).glob(pattern)]


def pickle_name(job: str) -> str:
    return f"{job}_submitted.pkl"
