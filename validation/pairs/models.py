"""Seeded models for the pairs, with narrow features, short pulses in time and low noise.

All lie on [−1, 1]ᵈ, or on [−2.5, 2.5]ᵈ if the box is free. On a torus every formula is periodic, so
that the box may be cut anywhere.
"""

import copy
import math
from dataclasses import dataclass

from validation.models import Dice, Settings, add_extras, draw_kernel, formula, widen_clusters

REALIZATIONS, PARTICLES = 32, 128
# The observables are waves up to this one.
LARGEST_WAVENUMBER = 4 * math.pi
# A model has at most one, so that a failure points to its cause. Their number is prime, so that
# each meets every boundary.
HARDSHIPS = (
    None,
    "pulse",
    "narrow start",
    None,
    "long time",
    "narrow potential",
    "low noise",
    None,
    "pulse",
    "narrow drift",
    None,
    "narrow kernel",
    None,
)
_NARROW = ("narrow potential", "narrow drift", "narrow kernel")


@dataclass(frozen=True)
class Problem:
    """The configs of one seed.

    Attributes:
        evolution: For `solve-pde` and `simulate-sde`.
        equilibrium: The model without its terms in t, for `minimize` and `stability`. None if
            neither can solve it.
        diagram: For `bifurcation`, a model of its own that has a transition. None for most seeds,
            since a diagram costs as much as all the other runs.
        gradients: The partial derivatives of each formula that serves as an external potential.
    """

    seed: int
    evolution: Settings
    equilibrium: Settings | None
    diagram: Settings | None
    gradients: dict[str, list[str]]


def _bump(boundary: str, centre: float, width: float) -> tuple[str, str]:
    """A Gaussian of height 1 along x, made periodic on a torus, and its derivative."""
    gap = f"(x - {centre})"
    if boundary != "periodic":
        value = f"exp(-({gap}/{width})^2/2)"
        return value, f"(-{gap}/{width}^2*{value})"
    value = f"exp(-2*(sin(pi*{gap}/2)/(pi*{width}))^2)"
    return value, f"(-sin(pi*{gap})/(pi*{width}^2)*{value})"


def _gaussian(dice: Dice, dimension: int, narrowest: float, widest: float) -> Settings:
    return {
        "type": "gaussian",
        "center": [dice.between(-0.4, 0.4) for _ in range(dimension)],
        "std": [dice.scale(narrowest, widest) for _ in range(dimension)],
    }


def _mixture(dice: Dice, *parts: Settings) -> Settings:
    weighted = [part | {"weight": dice.scale(0.3, 3)} for part in parts]
    return {"type": "mixture", "components": weighted}


def _start(dice: Dice, boundary: str, dimension: int, sigma: float) -> Settings:
    bumps = [_gaussian(dice, dimension, 0.06 if dimension == 1 else 0.17, 0.25) for _ in range(3)]
    options = [bumps[0], _mixture(dice, *bumps[1:])]
    if dimension == 1 and sigma >= 0.1:
        block = [[dice.between(-0.7, -0.1), dice.between(0.1, 0.7)]]
        options.append({"type": "uniform", "bounds": block})
    if boundary != "free":
        across = " + 0.1*cos(pi*y + 2)" * (dimension - 1)
        options.append(formula(f"1 + {dice.scale(0.02, 0.8)}*sin(pi*x + 1){across}"))
    return dice.pick(*options)


