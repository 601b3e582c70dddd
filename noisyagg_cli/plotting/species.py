"""Which species a panel shows, and their colours."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, to_rgb
from matplotlib.patches import Patch

from noisyagg_cli.arrays import Array
from noisyagg_cli.config.loader import Config, from_data
from noisyagg_cli.config.settings import MODEL_KEYS, Settings
from noisyagg_cli.config.yaml_reader import parse_yaml
from noisyagg_cli.errors import InputError
from noisyagg_cli.plotting import style
from noisyagg_cli.plotting.spec import Panel
from noisyagg_cli.storage.result import Result


def settings_of(result: Result) -> dict[str, Any]:
    return parse_yaml(result.attrs["config"], str(result.path)).data


def config_of(result: Result) -> Config:
    """The config of a result's model. The starts are left out, since their files may be gone."""
    model = {k: v for k, v in settings_of(result).items() if k in (*MODEL_KEYS, "parameters")}
    for own in model.get("species", {}).values():
        own.pop("initial", None)
    return from_data(Settings, model, result.path.name)


class Shown(NamedTuple):
    """The numbers of the species that a panel shows of a result, and of its one realization."""

    result: Result
    numbers: list[int]
    realization: int | None = None

    @classmethod
    def of(cls, result: Result, panel: Panel) -> "Shown":
        realization = panel.realization if result.kind == "sde" else None
        if realization and realization >= (count := result.summary["realizations"]):
            raise InputError(
                f"{result.path}: has no realization {realization}; the last is {count - 1}."
            )
        if panel.species:
            return cls(result, [result.species_index(name) for name in panel.species], realization)
        return cls(result, list(range(len(result.species) or 1)), realization)

    @property
    def several(self) -> bool:
        return len(self.numbers) > 1

    @property
    def names(self) -> list[str]:
        return [style.literal(self.result.species[n]) for n in self.numbers if self.result.species]

    @property
    def colours(self) -> list[str]:
        return [style.colour(number) for number in self.numbers]

    def title(self, *parts: str) -> str:
        """With the name of the species, if it is one alone."""
        own = "" if self.realization is None else f"realization {self.realization}"
        return ", ".join(filter(None, [*self.names * (not self.several), *parts, own]))

    def pick(self, values: Array) -> Array:
        """One stored density or mode, as an array (shown species, x…)."""
        return self.result.with_species_axis(values)[self.numbers]

    def frame(self, index: int) -> Array:
        result, number = self.result, self.realization
        if number is None or (number, result.summary["realizations"]) == (0, 1):
            return self.pick(result.read("density", index))
        if number >= (kept := result.shapes.get("kept_realization", (0,))[0]):
            raise InputError(
                f"{result.path}: holds the own densities of its first {kept} realizations, which "
                f"count from 0. For number {number}, raise solver.sde.densities."
            )
        return self.pick(result.read("realization_density", (index, number)))

    def frames(self, most: int, until: float = np.inf) -> Array:
        """Evenly spread ones. Those of one realization end when it was stopped."""
        times = self.result["time"]
        times = times[: np.searchsorted(times, until) + 1]
        passage = settings_of(self.result)["solver"].get("sde", {}).get("passage")
        if self.realization is not None and passage and passage["stop"]:
            times = times[
                : np.searchsorted(times, self.result["passage_time"][self.realization]) + 1
            ]
        return np.unique(np.linspace(0, len(times) - 1, min(most, len(times))).round().astype(int))

    def errors(self, index: int) -> Array | None:
        """The standard error of an ensemble's density."""
        if self.result.kind != "sde" or self.realization is not None:
            return None
        return self.pick(self.result.read("density_standard_error", index))

    def density(self, time: float | None = None, point: int | None = None) -> Array:
        if self.realization is not None:
            return self.frame(-1 if time is None else self.result.frame_at(time))
        return self.pick(self.result.density(time, point))

    def blend(self, layers: Array, scales: list[Normalize]) -> Array:
        """Colours (…, rgb) in which each species tints white by its density, as inks do."""
        picture = np.ones((*layers.shape[1:], 3))
        for layer, scale, colour in zip(layers, scales, self.colours, strict=True):
            ink = np.clip(np.ma.filled(scale(layer.ravel()), 0), 0, 1).reshape(layer.shape)
            picture *= 1 - ink[..., None] * (1 - np.array(to_rgb(colour)))
        return picture

    def add_key(self, ax: Axes, peaks: list[float] | None = None) -> None:
        """A legend of the colours below the panel, with the density at which each is full."""
        labels = self.names
        if peaks:
            labels = [f"{name}, to {peak:.3g}" for name, peak in zip(labels, peaks, strict=True)]
        patches = [Patch(color=colour) for colour in self.colours]
        place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17)}
        ax.legend(patches, labels, ncols=2, columnspacing=1, handlelength=0.9, **place)
