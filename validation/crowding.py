"""Seeded random models with a mobility, or with a pressure and no noise.

Their formulas are the fixed texts below, with the numbers in `parameters`. So the independent
solver can know them without a parser, and a mobility can be rewritten as a drift and a pressure.
"""

import copy
from typing import NamedTuple

from noisyagg_cli import config_from_dict
from noisyagg_cli.running.start import gridded_model_of
from validation.models import Case, Dice, Settings, draw_kernel, widen_clusters

# The seeds from this one on are those of this family.
FIRST_SEED = 10_000

CONSTANT, IN_POSITION, IN_MEAN_FIELD = "2*A", "1 + A*cos(pi*x)", "1/(1 + 5*A*crowd)"
# The mobilities 1 − (ρ/K)^q with their q, and the pressures P ρⁿ with their n.
SATURATIONS = {"1 - rho/K": 1, "1 - (rho/K)^2": 2}
PRESSURES = {"P*rho^2": 2, "P*rho^3": 3}
CROSS_DIFFUSION = "P*(rho^2 + a^2 + b^2)"


class _Recipe(NamedTuple):
    """A model takes one of the `mobilities` and one of the `pressures`, where None is none."""

    mobilities: tuple[str | None, ...] = (None,)
    pressures: tuple[str | None, ...] = (None,)
    noisy: bool = False
    two_species: bool = False
    as_drift: bool = False


_SATURATING, _PRESSING = tuple(SATURATIONS), tuple(PRESSURES)
# Their number is prime, so that each meets every boundary. Two species that saturate together get
# noise or a pressure, since their counterflow is ill-posed without both.
_RECIPES = (
    _Recipe((CONSTANT,), _PRESSING),
    _Recipe((IN_POSITION,), noisy=True),
    _Recipe((IN_MEAN_FIELD, CONSTANT), (None, *_PRESSING), noisy=True),
    _Recipe(_SATURATING, _PRESSING),
    _Recipe(_SATURATING),
    _Recipe(_SATURATING, _PRESSING, two_species=True),
    _Recipe(_SATURATING, (None, *_PRESSING), noisy=True, two_species=True),
    _Recipe(_SATURATING, (None, *_PRESSING), as_drift=True),
    _Recipe(pressures=("P*rho^3",)),
    _Recipe(_SATURATING, noisy=True),
    _Recipe(pressures=("P*rho^2", CROSS_DIFFUSION), two_species=True),
    _Recipe((IN_POSITION, IN_MEAN_FIELD), (None, *_PRESSING)),
    _Recipe(pressures=("P*rho^2",)),
)


def _attraction(dice: Dice, boundary: str, shortest: float) -> Settings:
    """A kernel that packs the mass within a time of order 1."""
    length, rate = dice.scale(shortest, 0.45), dice.scale(0.7, 3)
    options = [
        {"type": "hk", "c": float(f"{2 * length:.3g}")},
        {"type": "gaussian", "strength": -float(f"{rate * length**2:.3g}"), "length": length},
        {"type": "laplace", "strength": -float(f"{rate * length**2:.3g}"), "length": length},
    ]
    spring = {"type": "quadratic", "strength": rate / 2}
    return dice.pick(*options, *[spring] * (boundary != "periodic"))


def _start(dice: Dice, dimension: int) -> Settings:
    def bump() -> Settings:
        return {
            "center": [dice.between(-0.4, 0.4) for _ in range(dimension)],
            "std": [dice.scale(0.1 * dimension, 0.28) for _ in range(dimension)],
        }

    bumps = [bump() | {"type": "gaussian", "weight": w} for w in (1, dice.scale(0.3, 3))]
    block = {"type": "uniform", "bounds": [[dice.between(-0.7, -0.2), dice.between(0.2, 0.7)]]}
    smooth = {"type": "gaussian", **bump()}, {"type": "mixture", "components": bumps}
    return dice.pick(*smooth, *[block] * (dimension == 1))


def _capacity(dice: Dice, settings: Settings) -> float:
    """A level that the start does not pass. Half of the single blocks are full."""
    if "species" not in settings and "bounds" in settings["initial"] and dice.chance(0.5):
        ((low, high),) = settings["initial"]["bounds"]
        return 1 / (high - low)
    gridded = gridded_model_of(config_from_dict(settings))
    start = gridded.with_shape((256,) * settings["dimension"]).initial_density()
    return float(f"{dice.scale(1.05, 2) * start.sum(axis=0).max():.3g}")