class _Forces:
    """Adds external potentials and drifts along x to a config, and keeps their gradients."""

    def __init__(self, dice: Dice, settings: Settings) -> None:
        self.dice, self.settings = dice, settings
        self.boundary, self.dimension = settings["grid"]["boundary"], settings["dimension"]
        self.gradients: dict[str, list[str]] = {}

    def potential(self, value: str, slope: str) -> None:
        self.gradients[value] = [slope] + ["0"] * (self.dimension - 1)
        self.settings["potential"]["external"].append(formula(value))

    def drift(self, value: str) -> None:
        drift = self.settings.setdefault("drift", ["0"] * self.dimension)
        drift[0] = f"{drift[0]} + {value}"

    def add_ordinary(self, only_smooth: bool) -> None:
        """A trap if the box is free, and sometimes a wave, a kink or a current."""
        dice, sigma = self.dice, self.settings["noise"]["sigma"]
        if self.boundary == "free":
            gamma = float(f"{dice.scale(2.5, 5) * sigma**2 + 0.05:.3g}")
            self.settings["potential"]["external"].append({"type": "quadratic", "gamma": gamma})
        height, shape = dice.scale(0.003, 0.03), dice.pick(*[None] * 4, "wave", "kink", "current")
        if shape == "wave" or (shape and only_smooth):
            self.potential(f"{height}*cos(pi*x + 0.7)", f"-{height}*pi*sin(pi*x + 0.7)")
        elif shape == "kink" and "internal" not in self.settings["potential"]:
            angle = f"pi*(x - {dice.between(-0.4, 0.4)})/2"
            slope = f"{height}*pi/2*cos({angle})*sign(sin({angle}))"
            self.potential(f"{height}*abs(sin({angle}))", slope)
        elif shape == "current":
            self.drift(f"{dice.pick(-1, 1) * dice.scale(0.3, 5) * sigma**2:.3g}")

    def add_narrow(self, hardship: str, width: float) -> None:
        """A well or a barrier, a step in the potential or a kernel, of a height of a few D."""
        dice = self.dice
        value, slope = _bump(self.boundary, dice.between(-0.4, 0.4), width)
        height = dice.pick(-1, 1) * dice.scale(0.5, 3) * self.settings["noise"]["sigma"] ** 2 / 2
        if hardship == "narrow kernel":
            strength = float(f"{height * (4 if height > 0 else 1):.3g}")
            kernel = {"type": "gaussian", "strength": strength, "length": width}
            self.settings["potential"]["interaction"].append(kernel)
        elif hardship == "narrow drift":
            self.drift(f"{height / width / 3:.3g}*{value}")
        else:
            self.potential(f"{height:.3g}*{value}", f"{height:.3g}*{slope}")

    def add_travelling_wave(self) -> None:
        height = self.dice.scale(0.003, 0.03)
        self.potential(f"{height}*cos(pi*x - t)", f"-{height}*pi*sin(pi*x - t)")

    def add_pulse(self) -> None:
        """A short push, which moves the mass by up to a tenth of the box."""
        dice, end = self.dice, self.settings["time"]["end"]
        at, length = dice.between(0.1 * end, 0.8 * end), dice.scale(1e-5 * end, 1e-2 * end)
        pulse = f"{dice.between(0.1, 0.2) / length:.3g}*" + dice.pick(
            f"(t > {at})*(t < {at} + {length})", f"exp(-pi*((t - {at})/{length})^2)"
        )
        shape = dice.pick("potential", "local", *["everywhere"] * (self.boundary != "no-flux"))
        if shape == "potential":
            self.potential(f"{pulse}*cos(pi*x)/8", f"-{pulse}*pi*sin(pi*x)/8")
        elif shape == "local":
            self.drift(f"{pulse}*{_bump(self.boundary, dice.between(-0.3, 0.3), 0.15)[0]}")
        else:
            self.drift(pulse)


def _interaction(dice: Dice, boundary: str, dimension: int) -> Settings:
    kernel = draw_kernel(dice, boundary, 0.07 if dimension == 1 else 0.25)
    return kernel | ({"images": "nearest"} if boundary == "periodic" else {})


def fourier_observables(dimension: int) -> Settings:
    """Fourier coefficients, in which particles and densities can be compared."""
    waves = [f"pi*{n}*{x}" for x in "xy"[:dimension] for n in (1, 2, 4)[: 4 - dimension]]
    return {f"{f}{i}": f"{f}({wave})" for i, wave in enumerate(waves) for f in ("cos", "sin")}


