"""The names that a config defines, and the variables that each kind of formula may use."""

import keyword
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from noisyagg_cli.formulas.names import is_name
from noisyagg_cli.formulas.parser import CONSTANTS, parse_formula
from noisyagg_cli.formulas.tree import Formula
from noisyagg_cli.model.box import AXIS_NAMES, Box
from noisyagg_cli.model.series import quantities
from noisyagg_cli.model.variables import POSITION, TIME, TOTAL, slope_name, split_slope

# The work on kernels grows with the square of the number of species.
MAX_SPECIES = 16
MAX_MEAN_FIELDS = 16
MAX_OBSERVABLES = 32

Own = Mapping[str, float]


@dataclass(frozen=True)
class Names:
    """A dimension of None is one that the config got wrong."""

    dimension: int | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    species: tuple[str, ...] = ()
    mean_fields: tuple[str, ...] = ()
    observables: tuple[str, ...] = ()

    @property
    def _axes(self) -> tuple[str, ...]:
        return AXIS_NAMES[: self.dimension]

    def kernel(self, text: str, own: Own) -> Formula:
        return self._parse(text, own, ["r"], self._axes)

    def of_position(self, text: str, own: Own) -> Formula:
        return self._parse(text, own, [*self._axes, "r"], [])

    def of_position_and_time(self, text: str, own: Own) -> Formula:
        return self._parse(text, own, [*self._axes, "r"], [TIME])

    def of_densities(self, text: str, own: Own) -> Formula:
        return self._parse(text, own, [], [TOTAL, *self.species])

    def of_everything(self, text: str, own: Own) -> Formula:
        slopes = [slope_name(name, a) for name in self.mean_fields for a in range(len(self._axes))]
        state = [TIME, TOTAL, *self.species, *self.mean_fields, *slopes]
        return self._parse(text, own, [*self._axes, "r"], state)

    def of_series(self, text: str) -> Formula:
        known = quantities(self.dimension or 1, self.species, self.observables)
        return self._parse(text, {}, [*known, TIME], [])

    def _parse(self, text: str, own: Own, fixed: list[str], yielding: Collection[str]) -> Formula:
        """A term's `own` parameters win over the top-level ones, and over `yielding` variables."""
        variables = [*fixed, *(name for name in yielding if name not in own)]
        shared = {name: v for name, v in self.parameters.items() if name not in variables}
        return parse_formula(text, variables, shared | dict(own))

    def check_definition(self, name: str, kind: str) -> None:
        """Raises ValueError unless formulas can tell this name from every other."""
        if not is_name(name):
            raise ValueError(
                f"has {name!r}, which formulas could not use. Write a name in letters, digits and "
                "_, that starts with a letter"
            )
        kinds = {"parameter": self.parameters, "species": self.species, "field": self.mean_fields}
        for other, names in kinds.items():
            # Only parameters are known to the same formulas as observables.
            if other != kind and name in names and (kind != "observable" or other == "parameter"):
                raise ValueError(f"has {name}, which is also the name of a {other}. Rename one")
        base, axis = split_slope(name)
        taken = name in {*self._axes, "r", TIME, TOTAL}
        if kind == "parameter":
            taken |= base in self.mean_fields and axis is not None
        else:
            taken |= name in {*POSITION, *CONSTANTS} or keyword.iskeyword(name)
            taken |= axis is not None and kind != "observable"
        if taken:
            raise ValueError(f"has {name}, which means something else in formulas. Rename it")


@dataclass(frozen=True)
class Scope:
    """All that a section needs to build its part of the model.

    `duration` is `time.end`, or 0 if the config has none.
    """

    names: Names
    box: Box
    duration: float = 0.0

    def numbers_of(self, species: list[str] | None) -> tuple[int, ...]:
        """Those of the named species; by default, of all."""
        everyone = self.names.species or ("",)
        return tuple(s for s, name in enumerate(everyone) if species is None or name in species)
