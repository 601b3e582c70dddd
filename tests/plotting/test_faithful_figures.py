"""A figure shows each result as itself, and each value in its place."""

import itertools
import pickle

import numpy as np
from helpers import settings

from noisyagg_cli import plot
from noisyagg_cli.storage import held


def test_results_from_workers_are_each_drawn_as_themselves(solve, monkeypatch):
    def from_a_new_worker(sigma):
        with monkeypatch.context() as worker:
            worker.setattr(held, "_NUMBERS", itertools.count(1))
            return pickle.dumps(solve("solve-pde", settings(sigma=sigma), output=False))

    runs = [pickle.loads(from_a_new_worker(sigma)) for sigma in (0.1, 0.3, 0.5)]
    (ax,) = plot(*runs, kind="profiles", history=False, labels=["a", "b", "c"]).axes
    assert np.array_equal([line.get_ydata() for line in ax.lines], [run.density() for run in runs])
    assert [line.get_label()[0] for line in ax.lines] == ["a", "b", "c"]
    (ax,) = plot(*runs, kind="energy").axes
    assert len({line.get_label() for line in ax.lines}) == 3


def test_files_whose_paths_end_alike_have_different_names_in_a_legend(solve):
    runs = [solve("solve-pde", settings(), output=f"{top}/run/pde.h5") for top in "ab"]
    (ax,) = plot(*runs, kind="energy").axes
    assert [line.get_label() for line in ax.lines] == ["a/run/pde", "b/run/pde"]