def _diagram(dice: Dice) -> tuple[Settings, dict[str, list[str]]]:
    """A 1D model and a range that holds a transition, with the gradients of its potentials."""
    settings: Settings = {
        "dimension": 1,
        "grid": {"bounds": [-1, 1], "boundary": "periodic", "points": 64},
        "initial": {"type": "gaussian", "center": [dice.between(0.05, 0.3)], "std": [0.25]},
    }
    kernels, external, gradients = [], [], {}
    family = dice.pick("waves", "window", "walls", "double well", "chase")
    parameter, ends = "noise.sigma", [dice.between(0.6, 0.8), dice.between(1.1, 1.4)]
    if family == "waves":  # discontinuous if the second wave is strong enough
        kernels = [{"type": "cosine", "coefficients": [1, dice.between(0, 0.9)]}]
    elif family == "window":  # the coupling passes σ² = 1 only for a short stretch of p
        coupling = f"1 + {dice.scale(0.004, 0.2)}^2 - (p - {dice.between(0.3, 0.7)})^2"
        kernels, settings["parameters"] = [{"type": "cosine", "coefficients": [coupling]}], {"p": 0}
        parameter, ends = "parameters.p", [0, 1]
    elif family == "walls":
        kernels = [{"type": "gaussian", "strength": -2.5, "length": dice.between(0.4, 0.6)}]
        settings["grid"] |= {"boundary": "no-flux", "points": 192}
    elif family == "double well":
        kernels = [{"type": "quadratic", "strength": dice.between(0.8, 1.3)}]
        external, gradients = [formula("x^4/4 - x^2/2")], {"x^4/4 - x^2/2": ["x^3 - x"]}
        settings["grid"] |= {"bounds": [-4, 4], "boundary": "free", "points": 128}
    else:
        chase = dice.between(0.3, 0.8)
        couplings = {"aa": 1, "bb": 1, "ab": chase, "ba": -chase}
        kernels = [
            {"type": "cosine", "coefficients": [value], "target": target, "source": source}
            for (target, source), value in couplings.items()
        ]
        settings["species"] = {"a": {}, "b": {"initial": formula("1 + 0.5*sin(pi*x + 2)")}}
        ends[0] += 0.15
    section = {"parameter": parameter, "range": ends, "search": False}
    return settings | {
        "potential": {"interaction": kernels, "external": external},
        "noise": {"sigma": 1},
        "solver": {"bifurcation": section},
    }, gradients


def _comfortable(dice: Dice, boundary: str, dimension: int, hardship: str | None) -> Settings:
    """A model without external forces or times, whose features are wide."""
    low_noise = hardship == "low noise"
    # Particles need steps below (width/σ)² to feel a narrow force.
    noises = (0.01, 0.06) if low_noise else (0.08, 0.2) if hardship in _NARROW else (0.15, 0.5)
    kernels = [_interaction(dice, boundary, dimension) for _ in range(dice.pick(1, 1, 2))]
    settings: Settings = {
        "dimension": dimension,
        "potential": {"interaction": kernels, "external": []},
        "noise": {"sigma": dice.scale(*noises)},
        "grid": {"bounds": [-2.5, 2.5] if boundary == "free" else [-1, 1], "boundary": boundary},
        "initial": {"type": "uniform"},
    }
    if hardship not in _NARROW and dice.chance(0.3):
        settings["species"] = {"a": {}, "b": {"mass": dice.scale(0.3, 2)}}
        acting = dice.pick({"target": "a", "source": "b"}, {"between": ["a", "b"]})
        kernels.append(_interaction(dice, boundary, dimension) | acting)
    if not hardship:
        add_extras(dice, settings, 0.25)
    cluster = 0.003 if low_noise else 0.02 if dimension == 1 else 0.08
    widen_clusters(settings, cluster * settings["grid"]["bounds"][1])
    for place in (settings, *list(settings.get("species", {}).values())[1:]):
        place["initial"] = _start(dice, boundary, dimension, settings["noise"]["sigma"])
    settings["accuracy"] = 1e-3 if settings["noise"]["sigma"] else 1e-2
    if dimension == 1 and not hardship and dice.chance(0.3):
        settings["grid"]["points"], settings["accuracy"] = dice.pick(128, 192), 3e-2
    return settings


