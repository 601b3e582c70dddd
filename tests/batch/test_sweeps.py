import csv
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import finish, formula, settings, start, write_config
from in_process import sweep_in_process
from pytest import approx

from noisyagg_cli import open_result, plot
from noisyagg_cli.batch.pool import Pool
from noisyagg_cli.threads import available_cores

TABLE = "results/small/sweep.h5"
SIGMAS = {"noise.sigma": [0.1, 0.15, 0.2]}
DIRECT = {"sde": {"particles": 20, "bins": 16, "forces": "direct"}}
BRIEF = {"end": 0.01, "save_at": []}


def sweep_config(over, command="solve-pde", zip=(), **more):
    return write_config(sweep={"command": command, "over": over, "zip": list(zip)}, **more)


@pytest.fixture
def _in_process(monkeypatch):
    sweep_in_process(monkeypatch)


in_process = pytest.mark.usefixtures("_in_process")


@in_process
def test_a_swept_mass_is_a_coordinate(cli):
    cli("sweep", sweep_config({"mass": [1, 2]}, time=BRIEF))
    table = open_result(TABLE)
    assert table["mass"].tolist() == [1, 2]
    assert table["peak"][1] / table["peak"][0] == approx(2, rel=0.01)


@in_process
def test_products_zips_and_ranges(cli, solve):
    over = {
        "noise.sigma": {"from": 0.1, "to": 0.4, "count": 3, "scale": "log"},
        "potential.interaction.c": {"from": 0.1, "to": 0.3, "count": 2},
        "grid.points": [64, 96],
    }
    cli("sweep", sweep_config(over, zip=[["potential.interaction.c", "grid.points"]], time=BRIEF))
    table = open_result(TABLE)
    assert table.axes("energy") == ("noise.sigma", "potential.interaction.c")
    assert table["noise.sigma"].tolist() == [0.1, 0.2, 0.4]
    alone = solve("solve-pde", settings({"type": "hk", "c": 0.3}, 0.2, points=96, time=BRIEF))
    assert table["energy"][1, 1] == alone.summary["energy"]
    rows = list(csv.DictReader(Path(TABLE).with_suffix(".csv").read_text().splitlines()))
    assert [rows[3][key] for key in over] == ["0.2", "0.3", "96"]
    assert float(rows[3]["peak"]) == alone.summary["peak"]
    for kind in ("phase-diagram", "curves"):
        assert plot(table, kind=kind).axes[0].has_data()


@in_process
def test_only_what_is_missing_runs(cli):
    config = sweep_config({"solver.sde.seed": [1, 2]}, "simulate-sde", time=BRIEF, solver=DIRECT)
    assert cli("sweep", config, "--dry-run", "--json").json["would_run"] == [
        "solver.sde.seed=1",
        "solver.sde.seed=2",
    ]
    assert not Path("results").exists()
    assert cli("sweep", config, "--json").json["started"] == 2
    before = open_result(TABLE)["peak"]
    assert cli("sweep", config, "--json").json["started"] == 0
    config = sweep_config({"solver.sde.seed": [3, 2, 1]}, "simulate-sde", time=BRIEF, solver=DIRECT)
    assert "2 complete, 1 missing" in cli("sweep", config, "--status").out
    assert cli("sweep", config, "--json").json["started"] == 1
    assert open_result(TABLE)["peak"][:0:-1].tolist() == before.tolist()


@pytest.mark.parametrize(
    ("over", "more", "message"),
    [
        ({"noise.sigma": [0.1, -1]}, {}, "must not be negative, but is -1. [at noise.sigma=-1]"),
        ({"noise.sigm": [0.1]}, {}, "Did you mean noise.sigma?"),
        ({"solver.sde.seed": [1, 2]}, {}, "solve-pde does not use"),
        ({"noise.sigma": [0.1, 0.1]}, {}, "twice"),
        (SIGMAS | {"grid.points": [8]}, {"zip": ["noise.sigma", "grid.points"]}, "lengths differ"),
        (
            {key: {"from": 1, "to": 2, "count": 1000} for key in ("noise.sigma", "time.end")},
            {},
            "limit",
        ),
    ],
)
def test_every_point_is_validated_first(cli, over, more, message):
    assert message in cli("sweep", sweep_config(over, **more), expect=2).err
    assert not Path("results").exists()


