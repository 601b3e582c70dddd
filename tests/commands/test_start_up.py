"""A command imports and prepares only what it uses."""

import json
import subprocess
import sys

from helpers import ROOT

from noisyagg_cli import catalogue

REPORTING = """
import json, sys
from noisyagg_cli.commands.app import main
try:
    main()
except SystemExit as stop:
    from noisyagg_cli.config.potentials import Pairs
    assert not stop.code
    print(json.dumps([list(sys.modules), [kind.__name__ for kind in Pairs.__subclasses__()]]))
"""


def test_a_1d_pde_needs_no_other_solver_and_no_other_kernel():
    command = ["solve-pde", ROOT / "configs/hk1d.yaml", "--set", "time.end=0.5", "--quiet"]
    modules, kinds = json.loads(
        subprocess.check_output([sys.executable, "-c", REPORTING, *command])
    )
    ours = {f"noisyagg_cli.{name}" for name in ("particles", "tables", "solvers.continuation")}
    assert not set(modules) & {*ours, "scipy", "numba", "llvmlite", "matplotlib", "rich"}
    assert "noisyagg_cli.experiments.solve_pde" in modules and len(kinds) == 1


def test_the_catalogue_has_the_section_that_each_command_declares():
    for command, section in catalogue.SECTIONS.items():
        experiment = catalogue.experiment(command)
        assert section == (experiment.key, experiment.Settings)