def _add_times(
    dice: Dice, settings: Settings, seed: int, hardship: str | None, longest_step: float
) -> None:
    """The times of the run, and the settings of its solvers.

    Particles get `dt: auto`, unless that would take thousands of steps of `longest_step`.
    """
    if hardship == "long time":
        end = float(f"{dice.scale(5, 50) / settings['noise']['sigma'] ** 2:.3g}")
        settings["time"] = {"end": end, "save_every": end / 32}
        settings["solver"] = {"pde": {"stop_when_steady": True}}
    else:
        end = dice.scale(0.5, 1.5 if settings["dimension"] > 1 or hardship in _NARROW else 4)
        settings["time"] = {"end": end, "save_every": end / dice.pick(2, 4)}
        given = end > 300 * longest_step or (not hardship and dice.chance(0.5))
        step = end / 2 ** math.ceil(math.log2(50 * end)) if given else "auto"
        sizes = {"particles": PARTICLES, "realizations": REALIZATIONS}
        settings["solver"] = {"sde": sizes | {"dt": step, "seed": seed}}
    if "points" in settings["grid"]:  # whose default tolerance is needlessly costly
        settings["solver"]["pde"] = {"tolerance": 1e-4}
    settings["observables"] = fourier_observables(settings["dimension"])


def draw(seed: int) -> Problem:
    """The seed goes round the boundaries and the hardships. Every tenth model is in 2D."""
    dice, dimension = Dice(seed, 1), 1 + (seed % 10 == 9)
    boundary = ("periodic", "no-flux", "free")[seed % 3]
    hardship = HARDSHIPS[seed % len(HARDSHIPS)] if dimension == 1 else None
    settings = _comfortable(dice, boundary, dimension, hardship)
    sigma, forces = settings["noise"]["sigma"], _Forces(dice, settings)
    longest_step = math.inf
    if hardship in _NARROW:
        width = dice.scale(5e-3, 3e-2)
        if boundary == "no-flux":  # polynomials take dense matrices
            width, settings["accuracy"] = max(width, 0.015), 1e-2
        if dice.chance(0.25):  # too narrow for its grid, so a result must warn unless it is right
            width, settings["grid"]["max_points"] = dice.scale(1e-6, 1e-3), 512
        forces.add_narrow(hardship, width)
        longest_step = (width / sigma) ** 2
    elif hardship == "narrow start":
        peaks = (_gaussian(dice, 1, *widths) for widths in ((0.1, 0.25), (1e-6, 1e-2)))
        settings["initial"] = _mixture(dice, *peaks)
    forces.add_ordinary(only_smooth=dimension > 1 or hardship in (*_NARROW, "low noise"))

    equilibrium = copy.deepcopy(settings) | {"solver": {"stability": {"eigenvalues": 4}}}
    if boundary != "free" and dice.chance(0.3):  # often a saddle
        equilibrium["initial"] = {"type": "uniform"}

    _add_times(dice, settings, seed, hardship, longest_step)
    if hardship == "pulse":
        forces.add_pulse()
    elif not hardship and dice.chance(0.2):
        forces.add_travelling_wave()

    diagram, gradients = _diagram(dice) if seed % 5 == 0 else (None, {})
    equilibrium = equilibrium if sigma else None
    return Problem(seed, settings, equilibrium, diagram, forces.gradients | gradients)
