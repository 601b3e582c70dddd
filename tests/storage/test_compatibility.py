"""Files of each format version, which every later version must open, plot and resume.

They are never regenerated. A new format gets a new folder beside them.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

from noisyagg_cli import open_result
from noisyagg_cli.storage.result import KINDS

# Format 2 adds an axis of species, which the table of a sweep does not have.
STORED = [(1, kind) for kind in KINDS] + [(2, kind) for kind in KINDS if kind != "sweep"]


def copy_fixtures(version):
    shutil.copytree(ROOT / "tests" / "fixtures" / f"format-{version}", ".", dirs_exist_ok=True)


@pytest.mark.parametrize(("version", "kind"), STORED)
def test_results_open_and_plot(cli, version, kind):
    copy_fixtures(version)
    result = open_result(f"finished/{kind}.h5")
    assert (result.kind, result.status) == (kind, "complete")
    assert result.attrs["format_version"] == version
    assert all(result[name].shape == shape for name, shape in result.shapes.items())
    assert cli("info", result.path, "--csv").out.count("\n") > 2
    assert Path(cli("plot", result.path).out.strip()).stat().st_size > 5000


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("command", "kind", "dataset"),
    [
        ("solve-pde", "pde", "density"),
        ("simulate-sde", "sde", "positions"),
        ("bifurcation", "bifurcation", "event_parameter"),
    ],
)
def test_checkpoints_resume(cli, version, command, kind, dataset):
    copy_fixtures(version)
    assert open_result(f"unfinished/{kind}.h5").status == "interrupted"
    cli("plot", f"unfinished/{kind}.h5")
    assert cli(command, "small.yaml", "-o", "unfinished", "--json").json["action"] == "resumed"
    resumed, finished = (
        open_result(f"{folder}/{kind}.h5") for folder in ("unfinished", "finished")
    )
    assert np.allclose(resumed[dataset], finished[dataset], rtol=0, atol=1e-6)
    last = len(finished["density"]) - 1  # a diagram may gain branches, after those that it had
    assert np.allclose(resumed["density"][last], finished["density"][last], rtol=0, atol=1e-6)
    if kind != "bifurcation":  # series that the checkpoint did not hold start where it goes on
        moments = resumed["second_moment"]
        assert np.isnan(moments[0]).all() and np.isfinite(moments[-1]).all()
        cli("plot", resumed.path, "--kind", "series", "--quantity", "centre")
