"""The package as it is used from Python, and in a notebook."""

import inspect
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray
from helpers import chase, cosine, ring, settings
from in_process import sweep_in_process
from matplotlib.figure import Figure

import noisyagg_cli as na
from noisyagg_cli.storage import frames

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def held(command, config):
    return na.run_experiment(command, config, output=False)


def test_a_run_without_output_leaves_no_file_and_is_a_whole_result(monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", ".")
    config = settings(accuracy="off")
    result = held("solve-pde", config)
    assert not list(Path().iterdir())
    stored = na.run_experiment("solve-pde", config)
    assert stored.path == Path("results/experiment/pde.h5")
    assert np.array_equal(result["density"], stored["density"])
    assert na.compare(result, stored)["max"] == 0
    assert na.plot(result, stored, kind="profiles", output="both.png").exists()
    assert result.save("kept.h5").summary == stored.summary
    with pytest.raises(na.InputError, match="exists"):
        result.save("kept.h5")
    with pytest.raises(na.InputError, match="a dict, a path or a Config, not a list"):
        held("solve-pde", [settings()])


@pytest.mark.parametrize("buffer", [frames.BUFFER_BYTES, 1], ids=["small", "through part files"])
def test_a_result_that_was_never_read_is_like_its_file(monkeypatch, buffer):
    config = chase(observables={"φ": "x"}, accuracy="off")
    written = na.run_experiment("solve-pde", config)
    monkeypatch.setattr(frames, "BUFFER_BYTES", buffer)
    in_memory, read = held("solve-pde", config), na.open_result(written.path)
    for result in (written, in_memory, in_memory.save("saved.h5")):
        assert list(result.shapes.items()) == list(read.shapes.items())
        assert result.public_axes() == read.public_axes()
        assert list(result.attrs) == list(read.attrs)
        for name in read.attrs.keys() - {"created", "wall_time"}:
            assert repr(result.attrs[name]) == repr(read.attrs[name])
        for name in read.shapes:
            np.testing.assert_array_equal(result[name], read[name], strict=True)
    in_memory["density"][:] = in_memory.density()[:] = next(in_memory.rows("density"))[:] = 0
    assert np.array_equal(list(in_memory.rows("density")), read["density"])


def test_a_drawn_seed_is_reused_only_with_a_warning():
    config = settings(
        solver={"sde": {"particles": 20, "realizations": 1}}, time={"end": 0.1, "save_at": []}
    )
    assert len({held("simulate-sde", config).summary["seed"] for _ in range(3)}) == 3
    first = na.run_experiment("simulate-sde", config)
    with pytest.warns(RuntimeWarning, match=f"drawn seed {first.summary['seed']}") as caught:
        na.run_experiment("simulate-sde", config)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("dimension", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_an_array_is_the_start_and_the_result_runs_again_from_its_own_config(cli, dimension):
    x = np.linspace(-np.pi, np.pi, 200, endpoint=False)
    density = 1 + 0.5 * np.sin(x) * (np.cos(x)[:, None] if dimension == 2 else 1)
    config = ring(dimension=dimension, points=40, initial={"type": "array", "density": density})
    config["time"] = {"end": 1, "save_at": []}
    result = na.run_experiment("solve-pde", config)
    decayed = 1 + (density - 1) * np.exp(-0.32 * dimension)
    wanted = decayed[(slice(None, None, 5),) * dimension] / (2 * np.pi) ** dimension
    assert result.density() == pytest.approx(wanted, rel=1e-7)
    Path("again.yaml").write_text(cli("info", result.path, "--config").out)
    assert (
        cli("solve-pde", "again.yaml", "-o", result.path, "--json").json["action"] == "up to date"
    )
    assert np.array_equal(held("solve-pde", "again.yaml")["density"], result["density"])
    for text in (cli("info", result.path).out, cli("check", "again.yaml").out):
        assert "an array of 200" in text and len(text) < 5000
    config["initial"]["density"] = density + 1e-12
    with pytest.warns(RuntimeWarning, match="is kept as"):
        na.run_experiment("solve-pde", config)


def test_positions_are_those_of_the_particles():
    positions = np.random.default_rng(0).uniform(-1, 1, 30)
    solver = {"sde": {"particles": 30, "seed": 1, "trajectories": "all"}}
    result = held(
        "simulate-sde", settings(initial={"type": "array", "positions": positions}, solver=solver)
    )
    assert np.array_equal(result["trajectories"][0, 0, :, 0], positions)


def test_a_result_is_the_start_even_once_it_is_gone():
    first, whole = (held("solve-pde", chase(time={"end": end})) for end in (1, 2))
    second = held("solve-pde", chase(species=["b", "a"], initial=first))
    assert second.density(species="b") == pytest.approx(whole.density(species="b"), abs=1e-6)
    Path("again.yaml").write_text(second.attrs["config"])
    assert np.array_equal(held("solve-pde", "again.yaml")["density"], second["density"])
    earlier = na.config_from_dict(chase(species=["a", "b"])).with_values(
        {"initial": whole.as_start(time=1)}
    )
    assert held("solve-pde", earlier).density() == pytest.approx(whole.density(), abs=1e-6)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({}, "either a density or positions"),
        ({"density": [1, 2, np.nan, 1]}, "NaN"),
        ({"density": np.array([1, 2, np.inf, 1])}, "infinite"),
        ({"density": np.ma.masked_less([1, 2, 0, 1], 1)}, "initial.density"),
        ({"density": [[1, 2], [3]]}, "rows of equal length"),
        ({"density": np.ones(8) * 1j}, "real numbers"),
        ({"density": np.ones((8, 8))}, r"shape \(8, 8\), but needs 1 axes"),
        ({"density": [1, -1, 1, 1]}, "must not be negative"),
        ({"density": "float64/4/00"}, "nor a whole array"),
        ({"density": np.ones(8), "bandwidth": 1}, "for positions"),
        ({"positions": np.zeros((5, 2))}, r"needs \(particles, 1\)"),
        ({"positions": [0, 7]}, "row 1 outside the box"),
    ],
)
def test_bad_arrays(start, message):
    with pytest.raises(na.InputError, match=message):
        held("solve-pde", settings(boundary="no-flux", initial={"type": "array"} | start))


