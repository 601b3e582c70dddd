"""The layout of results, and running a command again."""

import csv
import io
import os
from pathlib import Path

import h5py
import helpers
import numpy as np
import pytest
import xarray
from helpers import cosine, ring
from in_process import sweep_in_process

import noisyagg_cli
from noisyagg_cli import open_result
from noisyagg_cli.config.yaml_io import dump_yaml
from noisyagg_cli.running import reuse

LAYOUTS = {
    "solve-pde": {"density": ("time", "x"), "mass": ("time",), "dissipation": ("time",)},
    "simulate-sde": {
        "density_standard_error": ("time", "x"),
        "positions": ("realization", "particle", "axis"),
    },
    "minimize": {"density": ("x",), "log_density": ("x",)},
    "stability": {
        "modes": ("mode", "x"),
        "eigenvalues_imag": ("mode",),
        "symmetry_mode": ("mode",),
    },
    "bifurcation": {
        "density": ("point", "x"),
        "unstable_modes": ("point",),
        "event_type": ("event",),
    },
    "sweep": {"energy": ("noise.sigma",), "state": ("noise.sigma",)},
}
PDE = Path("results/small/pde.h5")


def write_config(*name, **more):
    """A config that costs next to nothing to solve."""
    return helpers.write_config(*name, **{"points": 32, "accuracy": "off"} | more)


def listing():
    return sorted(path.name for path in PDE.parent.iterdir())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("command", "workers"),
    [
        *((command, False) for command in LAYOUTS if command != "bifurcation"),
        pytest.param("bifurcation", False, marks=pytest.mark.slow),
        pytest.param("sweep", True, marks=pytest.mark.slow),
    ],
)
def test_xarray_opens_it_and_its_config_runs_again(cli, command, workers, monkeypatch):
    if not workers:
        sweep_in_process(monkeypatch)
    sde = {"particles": 50, "realizations": 2, "seed": 1, "bins": 16}
    solver = {"pde": {}, "sde": sde, "bifurcation": {"range": [0.95, 1.05], "step": 0.5}}
    sweep = {"over": {"noise.sigma": [0.8, 1.2]}}
    config = ring(interaction=cosine(1), points=24, solver=solver, sweep=sweep)
    Path("small.yaml").write_text(dump_yaml(config), encoding="utf-8")
    path = cli(command, "small.yaml", "--json").json["output"]
    with xarray.open_dataset(path, engine="h5netcdf") as data:
        data.load()
    assert {name: data[name].dims for name in LAYOUTS[command]} == LAYOUTS[command]
    assert set(data.dims) <= set(data.coords)
    assert all(variable.dtype.kind not in "bc" for variable in data.variables.values())
    assert (data.attrs["format_version"], data.attrs["status"]) == (1, "complete")
    assert {"kind", "warnings", "numpy_version", "command_line", "wall_time"} <= set(data.attrs)

    Path("stored.yaml").write_text(cli("info", path, "--config").out, encoding="utf-8")
    again = open_result(cli(command, "stored.yaml", "--json").json["output"])
    name = "energy" if command == "sweep" else "density"
    assert np.array_equal(again[name], data[name])
    rows = list(csv.DictReader(io.StringIO(cli("info", path, "--csv").out)))
    assert len(rows) == len(again[next(iter(rows[0]))])
    assert "Provenance" in cli("info", path).out


def test_only_used_settings_count(cli):
    config = write_config()
    cli("solve-pde", config)
    before = PDE.stat().st_mtime_ns
    unused = (
        "--set",
        "solver.sde.seed=9",
        "--set",
        "solver.pde.dt=0.5",
        "--set",
        "noise.sigma=1e-1",
    )
    assert "up to date" in cli("solve-pde", config, *unused).err
    assert PDE.stat().st_mtime_ns == before


def test_old_results_are_renamed_unless_forced(cli):
    config = write_config()
    cli("solve-pde", config)
    first = PDE.read_bytes()
    assert "pde.1.h5" in cli("solve-pde", config, "--set", "noise.sigma=0.2", "--quiet").err
    assert PDE.with_name("pde.1.h5").read_bytes() == first
    assert cli("solve-pde", config, "--force", "--json").json["action"] == "computed"
    assert listing() == ["pde.1.h5", "pde.h5"]
    cli("solve-pde", config, "--set", "time.save_every=0.5")
    assert listing() == ["pde.1.h5", "pde.2.h5", "pde.h5"]


