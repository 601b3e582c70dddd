"""What the sections that describe the model have in common."""

import sys
from collections.abc import Callable, Mapping
from typing import Annotated, Any

from pydantic import Field, ValidationInfo, create_model

from noisyagg_cli.config.names import Names, Own
from noisyagg_cli.config.values import Number, Section, context_of
from noisyagg_cli.formulas.tree import Formula

Parameters = Annotated[dict[str, Number], Field(description="Named numbers that the formula uses.")]

# Keys that say where a formula acts, or how it is integrated, but are no part of it.
_NOT_IN_FORMULA = {"type", "kinks", "between", "target", "source", "weight"}


def checked_formula(
    formula: str, info: ValidationInfo, parse: Callable[[Names, str, Own], Formula]
) -> str:
    if (own := info.data.get("parameters")) is not None:  # otherwise they are reported themselves
        parse(context_of(info).names, formula, own)
    return formula


def where(values: Mapping[str, object]) -> str:
    return ", where " + ", ".join(f"{k} = {v}" for k, v in values.items()) if values else ""


class Described(Section):
    """A section whose docstring is its formula, for `check` and the manual."""

    @property
    def text(self) -> str:
        values = self.model_dump(exclude=_NOT_IN_FORMULA, exclude_none=True)
        formula = values.pop("formula", str(self.__doc__).partition(" = ")[2])
        return formula + where(values.pop("parameters", {}) | values)


def derived_section(module: str, name: str, *bases: type[Section], **keys: Any) -> Any:
    """A new class of section. It is made a member of `module`, where pickle will look for it."""
    section = create_model(name, __base__=bases, __module__=module, **keys)
    setattr(sys.modules[module], name, section)
    return section


def with_keys(keys: type[Section], kinds: tuple[type[Section], ...]) -> list[Any]:
    """Each kind of section, with the further keys and methods of `keys`."""
    return [
        derived_section(
            keys.__module__, kind.__name__ + keys.__name__, keys, kind, __doc__=kind.__doc__
        )
        for kind in kinds
    ]
