import os
import shlex
import subprocess
import sys

import pytest

from noisyagg_cli.commands.app import app


@pytest.mark.slow
def test_each_command_s_example_runs(cli):
    cli("init", "hk-phase-diagram")
    for command in app.registered_commands:
        example = cli(command.name, "--help").out.rpartition("Example:")[2].partition(">")[0]
        program, *arguments = shlex.split(example)
        assert (program, arguments[0]) == ("noisyagg", command.name)
        cli(*arguments)


def test_version_and_completion(cli):
    assert cli("--version").out.startswith("noisyagg 0")
    typed = {"_NOISYAGG_COMPLETE": "complete_bash", "COMP_WORDS": "noisyagg sol", "COMP_CWORD": "1"}
    completed = subprocess.check_output(
        [sys.executable, "-m", "noisyagg_cli"], env=os.environ | typed
    )
    assert completed.split() == [b"solve-pde"]
