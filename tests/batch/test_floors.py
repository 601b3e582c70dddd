"""What the lowest versions in pyproject.toml are there for. .ci/run tests with exactly those."""

import os
import subprocess
import sys

from helpers import finish, start


def test_a_missing_config_is_a_usage_error():
    """Typer before 0.17.5 admits a new Click, beside which the command runs without it."""
    code, errors = finish(start("sweep"))
    assert code == 2
    assert "Missing argument" in errors


def test_a_job_starts_without_setuptools():
    """Environments of Python 3.12 have no pkg_resources, which older submitit asks for plugins."""
    program = (
        "import sys; sys.modules['pkg_resources'] = None; import submitit; "
        "print(submitit.JobEnvironment().job_id)"
    )
    job = os.environ | {"SUBMITIT_EXECUTOR": "slurm", "SLURM_JOB_ID": "7", "SLURM_ARRAY_JOB_ID": ""}
    assert subprocess.check_output([sys.executable, "-c", program], env=job, text=True) == "7\n"