def _without_crowding(dice: Dice, recipe: _Recipe, boundary: str, dimension: int) -> Settings:
    # Less noise would leave fronts so thin that a series could not afford to be the truth.
    shortest, sigma = 0.15 * dimension, recipe.noisy * dice.scale(0.12, 0.35)
    kernels, wells = [_attraction(dice, boundary, shortest)], []
    if boundary == "free" or (boundary == "no-flux" and dice.chance(0.5)):
        gamma = float(f"{dice.scale(4, 8) * sigma**2 + dice.scale(0.05, 0.3):.3g}")
        wells.append({"type": "quadratic", "gamma": gamma})
    settings: Settings = {
        "dimension": dimension,
        "parameters": {},
        "potential": {"interaction": kernels, "external": wells},
        "noise": {"sigma": sigma},
        "grid": {"bounds": [-2, 2] if boundary == "free" else [-1, 1], "boundary": boundary},
        "initial": _start(dice, dimension),
    }
    if recipe.two_species:
        other = {"mass": dice.scale(0.3, 2), "initial": _start(dice, dimension)}
        settings["species"] = {"a": {}, "b": other}
        acting = {"target": "a", "source": dice.pick("a", "a", "b")}
        kernels.append(_attraction(dice, boundary, shortest) | acting)
    elif dice.chance(0.3):
        kernels.append(draw_kernel(dice, boundary, shortest))
    if boundary != "free" and dice.chance(0.3):  # a current, which a wall turns into a jam
        settings["parameters"]["B"] = dice.pick(-1, 1) * dice.scale(0.1, 0.5)
        settings["drift"] = ["B", "0"][:dimension]
    if boundary == "periodic":
        for kernel in kernels:
            kernel["images"] = "nearest"
    return settings


def draw(seed: int) -> Case:
    """The seed goes round the recipes and the boundaries. Every tenth model is in 2D."""
    dice, recipe, plane = Dice(seed), _RECIPES[seed % len(_RECIPES)], seed % 10 == 9
    boundary = ("periodic", "no-flux", "free")[seed % 3]
    settings = _without_crowding(dice, recipe, boundary, 1 + plane)
    mobility, pressure = dice.pick(*recipe.mobilities), dice.pick(*recipe.pressures)
    parameters, capacity = settings["parameters"], None
    if mobility in SATURATIONS:
        capacity = parameters["K"] = _capacity(dice, settings)
    elif mobility:
        parameters["A"] = dice.between(0.2, 0.9)
    if mobility == IN_MEAN_FIELD:
        crowd = {"type": "gaussian", "strength": 1, "length": dice.scale(0.1, 0.3)}
        settings["mean_fields"] = {"crowd": crowd}
    if pressure:
        parameters["P"] = dice.scale(0.001, 0.01) if "^3" in pressure else dice.scale(0.003, 0.03)
        settings["potential"]["internal"] = {"formula": pressure}
    if mobility:
        settings["mobility"] = mobility
    if not (pressure or capacity):
        widen_clusters(settings, 0.08 if plane else 0.02)
    end = dice.scale(0.5, 1.5) if plane else dice.scale(1, 6)
    settings["time"] = {"end": end, "save_every": end / dice.pick(2, 4, 10)}
    points = 48 if plane else dice.pick(64, 128, 128, 256)
    accuracies = (1e-3, 1e-3, 1e-4) if recipe.noisy else (1e-2, 1e-2, 3e-3)
    accuracy = 3e-2 if plane else dice.pick(*accuracies)
    settings = without_mobility(settings) if recipe.as_drift else settings
    # Only a series on given points in 1D comes near round-off, and between walls there is none.
    precision = 3e-5 if plane else 1e-6 if boundary == "no-flux" else None
    return Case(seed, settings, points, accuracy, capacity, precision)


def _pressure_times(mobility: str, pressure: str) -> str | None:
    """The internal energy whose second derivatives are those of `pressure` times the mobility."""
    if mobility == CONSTANT:
        return f"{mobility}*{pressure}"
    if mobility not in SATURATIONS or pressure not in PRESSURES:
        return None
    q, n = SATURATIONS[mobility], PRESSURES[pressure]
    return f"{pressure}*(1 - {n * (n - 1)}/{(n + q) * (n + q - 1)}*(rho/K)^{q})"


def without_mobility(settings: Settings) -> Settings | None:
    """The same model, with its mobility written into a drift and a pressure; None if it can't be.

    Each kernel Θ becomes the mean field V = Θ∗ρ, and adds −∇V to the drifts of its targets.
    """
    new, axes = copy.deepcopy(settings), "xy"[: settings["dimension"]]
    mobility, potential = new.pop("mobility"), new["potential"]
    if internal := potential.get("internal"):
        internal["formula"] = _pressure_times(mobility, internal["formula"])
        if not internal["formula"]:
            return None
    targets = {}
    for number, kernel in enumerate(potential["interaction"]):
        targets[f"V{number}"] = kernel.pop("target", None)
        new.setdefault("mean_fields", {})[f"V{number}"] = kernel
    currents = new.pop("drift", ["0"] * len(axes))
    for name, place in new.get("species", {None: new}).items():
        place["drift"] = []
        for x, current in zip(axes, currents, strict=True):
            slopes = [f"{field}_{x}" for field, felt in targets.items() if felt in (None, name)]
            slopes += [f"2*{well['gamma']}*{x}" for well in potential["external"]]
            place["drift"].append(f"({mobility})*({' - '.join([current, *slopes])})")
    potential |= {"interaction": [], "external": []}
    return new
