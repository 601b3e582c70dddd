"""Turns the `initial` section into the initial density of each species.

Data are read and checked by `data`: `tables` takes the rows of a table, `arrays` the numbers that a
config itself holds, and `results` the density of an earlier run.
"""

from typing import NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.config import starts
from noisyagg_cli.config.loader import Config
from noisyagg_cli.config.values import each_axis, each_interval
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.initial import densities as initial
from noisyagg_cli.errors import InputError
from noisyagg_cli.model.formula_fields import FormulaField

# Beyond this many standard deviations, a Gaussian has less than a millionth of its mass.
_GAUSSIAN_REACH = 5


class Start(NamedTuple):
    """The initial density of each species, with the notes and warnings on how they were read."""

    densities: tuple[initial.InitialDensity, ...]
    notes: list[str]
    warnings: list[str]


def read_start(config: Config) -> Start:
    """Build each species' initial density. Raises InputError if one can't be used on the grid."""
    notes, warnings, sections = list[str](), list[str](), config.settings.starts()
    densities = tuple(
        _StartReader(config, species.name, notes, warnings).read(section, key)
        for species, (key, section) in zip(config.model.species, sections, strict=True)
    )
    waves = [repr(s) for _, s in sections if isinstance(s, starts.UniformStart) and s.perturbation]
    if len(set(waves)) < len(waves):
        remedy = "Give each its own initial.seed to seed the patterns that tell them apart."
        notes.append(f"Several species start with the same random waves. {remedy}")
    return Start(densities, notes, warnings)


def gridded_model_of(config: Config) -> GriddedModel:
    """A config's model on the config's grid, with its initial densities."""
    return GriddedModel(config.model, config.grid, read_start(config).densities)


class _StartReader(NamedTuple):
    """Reads the initial density of the named species, and appends to `notes` and `warnings`."""

    config: Config
    species: str
    notes: list[str]
    warnings: list[str]

    def read(self, section: starts.Start, key: str) -> initial.InitialDensity:
        """The density that the section at the dotted `key` describes, tried out on the grid."""
        density = self._build(section, key)
        try:
            density.density(self.config.grid)
        except InputError as error:
            self.config.refuse(key, f"{error}.")
        return density

    def _build(self, section: starts.Start, key: str) -> initial.InitialDensity:
        """The density that a section of any kind describes, before it is tried out."""
        grid, names = self.config.grid, self.config.settings.names
        match section:
            case starts.UniformStart():
                bounds = each_interval(section.bounds, grid.dimension) if section.bounds else None
                if bounds:
                    self._require_overlap(np.array(bounds), key)
                return initial.Uniform(bounds, section.perturbation, section.seed)
            case starts.GaussianStart():
                given = section.filled(grid)
                center, std = (each_axis(v, grid.dimension) for v in (given.center, given.std))
                reach = np.outer(std, [-_GAUSSIAN_REACH, _GAUSSIAN_REACH])
                self._require_overlap(np.array(center)[:, None] + reach, key)
                return initial.Gaussian(center, std)
            case starts.FormulaStart():
                formula = names.of_position(section.formula, section.parameters)
                return initial.FormulaDensity(FormulaField(formula))
            case starts.ArrayStart() | starts.SamplesStart() | starts.FileStart():
                # Few runs start from data, and the readers of tables take long to import.
                from noisyagg_cli.running.start.data import DataReader

                reader = DataReader(self.config, self.species, self.notes, self.warnings)
                return reader.read(section, key)
        # What remains is a mixture.
        parts = [self.read(c, f"{key}.components.{i}") for i, c in enumerate(section.components)]
        return initial.Mixture(tuple(parts), tuple(c.weight for c in section.components))

    def _require_overlap(self, extent: Array, key: str) -> None:
        """Refuse a density whose `extent`, an interval for each axis, misses the box."""
        low, high = np.transpose(self.config.grid.bounds)
        first, last = extent.T
        # A point may lie on a face of the box, but an interval must reach inside.
        on_face = (first == last) & ((first == low) | (first == high))
        if (((last <= low) | (first >= high)) & ~on_face).any():
            self.config.refuse(key, "has no mass in the box. Move it, or widen grid.bounds.")
