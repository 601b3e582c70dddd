"""A Config can be copied, and sent to other processes."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import CONFIGS, settings

from noisyagg_cli import config_from_dict, load_config, open_result, run_experiment


@pytest.mark.parametrize("name", ["hk1d", "cell-sorting", "formula", "hk-phase-diagram"])
def test_a_used_config_survives_pickling_and_copying(name):
    config = load_config(CONFIGS / f"{name}.yaml")
    names, shape = config.model.names, config.grid.shape
    for twin in (pickle.loads(pickle.dumps(config)), copy.deepcopy(config)):
        assert twin == config and twin.plain() == config.plain()
        assert (twin.model.names, twin.grid.shape) == (names, shape)


WORKER = """
import pickle, sys
from noisyagg_cli import run_experiment
config = pickle.load(sys.stdin.buffer)
assert config.plain()["potential"]["interaction"]["c"] == 0.2
run_experiment("solve-pde", config.with_values({"noise.sigma": 0.2}), output="there.h5")
"""


@pytest.mark.slow
def test_a_config_runs_in_a_new_process_in_another_folder():
    Path("x.csv").write_text("x\n0.1\n0.3\n")
    Path("elsewhere").mkdir()
    parts = [{"type": "samples", "path": "x.csv", "bandwidth": 0.2, "weight": 1}, {"weight": 2}]
    start = {"type": "mixture", "components": parts}
    config = config_from_dict(
        settings(initial=start, accuracy="off", time={"end": 0.01, "save_every": 1})
    )
    here = run_experiment("solve-pde", config.with_values({"noise.sigma": 0.2}), output=False)
    command = [sys.executable, "-c", WORKER]
    subprocess.run(command, input=pickle.dumps(config), cwd="elsewhere", check=True)
    assert np.array_equal(open_result("elsewhere/there.h5").density(), here.density())