def test_a_failure_never_replaces_a_good_result(cli):
    cli("minimize", write_config(), "-o", "m.h5")
    summary = cli(
        "minimize", write_config(boundary="free"), "-o", "m.h5", "--force", "--json", expect=1
    ).json
    assert summary["status"] == "failed"
    assert open_result("m.1.h5").status == "complete"


def test_a_new_version_recomputes(cli, monkeypatch):
    cli("solve-pde", write_config())
    monkeypatch.setattr(reuse, "__version__", "99")
    assert "pde.1.h5" in cli("solve-pde", write_config()).err


def test_data_files_count_by_content_and_sit_beside_their_config(cli):
    Path("sub").mkdir()
    config = write_config(
        "sub/small.yaml", initial={"type": "samples", "path": "a.txt", "bandwidth": 0.1}
    )
    actions = []
    for text in ("0.1\n0.2\n", "0.1\n0.2\n", "0.1\n0.3\n"):
        Path("sub/a.txt").write_text(text)
        actions.append(cli("solve-pde", config, "--json").json["action"])
    assert actions == ["computed", "up to date", "computed"]


def test_wrong_files_are_named(cli):
    config = write_config()
    cli("solve-pde", config)
    Path("cut.h5").write_bytes(PDE.read_bytes()[:5000])
    with h5py.File("foreign.h5", "w") as file:
        file["density"] = [1, 2]
    Path("newer.h5").write_bytes(PDE.read_bytes())
    with h5py.File("newer.h5", "r+") as file:
        file.attrs["format_version"] = 4
    for path, message in {
        "cut.h5": "truncated",
        "foreign.h5": "not a noisyagg result",
        "newer.h5": "newer.h5: has format version 4",
        "gone.h5": "does not exist",
        config: "config",
    }.items():
        for command in (["info"], ["plot"], ["compare", PDE], ["stability", config, "--state"]):
            assert message in cli(*command, path, expect=2).err
    assert "is an HDF5 file, not a config" in cli("solve-pde", PDE, expect=2).err
    assert "cut.1.h5" in cli("solve-pde", config, "-o", "cut.h5").err


def test_an_unwritable_output_is_found_before_the_work(cli):
    Path("file").touch()
    finished = cli("solve-pde", write_config(), "-o", "file/pde.h5", expect=1)
    assert "Cannot write" in finished.err
    assert "Method" not in finished.err


def test_run_does_the_configured_commands_and_plots(cli):
    summary = cli("run", write_config(), "--json").json
    assert set(summary) == {"status", "solve-pde", "simulate-sde", "figure"}
    assert listing() == ["overview.png", "pde.h5", "sde.h5"]
    assert "nothing to run" in cli("run", write_config(solver={}), expect=2).err


def test_init_keeps_an_edited_file(cli):
    assert "hk1d" in cli("init").out
    Path("hk1d.yaml").write_text("mine")
    cli("init", "hk1d", expect=2)
    assert Path("hk1d.yaml").read_text() == "mine"


def test_the_public_names():
    assert all(getattr(noisyagg_cli, name) for name in noisyagg_cli.__all__)
    result = noisyagg_cli.run_experiment("minimize", write_config())
    assert os.fspath(result.path) == "results/small/minimizer.h5"
    with pytest.raises(noisyagg_cli.InputError, match="solve-pde"):
        noisyagg_cli.run_experiment("solve", write_config())


def test_force_spares_inputs_and_other_kinds(cli):
    forced = (write_config(), "-o", "p.h5", "--force")
    cli("solve-pde", *forced)
    assert "p.1.h5" in cli("solve-pde", *forced, "--set", "initial={type: file, path: p.h5}").err
    assert "p.2.h5" in cli("minimize", *forced).err


@pytest.mark.parametrize("output", ["a.html", pytest.param("a.png", marks=pytest.mark.slow)])
def test_a_folder_of_different_models_is_pointed_out(cli, output):
    cli("solve-pde", write_config())
    cli("minimize", write_config(sigma=0.3))
    assert "different models" in cli("plot", "results/small", "-o", output).err
