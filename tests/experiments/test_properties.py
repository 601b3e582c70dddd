"""Seeded random configs: valid ones run or are refused, and broken ones fail cleanly."""

import random
from pathlib import Path

import numpy as np
import pytest
from helpers import CONFIGS, formula, settings, write_config

from noisyagg_cli import open_result
from noisyagg_cli.config.yaml_reader import dump_yaml

JUNK = [
    *"[]{}:,-#&*!|>'\"%@\t\n ~?0.e^()",
    "null",
    "1e400",
    "-1",
    "0",
    "[]",
    "{}",
    "<<",
    "é",
    "\0",
    "1e29",
]


def random_settings(rng):
    def size(low, high):
        return round(rng.uniform(low, high), 3)

    d = rng.choice([1, 1, 1, 2, 2, 3])
    kernels = [
        {"type": "hk", "c": size(0.1, 2)},
        {"type": "morse", "G": size(0.2, 2), "L": size(0.3, 3)},
        {"type": "laplace", "strength": size(-1, 1), "length": size(0.2, 2)},
        {"type": "gaussian", "strength": size(-1, 1), "length": size(0.2, 1)},
        {"type": "quadratic", "strength": size(-0.5, 2)},
        {"type": "cosine", "coefficients": [size(-1, 1)]},
        {"type": "log", "strength": size(-0.2, 0.2)},
        formula("a*min(r, 0.7)^3", a=size(-1, 1)),
    ]
    externals = [
        {"type": "quadratic", "gamma": size(0, 2)},
        {"type": "double-well"},
        formula("abs(x)"),
        formula("sin(x)*r"),
    ]
    starts = [
        {"type": "uniform", "perturbation": size(0, 1)},
        {"type": "uniform", "bounds": [-0.4, size(0, 1)]},
        {"center": size(-0.5, 0.5), "std": size(0.05, 1)},
        formula("max(0, 1 - r^2)"),
    ]
    noise = rng.choice(
        [{}, {}, {}, {"shape": "1 + x^2/4", "calculus": rng.choice(["ito", "stratonovich"])}]
    )
    return settings(
        rng.sample(kernels, rng.choice([0, 1, 1, 1, 2])),
        rng.choice([0, size(0.02, 0.3), size(0.3, 1), size(0.3, 1)]),
        [[size(-3, -0.8), size(0.8, 3)] for _ in range(d)],
        [rng.randint(4, {1: 70, 2: 18, 3: 8}[d]) for _ in range(d)],
        rng.choice(["periodic", "free", "no-flux"]),
        dimension=d,
        external=rng.sample(externals, rng.choice([0, 0, 1])),
        noise=noise,
        initial=rng.choice(starts),
        time={"end": size(0.05, 0.5), "save_every": 0.2},
        solver={
            "pde": {
                "method": rng.choice(["auto", "auto", "auto", "spectral", "finite-volume"]),
                "tolerance": 1e-4,
            },
            "sde": {
                "particles": rng.randint(1, 60),
                "seed": 7,
                "realizations": rng.randint(1, 3),
                "bins": rng.randint(4, 9),
                "method": rng.choice(["euler-maruyama", "srk"]),
                "estimator": rng.choice(["histogram", "spline", "kde"]),
            },
            "stability": {"eigenvalues": rng.randint(1, 12)},
        },
    )


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(40))
def test_valid_configs(cli, seed):
    config = random_settings(random.Random(seed))
    Path("c.yaml").write_text(dump_yaml(config))
    for command in ("solve-pde", "simulate-sde", "minimize", "stability"):
        finished = cli(command, "c.yaml", "--json", expect=None)
        if finished.code:
            assert finished.code in (1, 2)
            assert len(finished.err.rpartition("error: ")[2].split()) > 8
            continue
        result = open_result(finished.json["output"])
        assert np.isfinite(result["density"]).all()
        if command != "simulate-sde" or config["grid"]["boundary"] != "free":
            assert result.grid.integrate(result.density()) == pytest.approx(1, abs=1e-11)
        Path("again.yaml").write_text(result.attrs["config"], encoding="utf-8")
        again = open_result(cli(command, "again.yaml", "--json").json["output"])
        assert np.array_equal(again["density"], result["density"])


def mutate(text, rng):
    for _ in range(rng.randint(1, 3)):
        place = rng.randrange(len(text) + 1)
        text = text[:place] + rng.choice([*JUNK, "", ""]) + text[place + rng.choice([0, 1, 3, 8]) :]
    return text


def check_cleanly(cli, path):
    finished = cli("check", path, expect=None)
    assert finished.code == 0 or (finished.code == 2 and f"error: {path}" in finished.err), finished
    return finished.code


@pytest.mark.parametrize("name", ["hk1d", "formula", "hk-merging", "state-noise", "kuramoto"])
def test_mutated_configs(cli, name):
    rng, text = random.Random(name), (CONFIGS / f"{name}.yaml").read_text()
    codes = set()
    for _ in range(60):
        Path("c.yaml").write_text(mutate(text, rng), encoding="utf-8")
        codes.add(check_cleanly(cli, "c.yaml"))
    assert codes == {0, 2}


@pytest.mark.parametrize("place", ["interaction", "external", "initial"])
def test_mutated_formulas(cli, place):
    rng, text = random.Random(place), "0.5*min(r, 0.3)^2 + where(r < 1, exp(-r), 1/e)"
    codes = {
        check_cleanly(cli, write_config(**{place: formula(mutate(text, rng))})) for _ in range(80)
    }
    assert codes == {0, 2}