@in_process
def test_a_failure_stops_no_other_point(cli):
    config = sweep_config({"grid.boundary": ["periodic", "free", "no-flux"]}, "stability")
    finished = cli("sweep", config, "--json", expect=1)
    assert "Failed at grid.boundary=free: No localized minimizer" in finished.err
    assert (finished.json["complete"], finished.json["failed"]) == (2, 1)
    table = open_result(TABLE)
    assert table["state"].tolist() == ["complete", "failed", "complete"]
    assert np.isnan(table["leading_eigenvalue"]).tolist() == [False, True, False]


@pytest.mark.slow
def test_shards_and_collect(cli):
    config = sweep_config(SIGMAS)
    assert cli("sweep", config, "--shard", "1/2", "--json").json["started"] == 2
    cli("sweep", config, "--collect", expect=75)
    assert open_result(TABLE)["state"].tolist() == ["complete", "missing", "complete"]
    cli("sweep", config, "--shard", "2/2")
    cli("sweep", config, "--collect")
    assert open_result(TABLE)["mass"] == approx([1, 1, 1])
    cli("sweep", config, "--shard", "0/2", expect=2)


@in_process
def test_the_csv_holds_no_live_formula(cli):
    over = {"potential.external.formula": ["-cos(pi*x)/100", "+cos(pi*x)/100"]}
    cli("sweep", sweep_config(over, external=formula("0"), time=BRIEF))
    rows = list(csv.reader(Path("results/small/sweep.csv").read_text().splitlines()))
    assert [row[0] for row in rows[1:]] == ["'-cos(pi*x)/100", "'+cos(pi*x)/100"]


def test_cores_are_never_oversubscribed(cli, monkeypatch):
    calls = []
    monkeypatch.setattr(Pool, "run", lambda pool, _: calls.append(pool._size * pool._threads) or ())
    config = sweep_config(SIGMAS)
    for options in ((), ("--jobs", 64), ("--jobs", 1), ("--jobs", 2, "--threads", 64)):
        cli("sweep", config, *options, expect=75)
    assert max(calls) <= available_cores()
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    cli("sweep", config, "--jobs", 64, expect=75)
    assert calls[-1] == 1


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_a_stopped_sweep_goes_on(cli, number):
    solver = {"pde": {"method": "semi-implicit", "dt": 4e-5}}
    config = sweep_config({"noise.sigma": [0.1, 0.2]}, solver=solver)
    process = start("sweep", config, "--checkpoint-every", 0.02)
    while not list(Path().glob("results/small/sweep/*/pde.h5")) and process.poll() is None:
        time.sleep(0.005)
    process.send_signal(number)
    assert finish(process)[0] == (75 if number == signal.SIGTERM else -number)
    assert cli("sweep", config, "--status", "--json").json["interrupted"] > 0
    cli("sweep", config)
    assert open_result(TABLE)["steps"].tolist() == [25_000, 25_000]


@pytest.mark.slow
def test_no_writable_home_or_cache_is_needed():
    """Paths below a file cannot be made, even by root."""
    Path("file").touch()
    nowhere = str(Path("file/home").absolute())
    places = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "NUMBA_CACHE_DIR"), nowhere
    )
    environment = (
        os.environ
        | places
        | {
            "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator,UserWideCacheLocator",
            "LC_ALL": "C",
        }
    )
    code, errors = finish(start("run", write_config(), env=environment))
    assert code == 0, errors
    assert len(errors.splitlines()) < 6
    assert Path("results/small/overview.png").exists()


@in_process
def test_no_table_is_lost(cli):
    config = sweep_config({"noise.sigma": [0.1]}, time=BRIEF)
    sheet = Path("results/small/sweep.csv")
    sheet.parent.mkdir(parents=True)
    sheet.write_text("mine")
    for _ in range(2):
        cli("sweep", config)
    assert [path.read_text() for path in sheet.parent.glob("sweep.*.*")] == ["mine"]
    Path("results/small/sweep").rename("elsewhere")
    cli("sweep", config, "--collect", expect=75)
    assert open_result("results/small/sweep.1.h5").status == "complete"


def test_settings_without_effect_are_refused(cli):
    config = sweep_config({"solver.pde.dt": [0.1, 0.01]})
    assert "does not use" in cli("sweep", config, expect=2).err
    assert "is swept" in cli("sweep", sweep_config(SIGMAS), "--set", "noise.sigma=1", expect=2).err


def test_ranges_of_counts_are_whole(cli):
    config = sweep_config({"grid.points": {"from": 10, "to": 100, "count": 3, "scale": "log"}})
    planned = cli("sweep", config, "--dry-run", "--json").json["would_run"]
    assert planned == [f"grid.points={n}" for n in (10, 32, 100)]
