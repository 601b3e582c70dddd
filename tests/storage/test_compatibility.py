"""Files of format version 1, which every later version must open, plot and resume.

They are never regenerated. A new format gets a new folder beside them.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

from noisyagg_cli import open_result
from noisyagg_cli.storage.result import KINDS

FIXTURES = ROOT / "tests" / "fixtures" / "format-1"


@pytest.fixture(autouse=True)
def _copies(_in_a_clean_folder):
    shutil.copytree(FIXTURES, ".", dirs_exist_ok=True)


@pytest.mark.parametrize("kind", KINDS)
def test_results_open_and_plot(cli, kind):
    result = open_result(f"finished/{kind}.h5")
    assert (result.kind, result.status, result.attrs["format_version"]) == (kind, "complete", 1)
    assert all(result[name].shape == shape for name, shape in result.shapes.items())
    assert cli("info", result.path, "--csv").out.count("\n") > 2
    assert Path(cli("plot", result.path).out.strip()).stat().st_size > 5000


@pytest.mark.parametrize(
    ("command", "kind", "dataset"),
    [
        ("solve-pde", "pde", "density"),
        ("simulate-sde", "sde", "positions"),
        ("bifurcation", "bifurcation", "event_parameter"),
    ],
)
def test_checkpoints_resume(cli, command, kind, dataset):
    assert open_result(f"unfinished/{kind}.h5").status == "interrupted"
    cli("plot", f"unfinished/{kind}.h5")
    assert cli(command, "small.yaml", "-o", "unfinished", "--json").json["action"] == "resumed"
    resumed, finished = (
        open_result(f"{folder}/{kind}.h5") for folder in ("unfinished", "finished")
    )
    assert np.allclose(resumed[dataset], finished[dataset], rtol=0, atol=1e-6)