def test_xarray_and_the_reprs():
    result = na.run_experiment("solve-pde", chase(), output="<b>.h5")
    with xarray.open_dataset(result.path, engine="h5netcdf") as stored:
        own = result.to_xarray()
        assert own.equals(stored[list(own.variables)]) and "density" in own
        assert (stored.time.attrs["axis"], stored.time.attrs["standard_name"]) == ("T", "time")
    assert own.density.sel(species="b", time=1).values == pytest.approx(result.density(species="b"))
    assert own.attrs["error_estimate"] == result.summary["error_estimate"]
    assert "pde result, complete" in repr(result) and "error_estimate" in repr(result)
    assert "&lt;b&gt;.h5" in result._repr_html_() and "time: 5, species: 2" in result._repr_html_()


def test_plot_gives_a_figure_or_draws_into_the_user_s_own():
    results = [held(command, ring(interaction=cosine(1))) for command in ("solve-pde", "minimize")]
    assert isinstance(na.plot(*results), Figure)
    assert na.plot(*results, kind="energy")._repr_png_().startswith(b"\x89PNG")
    own = Figure()
    left, right = own.subplots(1, 2)
    assert na.plot(*results, ax=left, labels=["run", "lowest"], times=1) is own
    assert [line.get_label() for line in left.lines] == ["run, $t = 1$", "lowest"]
    na.plot(results[0], kind="spacetime", ax=right, title="mine")
    assert right.get_title() == "mine" and not list(Path().iterdir())
    with pytest.raises(na.InputError, match="Did you mean labels"):
        na.plot(results[0], lables="a")


@pytest.mark.slow
def test_an_overview_of_results_in_memory_is_saved_and_shown():
    config = ring(interaction=cosine(1))
    result, stored = held("solve-pde", config), na.run_experiment("solve-pde", config)
    assert na.plot(result, stored, output="both.png").exists()
    assert na.plot(result, held("minimize", config))._repr_png_().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_sweep_runs_from_a_script_without_a_guard():
    script = f"""
import noisyagg_cli as na, numpy as np
config = {ring(interaction=cosine(1))!r}
over = {{"noise.sigma": np.array([0.8, 1.1])}}
table = na.run_sweep(config, over, command="minimize", output=False)
print(*table["order_parameter"])
"""
    Path("mine.py").write_text(script)
    printed = subprocess.check_output([sys.executable, "-W", "error", "mine.py"], text=True)
    assert list(map(float, printed.split())) == pytest.approx([0.74489297, 0], abs=1e-8)
    assert [path.name for path in Path().iterdir()] == ["mine.py"]


def test_a_sweep_that_is_held_in_memory_converts_to_xarray(monkeypatch):
    sweep_in_process(monkeypatch)
    config, over = ring(interaction=cosine(1)), {"noise.sigma": np.array([0.8, 1.1])}
    table = na.run_sweep(config, over, command="minimize", output=False).to_xarray()
    assert table.order_parameter.values == pytest.approx([0.74489297, 0], abs=1e-8)


@pytest.mark.parametrize("in_process", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_sweep_reports_its_failed_points_and_reuses_the_others(monkeypatch, in_process):
    if in_process:
        sweep_in_process(monkeypatch)
    config = settings(
        {"type": "laplace", "strength": -1}, bounds=(-6, 6), points=256, boundary="free"
    )
    config["sweep"] = {"command": "minimize", "over": {"noise.sigma": [0.3, 2]}}
    tables = []
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="Failed at noise.sigma=2"):
            tables.append(na.run_sweep(config, jobs=1).to_xarray())
    assert tables[0].state.values.tolist() == ["complete", "failed"]
    assert tables[0].wall_time[0] == tables[1].wall_time[0]


def test_every_public_name_has_its_help():
    public = [getattr(na, name) for name in na.__all__ if name != "__version__"]
    assert all(inspect.getdoc(each) for each in public)


@pytest.mark.slow
def test_a_notebook_shows_progress_results_and_figures():
    import nbformat
    from nbclient import NotebookClient

    config = settings(time={"end": 100}, solver={"sde": {"particles": 4000, "seed": 1}})
    cells = [
        f"import noisyagg_cli as na\nrun = na.run_experiment('simulate-sde', {config!r}, "
        "output=False)",
        "run",
        "na.plot(run)",
    ]
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    client, seen = NotebookClient(book, timeout=120), []
    process = client.process_message
    client.process_message = lambda message, *more: (
        seen.append(str(message["content"])),
        process(message, *more),
    )[1]
    client.execute()
    assert any("<progress value=" in text for text in seen)
    assert "<table>" in book.cells[1].outputs[0].data["text/html"]
    assert "image/png" in book.cells[2].outputs[0].data
