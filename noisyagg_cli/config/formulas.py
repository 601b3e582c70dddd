"""The types of the keys that hold formulas. Each is checked with the variables that it may use."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from noisyagg_cli.config.names import Names, Values
from noisyagg_cli.config.parameters import where_clause
from noisyagg_cli.config.values import TEXTS, Number, Section, Text, defined_names, listed, text

# Keys that say where a formula acts, or how it is integrated, but are no part of it.
_NOT_IN_FORMULA = {"type", "kinks", "between", "target", "source", "weight"}


class FormulaSection(Section):
    """A section whose class docstring is its formula, such as "F = gamma · r²"."""

    @property
    def formula_text(self) -> str:
        """The formula's right-hand side with the values of its constants, as `check` prints it."""
        values = self.model_dump(exclude=_NOT_IN_FORMULA, exclude_none=True)
        formula = values.pop("formula", str(self.__doc__).partition(" = ")[2])
        return formula + where_clause(values.pop("parameters", {}) | values)


def _parsed_by(parse: Callable[[Names, str, Values], object]) -> AfterValidator:
    """Check a formula with a method of `Names`. The section's `parameters` must come before it."""

    def check(formula: str, info: ValidationInfo) -> str:
        if "parameters" in info.data:  # otherwise they are wrong, and are reported themselves
            parse(defined_names(), formula, info.data["parameters"])
        return formula

    return AfterValidator(check)


def _check_weight(formula: str, info: ValidationInfo) -> str:
    """Check a mean field's weight, which shares the `parameters` of its kernel if that has any."""
    defined_names().of_position_and_time(formula, info.data.get("parameters", {}))
    return formula


def _check_observable(formula: str) -> str:
    defined_names().of_position_and_time(formula, {})
    return formula


def _check_mobility(formula: str) -> str:
    constant = defined_names().of_state(formula, {}).constant
    if constant is not None and constant < 0:
        raise ValueError(f"must not be negative, but is {constant:g}")
    return formula


def _check_drift(value: Any) -> str | list[str]:
    """Require a formula for each axis. A single 0 may stand for no drift in any dimension."""
    names, texts = defined_names(), list(map(text, listed(value)))
    constants = [names.of_state(component, {}).constant for component in texts]
    if names.dimension not in (None, len(texts)) and constants != [0]:
        needs = f"must have one formula for each axis, which is {names.dimension}"
        raise ValueError(f'{needs}, but has {len(texts)}. In 2D write, for example, ["-y", "x"]')
    return texts if isinstance(value, list) else texts[0]


Parameters = Annotated[dict[str, Number], Field(description="Named numbers that the formula uses.")]
GapFormula = Annotated[Text, _parsed_by(Names.of_gap)]
SpaceFormula = Annotated[Text, _parsed_by(Names.of_position)]
ExternalFormula = Annotated[Text, _parsed_by(Names.of_position_and_time)]
DensityFormula = Annotated[Text, _parsed_by(Names.of_densities)]
StateFormula = Annotated[Text, _parsed_by(Names.of_state)]
WeightFormula = Annotated[Text, AfterValidator(_check_weight)]
ObservableFormula = Annotated[Text, AfterValidator(_check_observable)]
MobilityFormula = Annotated[Text, AfterValidator(_check_mobility)]
DriftFormulas = Annotated[str | list[str], BeforeValidator(_check_drift), TEXTS]
