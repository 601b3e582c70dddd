"""Files of each format version, which every later version must open, plot and resume.

They are never regenerated. Each new format, or version with new layouts, gets a folder beside them.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, run_for

from noisyagg_cli import open_result, plot
from noisyagg_cli.storage.result import KINDS

# Format 2 adds an axis of species, which the table of a sweep does not have.
STORED = [(1, kind) for kind in KINDS] + [(2, kind) for kind in KINDS if kind != "sweep"]

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def assert_plots(result):
    """Builds the default figure. Rendering it takes far longer, and reads nothing of the file."""
    panels = plot(result).axes
    assert panels and all(panel.has_data() for panel in panels)


def copy_fixtures(folder):
    shutil.copytree(ROOT / "tests" / "fixtures" / folder, ".", dirs_exist_ok=True)


@pytest.mark.parametrize(("version", "kind"), STORED)
def test_results_open_and_plot(cli, version, kind):
    copy_fixtures(f"format-{version}")
    result = open_result(f"finished/{kind}.h5")
    assert (result.kind, result.status) == (kind, "complete")
    assert result.attrs["format_version"] == version
    assert all(result[name].shape == shape for name, shape in result.shapes.items())
    assert cli("info", result.path, "--csv").out.count("\n") > 2
    assert_plots(result)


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
    copy_fixtures(f"format-{version}")
    checkpoint = open_result(f"unfinished/{kind}.h5")
    assert checkpoint.status == "interrupted"
    assert_plots(checkpoint)
    assert cli(command, "small.yaml", "-o", "unfinished", "--json").json["action"] == "resumed"
    resumed, finished = (
        open_result(f"{folder}/{kind}.h5") for folder in ("unfinished", "finished")
    )
    assert np.allclose(resumed[dataset], finished[dataset], rtol=0, atol=1e-6)
    last = -1
    if kind == "bifurcation":  # its points may differ, and it may gain branches after its own
        last = np.flatnonzero(resumed["branch"] == finished["branch"][-1])[-1]
    assert np.allclose(resumed["density"][last], finished["density"][-1], rtol=0, atol=1e-6)
    if kind != "bifurcation":  # series that the checkpoint did not hold start where it goes on
        moments = resumed["second_moment"]
        assert np.isnan(moments[0]).all() and np.isfinite(moments[-1]).all()
        drawn = cli("plot", resumed.path, "--kind", "series", "--quantity", "centre").out
        assert Path(drawn.strip()).stat().st_size > 5000


# Version 0.2 adds layouts within format 1. Each file, with some of what it brought:
ADDED = {
    "escape/finished/pde": ("left", "centre"),
    "escape/finished/sde": ("left", "passage_time", "realization_density"),
    "escape/finished/minimizer": ("minimum_energy", "minimum_density"),
    "waves/finished/sde": ("final_density",),
    "waves/finished/stability": ("eigenvalues_error",),
    "waves/finished/bifurcation": ("speed", "event_frequency"),
    "waves/finished/sweep": ("event_type", "event_parameter"),
}


@pytest.mark.parametrize("name", ADDED)
def test_layouts_of_version_0_2_open_whole_and_plot(cli, name):
    copy_fixtures("version-0.2")
    result = open_result(f"{name}.h5")
    assert result.status == "complete" and set(ADDED[name]) <= set(result.to_xarray().variables)
    assert all(result[key].shape == shape for key, shape in result.shapes.items())
    assert cli("info", result.path, "--csv").out.count("\n") > 2
    assert_plots(result)


@pytest.mark.parametrize(
    ("model", "command", "kind", "dataset"),
    [
        ("escape", "solve-pde", "pde", "left"),
        ("escape", "simulate-sde", "sde", "passage_time"),
        ("waves", "simulate-sde", "sde", "final_density"),
        ("waves", "bifurcation", "bifurcation", "event_frequency"),
    ],
)
def test_checkpoints_of_version_0_2_resume_from_their_stored_config(
    cli, model, command, kind, dataset
):
    copy_fixtures("version-0.2")
    stopped, finished = (f"{model}/{folder}/{kind}.h5" for folder in ("unfinished", "finished"))
    Path("stored.yaml").write_text(cli("info", stopped, "--config").out, encoding="utf-8")
    assert cli(command, "stored.yaml", "-o", stopped, "--json").json["action"] == "resumed"
    got, expected = (open_result(path)[dataset] for path in (stopped, finished))
    assert np.isfinite(expected).any()
    assert np.allclose(got, expected, rtol=0, atol=1e-6, equal_nan=True)


def test_a_checkpoint_without_limiters_goes_on_by_its_own_scheme_however_often_it_stops(cli):
    copy_fixtures("version-0.2")
    stopped = "swarm/unfinished/pde.h5"
    assert run_for(5, "solve-pde", "swarm.yaml", stopped).status == "interrupted"
    assert cli("solve-pde", "swarm.yaml", "-o", stopped, "--json").json["action"] == "resumed"
    got, expected = (open_result(path).density() for path in (stopped, "swarm/finished/pde.h5"))
    assert np.abs(got - expected).max() < 1e-5
