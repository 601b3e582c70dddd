"""Plotting leaves the user's process as it was, and its figures and films work elsewhere."""

import os
import subprocess
import sys
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import pytest
from helpers import settings
from matplotlib.backend_bases import FigureManagerBase
from matplotlib.backends.backend_agg import FigureCanvasAgg

from noisyagg_cli import InputError, plot
from noisyagg_cli.plotting import figures


@pytest.fixture
def run(solve):
    return solve(
        "solve-pde", settings(None, points=32, accuracy="off", time={"end": 0.1, "save_at": []})
    )


def global_state():
    """Reading the backend in the usual way would choose one."""
    return dict(dict.items(matplotlib.rcParams)), list(warnings.filters), warnings.showwarning


def while_drawing(monkeypatch, action):
    draw = figures.draw
    monkeypatch.setattr(figures, "draw", lambda *given: (action(), draw(*given))[1])


def test_threads_that_draw_at_once_leave_the_settings_as_they_were(run, monkeypatch):
    """If they can overlap, the first to begin is made to end first, which undoes a nesting."""
    plot(run, kind="energy")
    before, begun, second_begun = global_state(), threading.Event(), threading.Event()

    def overlap():
        if begun.is_set():
            second_begun.set()
            first.result()
        else:
            begun.set()
            second_begun.wait(0.3)

    while_drawing(monkeypatch, overlap)
    with matplotlib.rc_context(), ThreadPoolExecutor(2) as pool:
        first = pool.submit(plot, run, kind="energy")
        begun.wait()
        second = pool.submit(plot, run, kind="energy")
        fonts = {each.result().axes[0].xaxis.label.get_family()[0] for each in (first, second)}
        assert global_state() == before and fonts == {"STIXGeneral"}


def test_what_another_thread_does_during_a_plot_is_kept(run, monkeypatch):
    def user():
        warnings.warn("mine", stacklevel=1)
        warnings.filterwarnings("error", "later")
        matplotlib.rcParams.update({"axes.grid": True, "font.size": 21})

    with matplotlib.rc_context(), ThreadPoolExecutor(1) as pool:
        while_drawing(monkeypatch, lambda: pool.submit(user).result())
        with warnings.catch_warnings(record=True, action="always") as said:
            plot(run, kind="energy")
            assert [str(each.message) for each in said] == ["mine"]
            with pytest.raises(UserWarning):
                warnings.warn("later", stacklevel=1)
        assert matplotlib.rcParams["axes.grid"] and matplotlib.rcParams["font.size"] == 21


def test_an_error_leaves_the_settings_as_they_were_and_other_threads_free_to_draw(run):
    plot(run, kind="energy")
    before = global_state()
    with pytest.raises(InputError, match="typeset"):
        plot(run, kind="energy", title=r"$\nope$", output="a.png")
    assert global_state() == before
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(plot, run, kind="energy").result().axes


@pytest.fixture
def pyplot():
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")
    pyplot.switch_backend("agg")


@pytest.mark.parametrize("display", ["", pytest.param(":77", marks=pytest.mark.slow)])
def test_without_a_window_show_does_what_it_does_for_any_figure(run, pyplot, monkeypatch, display):
    pyplot.switch_backend("agg")
    monkeypatch.setenv("DISPLAY", display)
    theirs, ours = pyplot.figure(), plot(run, kind="energy")
    with warnings.catch_warnings(record=True, action="always") as said:
        theirs.show()
        usual = [str(each.message) for each in said]
        ours.show()
    assert [str(each.message) for each in said] == 2 * usual
    assert pyplot.get_fignums() == [theirs.number] and pyplot.gcf() is theirs
    ours.savefig("still-works.png")


def test_in_a_script_show_opens_a_window_and_waits(run, pyplot, monkeypatch):
    events = []

    class Window(FigureManagerBase):
        def show(self):
            events.append(self.canvas.figure)

        @classmethod
        def start_main_loop(cls):
            events.append("waits")
            pyplot.close("all")

    canvas = type("Canvas", (FigureCanvasAgg,), {"manager_class": Window})
    monkeypatch.setitem(sys.modules, "windows", types.SimpleNamespace(FigureCanvas=canvas))
    pyplot.switch_backend("module://windows")
    figure = plot(run, kind="energy")
    figure.show()
    figure.show()
    assert events == [figure, "waits"] * 2


@pytest.mark.slow
def test_in_a_notebook_show_gives_one_picture(run, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND", raising=False)
    shown = f"figure = plot({str(run.path)!r}, kind='energy'); figure.show()"
    sources = ["from noisyagg_cli import plot", shown, "figure.show()", "1;"]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    NotebookClient(notebook, timeout=120).execute()
    pictures = [["image/png" in o.get("data", {}) for o in c.outputs] for c in notebook.cells]
    assert pictures == [[], [True], [True], []]


def mock_ffmpeg(monkeypatch, encoder):
    """It offers one encoder, and writes its arguments in place of a film."""
    script = Path("bin/ffmpeg").absolute()
    script.parent.mkdir()
    script.write_text(
        '#!/bin/sh\ncat >/dev/null\nfor last; do :; done\ncase "$last" in\n'
        f'  -encoders) echo " V....D {encoder} a codec";;\n'
        '  *) echo "$@" >"${last#file:}";;\nesac\n'
    )
    script.chmod(0o755)
    monkeypatch.setenv("PATH", str(script.parent), os.pathsep)


@pytest.mark.parametrize(
    "encoder", ["libx264", pytest.param("libopenh264", marks=pytest.mark.slow)]
)
def test_an_mp4_names_an_encoder_of_h264_that_ffmpeg_has(run, monkeypatch, encoder):
    mock_ffmpeg(monkeypatch, encoder)
    assert f"-c:v {encoder} " in plot(run, output="run.mp4").read_text()


def test_an_ffmpeg_without_h264_is_refused(run, monkeypatch):
    mock_ffmpeg(monkeypatch, "mpeg4")
    with pytest.raises(InputError, match=r"H\.264.*libx264.*\.gif"):
        plot(run, output="run.mp4")
    assert not list(Path().glob("*mp4*"))


@pytest.mark.browser
def test_an_mp4_is_what_ordinary_players_take(run):
    probe = ["ffprobe", "-v", "error", "-of", "csv=p=0", "-show_entries"]
    probe += ["stream=codec_name,width,height,pix_fmt", plot(run, output="run.mp4")]
    assert subprocess.check_output(probe, text=True).strip() == "h264,920,720,yuv420p"
