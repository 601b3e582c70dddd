"""The manual's recipes for a new term and a new command, followed on a copy of the package."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, formula, settings, write_config

# The comment above each block says where it goes.
STEP = re.compile(r"<!-- not run: in (\S+?)(?:, before `(.*?)`)? -->\n```\w+\n(.*?)```", re.DOTALL)


@pytest.fixture(autouse=True)
def _an_extended_copy(_in_a_clean_folder):
    shutil.copytree(ROOT / "noisyagg_cli", "noisyagg_cli")
    for name, before, code in STEP.findall((ROOT / "docs/architecture.md").read_text("utf-8")):
        path = Path("noisyagg_cli", name)
        text = path.read_text("utf-8") if before else ""
        assert not before or text.count(before) == 1
        path.write_text(text.replace(before, code + before, 1), "utf-8")


def extended(*arguments):
    return subprocess.check_output([sys.executable, "-m", "noisyagg_cli", *arguments], text=True)


def test_a_new_term_equals_its_formula(solve):
    config = write_config(interaction={"type": "tent", "c": 0.1}, sigma=0.3)
    assert "Θ = min(r, c), where c = 0.1" in extended("check", config)
    found = json.loads(extended("solve-pde", config, "--json"))
    expected = solve("solve-pde", settings(formula("min(r, 0.1)"), 0.3)).summary
    assert found["energy"] == pytest.approx(expected["energy"], rel=1e-12)


def test_a_new_command_is_checked_reused_swept_and_read():
    sweep = {"command": "start", "over": {"solver.start.above": [0, 100]}}
    config = write_config(solver={"start": {"above": 1}}, sweep=sweep)
    actions = [json.loads(extended("start", config, "--json"))["action"] for _ in range(2)]
    assert actions == ["computed", "up to date"]
    assert extended("info", "results/small/start.h5", "--csv").startswith("x,density\n")
    extended("sweep", config, "--jobs", "1")
    header, *rows = Path("results/small/sweep.csv").read_text().splitlines()
    shares = [float(row.split(",")[header.split(",").index("dense_mass")]) for row in rows]
    assert shares == pytest.approx([1, 0])
