"""A change of units, origin and axes: applied to a config, and undone on its result."""

import copy
import re
from dataclasses import dataclass

import numpy as np

from noisyagg_cli import Result
from validation.models import Settings
from validation.pairs.rewriting import kernel_formula, starts, written_out

_NAME = re.compile(r"\b[A-Za-z_]\w*")


def _times(value: float | str, factor: float) -> float | str:
    if factor == 1:
        return value
    return f"({value})*{factor!r}" if isinstance(value, str) else value * factor


def _substituted(text: str, meanings: dict[str, str]) -> str:
    return _NAME.sub(lambda name: meanings.get(name[0], name[0]), text)


@dataclass(frozen=True)
class Coordinates:
    """New variables x′ = ±length · x + origin, t′ = time · (t − start), and masses times `mass`.

    The default changes nothing. Only the keys that `models` and `crowded` draw are known.

    Attributes:
        origin: Added along every axis, in the new unit.
        mirrored: Whether the sign is minus.
        transposed: Whether x and y change places.
    """

    length: float = 1.0
    time: float = 1.0
    mass: float = 1.0
    origin: float = 0.0
    start: float = 0.0
    mirrored: bool = False
    transposed: bool = False

    @property
    def _signed_length(self) -> float:
        return -self.length if self.mirrored else self.length

    @property
    def sigma(self) -> float:
        """The factor on σ."""
        return self.length / self.time**0.5

    @property
    def _potential(self) -> float:
        """The factor on a potential, whose gradient is a velocity."""
        return self.length**2 / self.time

    def _reordered(self, each_axis: list) -> list:
        return each_axis[::-1] if self.transposed else each_axis

    def _place(self, x: float) -> float:
        return self._signed_length * x + self.origin

    def _meanings(self, settings: Settings, origin: float) -> dict[str, str]:
        """Each old variable of a formula, in terms of the new ones."""
        dimension = settings["dimension"]
        axes = dict(zip("xy"[:dimension], self._reordered(list("xy"[:dimension])), strict=True))
        meanings = {
            "t": f"(t/{self.time!r} + {self.start!r})",
            "r": f"(r/{self.length!r})",
        }
        for density in ("rho", *settings.get("species", {})):
            meanings[density] = f"({density}*{self.length**dimension / self.mass!r})"
        for old, new in axes.items():
            meanings[old] = f"(({new} - {origin!r})/{self._signed_length!r})"
        for field in settings.get("mean_fields", {}):
            meanings[field] = f"({field}/{self.mass!r})"
            for old, new in axes.items():
                meanings[f"{field}_{old}"] = f"({field}_{new}*{self._signed_length / self.mass!r})"
        # Leave a variable alone where nothing happens to it, so that a printed config is readable.
        idle = re.compile(r"(?<=[\w)])([*/]1\.0| [+-] 0\.0)(?=[ )])")
        return {
            old: re.sub(r"\((\w+)\)", r"\1", idle.sub("", new)) for old, new in meanings.items()
        }

    def _kernel(self, kernel: Settings, factor: float, settings: Settings) -> Settings:
        """The kernel K′(x′) = factor · K(x), as a built-in one if its keys can say that."""
        kind, length = kernel["type"], self.length
        if kind in ("gaussian", "laplace"):
            strength = _times(kernel["strength"], factor)
            return kernel | {"strength": strength, "length": length * kernel["length"]}
        if kind == "quadratic":
            return kernel | {"strength": _times(kernel["strength"], factor / length**2)}
        if kind == "cosine":
            return kernel | {"coefficients": [_times(a, factor) for a in kernel["coefficients"]]}
        if kind == "hk" and abs(factor / length**2 - 1) < 1e-14:
            return kernel | {"c": length * kernel["c"]}
        if kind == "morse" and factor == length == 1:
            return kernel
        kernel = kernel_formula(kernel, settings["dimension"])
        text = _substituted(kernel["formula"], self._meanings(settings, 0.0))
        return kernel | {"formula": _times(text, factor)}

    def _move_start(self, start: Settings, meanings: dict[str, str]) -> None:
        for part in start.get("components", [start]):
            if part["type"] == "gaussian":
                part["center"] = self._reordered([self._place(x) for x in part["center"]])
                part["std"] = self._reordered([self.length * std for std in part["std"]])
            elif part["type"] == "expression":
                part["formula"] = _substituted(part["formula"], meanings)
            elif part["type"] == "uniform" and "bounds" in part:
                sides = [sorted(map(self._place, side)) for side in part["bounds"]]
                part["bounds"] = self._reordered(sides)

    def _move_forces(self, new: Settings, meanings: dict[str, str]) -> None:
        potential, dimension = new["potential"], new["dimension"]
        potential["interaction"] = [
            self._kernel(kernel, self._potential / self.mass, new)
            for kernel in potential["interaction"]
        ]
        for name, kernel in new.get("mean_fields", {}).items():
            new["mean_fields"][name] = self._kernel(kernel, 1.0, new)
        for term in potential["external"]:
            if term["type"] == "quadratic" and not self.origin:
                term["gamma"] /= self.time
                continue
            text = written_out(term, dimension)
            term.pop("gamma", None)
            text = _times(_substituted(text, meanings), self._potential)
            term |= {"type": "expression", "formula": text}
        if "internal" in potential:
            text = _substituted(potential["internal"]["formula"], meanings)
            factor = self._potential * self.mass / self.length**dimension
            potential["internal"]["formula"] = _times(text, factor)
        for place in (new, *new.get("species", {}).values()):
            if "mobility" in place:
                place["mobility"] = _substituted(place["mobility"], meanings)
            if "drift" in place:
                speed = self._signed_length / self.time
                drift = [_times(_substituted(b, meanings), speed) for b in place["drift"]]
                place["drift"] = self._reordered(drift)

    def _move_clock(self, new: Settings) -> None:
        if "time" in new:
            time = new["time"]
            time["end"] = self.time * (time["end"] - self.start)
            time["save_every"] *= self.time
        solver = new.get("solver", {})
        if solver.get("sde", {}).get("dt", "auto") != "auto":
            solver["sde"]["dt"] *= self.time
        if solver.get("bifurcation", {}).get("parameter") == "noise.sigma":
            solver["bifurcation"]["range"] = [
                self.sigma * s for s in solver["bifurcation"]["range"]
            ]

    def config(self, settings: Settings) -> Settings:
        """The same model in the new variables."""
        new, meanings = copy.deepcopy(settings), self._meanings(settings, self.origin)
        new["grid"]["bounds"] = sorted(map(self._place, new["grid"]["bounds"]))
        if self.mass != 1:
            new["mass"] = self.mass * new.get("mass", 1)
            for species in new.get("species", {}).values():
                species["mass"] = self.mass * species.get("mass", settings.get("mass", 1))
        new["noise"]["sigma"] *= self.sigma
        if "shape" in new["noise"]:
            new["noise"]["shape"] = _substituted(new["noise"]["shape"], meanings)
        for name, text in new.get("observables", {}).items():
            new["observables"][name] = _substituted(text, meanings)
        for start in starts(new):
            self._move_start(start, meanings)
        self._move_forces(new, meanings)
        self._move_clock(new)
        return new

    def times(self, result: Result) -> np.ndarray:
        """A result's saved times, in the old variables."""
        return result["time"] / self.time + self.start

    def axes(self, result: Result) -> list[np.ndarray]:
        """A result's grid points along each old axis, ascending."""
        axes = [np.sort((x - self.origin) / self._signed_length) for x in result.grid.axes]
        return self._reordered(axes)

    def density(self, result: Result) -> np.ndarray:
        """A result's density (…, species, x…) at `axes`, with the species sorted by name."""
        dimension = result.grid.dimension
        values = result.with_species_axis(result["density"]) * self.length**dimension / self.mass
        values = values.take(np.argsort(result.species or [""]), -1 - dimension)
        values = np.flip(values, range(-dimension, 0)) if self.mirrored else values
        return values.swapaxes(-1, -2) if self.transposed and dimension == 2 else values
