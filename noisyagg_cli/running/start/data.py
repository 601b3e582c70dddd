"""The starts that are data: a table, an array in the config itself, or an earlier result."""

from dataclasses import fields
from pathlib import Path

from noisyagg_cli.config import starts
from noisyagg_cli.config.loader import Config
from noisyagg_cli.discretisation.initial import densities as initial
from noisyagg_cli.model.box import AXIS_NAMES
from noisyagg_cli.running.start.arrays import ArrayReader
from noisyagg_cli.running.start.results import stored_density
from noisyagg_cli.running.start.tables import density_from_table, samples_from_table
from noisyagg_cli.storage.result import RESULT_SUFFIXES, Result
from noisyagg_cli.tables.query import Query, Report
from noisyagg_cli.tables.reader import Table, read_table
from noisyagg_cli.text import HDF5_SIGNATURE, read_bytes


class DataReader:
    """Reads the data of the named species, and appends to `notes` and `warnings`."""

    def __init__(self, config: Config, species: str, notes: list[str], warnings: list[str]) -> None:
        self.config, self.species, self.notes, self.warnings = config, species, notes, warnings

    def read(
        self, section: starts.ArrayStart | starts.SamplesStart | starts.FileStart, key: str
    ) -> initial.InitialDensity:
        """The density that the section at the dotted `key` describes."""
        if isinstance(section, starts.ArrayStart):
            reader = ArrayReader(self.config, section, key, self.species)
            return self._reported(reader.read(), reader.report)
        if isinstance(section, starts.SamplesStart):
            table = self._read_table(section)
            density = samples_from_table(table, self.config.grid, section.bandwidth)
            return self._reported(density, table.report)
        path = Path(section.path)
        if path.suffix in RESULT_SUFFIXES or read_bytes(path, 8) == HDF5_SIGNATURE:
            return self._from_result(section, key)
        return self._from_table(section, key)

    def _from_result(self, section: starts.FileStart, key: str) -> initial.InitialDensity:
        """The density of the earlier result that the section names."""
        reason = f"applies to tables, but {Path(section.path).name} is a result. Remove it."
        for name in section.changed_keys("header", "missing", "sheet"):
            self.config.refuse(f"{key}.{name}", reason)
        # These have no effect either, but configs have always been allowed to hold them.
        self.warnings += [f"{key}.{k} {reason}" for k in section.changed_keys("columns", "decimal")]
        result = Result(section.path)
        species = section.species or (self.species if result.species else "")
        if result.species and not species:
            self.notes.append(f"The start is the sum of the species of {result.path.name}.")
        if species and species not in result.species:
            known = ", ".join(result.species) or "none"
            needs = f"needs the species {species!r} of {result.path.name}, which has {known}."
            self.config.refuse(key, f"{needs} Choose one with `species` beside `path`.")
        grid = self.config.grid
        density, warnings = stored_density(result, grid, section.time, section.point, species)
        self.warnings += warnings
        return density

    def _from_table(self, section: starts.FileStart, key: str) -> initial.InitialDensity:
        """The density in the table of coordinates and values that the section names."""
        reason = f"applies to results, but {Path(section.path).name} is a table. Remove it."
        self.warnings += [f"{key}.{k} {reason}" for k in section.changed_keys("time", "point")]
        if section.species is not None:
            self.config.refuse(f"{key}.species", f"{reason} `columns` picks a table's column.")
        table = self._read_table(section, "density")
        return self._reported(density_from_table(table, self.config.grid), table.report)

    def _read_table(self, section: starts.DataStart, *quantities: str) -> Table:
        """The coordinates, and any further `quantities`, from the section's file."""
        options = section.model_dump(include={option.name for option in fields(Query)})
        wanted = [*AXIS_NAMES[: self.config.grid.dimension], *quantities]
        return read_table(Path(section.path), wanted, **options | {"species": self.species})

    def _reported(self, density: initial.InitialDensity, report: Report) -> initial.InitialDensity:
        """Pass on the notes and warnings of a report, and return the density that it is about."""
        self.notes += [" ".join(report.notes)] if report.notes else []
        self.warnings += report.warnings
        return density
