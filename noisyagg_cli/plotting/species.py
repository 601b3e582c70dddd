"""Which species a panel shows, and their colours."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, to_rgb
from matplotlib.patches import Patch

from noisyagg_cli.arrays import Array
from noisyagg_cli.plotting import style
from noisyagg_cli.plotting.spec import Panel
from noisyagg_cli.storage.result import Result


class Shown(NamedTuple):
    """The numbers of the species that a panel shows of a result."""

    result: Result
    numbers: list[int]

    @classmethod
    def of(cls, result: Result, panel: Panel) -> "Shown":
        if panel.species:
            return cls(result, [result.species_index(name) for name in panel.species])
        return cls(result, list(range(len(result.species) or 1)))

    @property
    def several(self) -> bool:
        return len(self.numbers) > 1

    @property
    def names(self) -> list[str]:
        return [style.literal(self.result.species[n]) for n in self.numbers if self.result.species]

    @property
    def colours(self) -> list[str]:
        return [style.species_colour(number) for number in self.numbers]

    def title(self, *parts: str) -> str:
        """With the name of the species, if it is one alone."""
        return ", ".join(filter(None, [*self.names * (not self.several), *parts]))

    def pick(self, values: Array) -> Array:
        """One stored density or mode, as an array (shown species, x…)."""
        return self.result.with_species_axis(values)[self.numbers]

    def frame(self, index: int, name: str = "density") -> Array:
        return self.pick(self.result.read(name, index))

    def density(self, time: float | None = None, point: int | None = None) -> Array:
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
