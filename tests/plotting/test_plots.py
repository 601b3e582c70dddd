from pathlib import Path

import numpy as np
import pytest
from helpers import CONFIGS, write_config
from PIL import Image

from noisyagg_cli import open_result
from noisyagg_cli.plotting.catalogue import CHOICES, PANELS, compose
from noisyagg_cli.plotting.figures import draw
from noisyagg_cli.plotting.spec import KINDS, load_spec

EVERYTHING = {
    "pde": {},
    "sde": {"particles": 500, "seed": 1, "bins": 12},
    "minimize": {},
    "stability": {},
}


def test_every_kind_is_drawable_and_in_the_help(cli):
    assert tuple(PANELS) == KINDS
    words = "".join(cli("plot", "--help").out.split())
    assert all(kind in words for kind in CHOICES)


@pytest.mark.parametrize(("dimension", "points"), [(1, 64), (2, 32), (3, 16)])
def test_overviews_and_animations(cli, dimension, points):
    kernel = {"type": "hk", "c": 0.8}
    cli(
        "run",
        write_config(
            interaction=kernel, sigma=0.25, dimension=dimension, points=points, solver=EVERYTHING
        ),
    )
    with Image.open("results/small/overview.png") as picture:
        assert picture.width > 1500
        assert np.asarray(picture.convert("L")).std() > 20
    cli("plot", "results/small", "-o", "run.gif")
    with Image.open("run.gif") as animation:
        assert animation.n_frames == 5
    cli("plot", "results/small", "--kind", "profiles", "--log", "-o", "a.pdf", "-o", "a.svg")
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")
    assert "<svg" in Path("a.svg").read_text()
    cli("plot", "results/small", "--kind", "slices", expect=0 if dimension == 3 else 2)


def test_profiles_show_the_stored_numbers(solve):
    results = [solve(command, "hk1d", {"time.end": 1}) for command in ("solve-pde", "minimize")]
    (ax,) = draw(compose(results, "profiles")).axes
    expected = [results[0].density(0), results[0].density(), results[1].density()]
    assert np.array_equal([line.get_ydata() for line in ax.lines], expected)


def test_unstable_branches_are_dashed(solve):
    ax = draw(compose([solve("bifurcation", "kuramoto")], None)).axes[0]
    drawn = [line for line in ax.lines if len(line.get_xdata()) > 1]
    spans = {
        (
            line.get_linestyle(),
            *np.round(np.sort(line.get_xdata())[[0, -1]], 6),
            line.get_ydata().max() > 0.1,
        )
        for line in drawn
    }
    assert spans == {("-", 1, 1.3, False), ("--", 0.5, 1, False), ("-", 0.5, 1, True)}


def test_a_figure_from_yaml(cli):
    cli("solve-pde", write_config())
    panel = "  - {kind: %s, results: results/small/pde.h5, title: '%s'}\n"
    Path("mine.yaml").write_text(
        "panels:\n" + panel % ("spacetime", "$\\rho$") + panel % ("energy", "E")
    )
    assert cli("plot", "mine.yaml").out.split() == [
        f"results/figures/mine.{x}" for x in ("png", "pdf")
    ]
    for kind, title, message in (
        ("spacetim", "", "mine.yaml:2: panels.0.kind must be one of"),
        ("spectrum", "", "needs a stability result"),
        ("energy", "$\\nope$", "cannot be typeset"),
    ):
        Path("mine.yaml").write_text("panels:\n" + panel % (kind, title))
        assert message in cli("plot", "mine.yaml", expect=2).err
    assert "nearest is t = 0.25" in cli("plot", "results/small", "--time", 0.3, expect=2).err
    assert open_result("results/small/pde.h5").status == "complete"


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("figures/*.yaml")), ids=lambda path: path.stem)
def test_the_paper_s_figures_draw_on_bundled_configs(path):
    sources = {
        Path(result).parent.name for panel in load_spec(path).panels for result in panel.results
    }
    assert sources <= {config.stem for config in CONFIGS.glob("*.yaml")}
