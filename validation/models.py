"""Seeded random models: all boundaries, kernels and starts, species, low and high noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from noisyagg_cli import config_from_dict

Settings = dict[str, Any]


@dataclass(frozen=True)
class Case:
    """`points` are those of the run on a given grid, and `accuracy` that of the run with `auto`.

    The equation keeps the density of all species together below the `capacity`, if it has one.
    A `precision` replaces the truth's usual tail and tolerance, where those would cost too much.
    """

    seed: int
    settings: Settings
    points: int
    accuracy: float
    capacity: float | None = None
    precision: float | None = None

    def on(self, points: int | str, **more: Any) -> Settings:
        return self.settings | {"grid": self.settings["grid"] | {"points": points}} | more


class Dice:
    """Random numbers of three digits, so that a printed config is short and exact."""

    def __init__(self, *seeds: int) -> None:
        self.rng = np.random.default_rng([2602, *seeds])

    def between(self, low: float, high: float) -> float:
        return float(f"{self.rng.uniform(low, high):.3g}")

    def scale(self, low: float, high: float) -> float:
        return float(f"{np.exp(self.rng.uniform(np.log(low), np.log(high))):.3g}")

    def chance(self, share: float) -> bool:
        return bool(self.rng.random() < share)

    def pick(self, *options: Any) -> Any:
        return options[self.rng.integers(len(options))]


def formula(text: str) -> Settings:
    return {"type": "expression", "formula": text}


def draw_kernel(dice: Dice, boundary: str, shortest: float) -> Settings:
    length, sign = dice.scale(shortest, 0.45), dice.pick(-1, -1, 1)
    strength = sign * float(f"{dice.scale(0.1, 1.5) * length**2:.3g}")
    options = [
        {"type": "hk", "c": length},
        {"type": "gaussian", "strength": strength, "length": length},
        {"type": "gaussian", "strength": 3 * strength, "length": length},
        {"type": "laplace", "strength": strength, "length": length},
        formula(f"{strength / 2}*max(0, 1 - r/{2 * length:.3g})^2"),
        formula(f"{strength}*exp(-(r/{length})^4)"),
    ]
    if boundary == "periodic":
        waves = [dice.between(-0.01, 0.05), dice.between(-0.01, 0.02)]
        return dice.pick(*options, {"type": "cosine", "coefficients": waves})
    morse = {"type": "morse", "G": dice.between(0.9, 1.04), "L": dice.between(1.1, 1.6)}
    return dice.pick(*options, morse, {"type": "quadratic", "strength": dice.scale(0.1, 1)})


def _start(dice: Dice, boundary: str, narrowest: float) -> Settings:
    def bump() -> Settings:
        return {"center": dice.between(-0.4, 0.4), "std": dice.scale(narrowest, 0.25)}

    options = [
        {"type": "gaussian", **bump()},
        {"type": "gaussian", **bump()},
        {
            "type": "mixture",
            "components": [bump() | {"weight": w} for w in (1, dice.scale(0.3, 3))],
        },
        {"type": "uniform", "bounds": [dice.between(-0.7, -0.1), dice.between(0.1, 0.7)]},
    ]
    if boundary != "free":
        waves = {"type": "uniform", "perturbation": dice.scale(0.01, 0.5), "seed": dice.pick(1, 2)}
        options += [waves, formula(f"1 + {dice.between(0.1, 0.9)}*sin(pi*x + 1)")]
    return dice.pick(*options)


def _external(dice: Dice, boundary: str, sigma: float, plane: bool) -> Settings | None:
    if boundary == "free":
        return {"type": "quadratic", "gamma": float(f"{dice.scale(2, 5) * sigma**2 + 0.05:.3g}")}
    height = dice.scale(0.003, 0.03)
    smooth, kinked = f"{height}*cos(pi*x + 0.7)", f"{height}*abs(x)"
    kinked = smooth if plane else kinked
    moving = f"{height}*cos(pi*x - t)"
    return dice.pick(None, None, None, None, *map(formula, (smooth, smooth, moving, kinked)))


def add_extras(dice: Dice, settings: Settings, share: float = 0.08) -> None:
    """A mean field, a shape of the noise and a pressure, each for that share of the models.

    Half as many lose their noise.
    """
    rest = ["0"] * (settings["dimension"] - 1)
    if dice.chance(share):
        length = dice.scale(0.1, 0.4)
        settings["mean_fields"] = {"crowd": {"type": "gaussian", "strength": 1, "length": length}}
        settings["drift"] = [f"{dice.scale(0.3, 1) * length**2:.3g}*crowd_x/(0.1 + crowd)", *rest]
    if dice.chance(share):
        settings["noise"]["shape"] = f"1 + {dice.between(0.1, 0.6)}*cos(pi*x)"
        settings["noise"]["calculus"] = dice.pick("ito", "stratonovich")
    if dice.chance(share):
        pressure = dice.scale(0.001, 0.02)
        if not (rest and "bounds" in settings["initial"]):
            settings["potential"]["internal"] = {"formula": f"{pressure}*rho^2"}
            settings["noise"]["sigma"] = max(settings["noise"]["sigma"], 0.06)
    if settings["dimension"] == 1 and "shape" not in settings["noise"] and dice.chance(share / 2):
        settings["noise"]["sigma"] = 0


def widen_clusters(settings: Settings, width: float) -> None:
    """Raise the noise until no cluster is narrower than that, so that the truth is affordable."""
    model, noise = config_from_dict(settings).model, settings["noise"]
    for s in model.moving:
        rise = sum(
            model.species[q].mass * np.diff(kernel.ray(0, 1).value(np.array([1e-9, width]))).item()
            for q in model.moving
            for kernel in model.kernels(s, q)
        )
        if 0 < noise["sigma"] ** 2 < 2 * rise:
            noise["sigma"] = float(f"{(2 * rise) ** 0.5:.3g}")


def draw(seed: int) -> Case:
    """Every tenth is in 2D, with wider features, so that its reference stays affordable."""
    dice, plane = Dice(seed), seed % 10 == 9
    boundary = ("periodic", "no-flux", "free")[seed % 3]
    sigma, shortest = dice.scale(0.12 if plane else 0.03, 0.5), 0.25 if plane else 0.07
    kernels = [draw_kernel(dice, boundary, shortest) for _ in range(dice.pick(1, 1, 2))]
    end = dice.scale(0.5, 3 if plane else 12)
    settings: Settings = {
        "dimension": 1 + plane,
        "potential": {"interaction": kernels, "external": _external(dice, boundary, sigma, plane)},
        "noise": {"sigma": sigma},
        "grid": {"bounds": [-2.5, 2.5] if boundary == "free" else [-1, 1], "boundary": boundary},
        "initial": _start(dice, boundary, shortest / 1.5),
        "time": {"end": end, "save_every": end / dice.pick(1, 4, 10, 50)},
    }
    if dice.chance(0.2):
        other = {"mass": dice.scale(0.3, 2), "initial": _start(dice, boundary, shortest / 1.5)}
        settings["species"] = {"a": {}, "b": other}
        kernels.append(draw_kernel(dice, boundary, shortest) | {"target": "a", "source": "b"})
    add_extras(dice, settings)
    widen_clusters(settings, 0.04 if plane else 0.004 * settings["grid"]["bounds"][1])
    starts = [
        settings["initial"],
        *(s.get("initial", {}) for s in settings.get("species", {}).values()),
    ]
    if any("bounds" in start for start in starts):  # a jump must have widened by the first frame
        time, widened = settings["time"], (0.1 if plane else 0.03) ** 2 / sigma**2
        time["save_every"] = min(max(time["save_every"], float(f"{widened:.2g}")), end)
    points = dice.pick(48, 64) if plane else dice.pick(64, 128, 128, 256, 256)
    loose = plane or not settings["noise"]["sigma"]
    accuracy = dice.pick(1e-3, 1e-4) if loose else dice.pick(1e-3, 1e-4, 1e-4, 1e-5, 1e-6)
    return Case(seed, settings, points, 1e-3 if not settings["noise"]["sigma"] else accuracy)
