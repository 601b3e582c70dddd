"""The `potential` and `noise` sections, and the model terms that they stand for."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field, ValidationInfo, field_validator

from noisyagg_cli.config.values import (
    NotNegative,
    Number,
    Positive,
    Section,
    Text,
    context_of,
    either,
    listed,
    one_of,
)
from noisyagg_cli.formulas.parser import parse_formula
from noisyagg_cli.model import fields, kernels
from noisyagg_cli.model.box import AXIS_NAMES, Box
from noisyagg_cli.model.noise import Noise
from noisyagg_cli.model.terms import External, Interaction, Term

Parameters = Annotated[dict[str, Number], Field(description="Named numbers that the formula uses.")]


def checked_formula(formula: str, info: ValidationInfo, radial: bool = False) -> str:
    axes = () if radial else AXIS_NAMES[: context_of(info).dimension]
    if "parameters" in info.data:  # otherwise they are wrong themselves, and reported as such
        parse_formula(formula, (*axes, "r"), info.data["parameters"])
    return formula


def formula_field(formula: str, parameters: dict[str, float], box: Box) -> fields.FormulaField:
    variables = (*AXIS_NAMES[: box.dimension], "r")
    return fields.FormulaField(parse_formula(formula, variables, parameters))


def where(values: Mapping[str, object]) -> str:
    return ", where " + ", ".join(f"{k} = {v}" for k, v in values.items()) if values else ""


class TermSection(Section):
    """An entry under `potential`. Its docstring is its formula, for `check` and the manual."""

    @abstractmethod
    def term(self, key: str, box: Box) -> Term: ...

    @property
    def text(self) -> str:
        values = self.model_dump(exclude={"type", "kinks"})
        formula = values.pop("formula", str(self.__doc__).partition(" = ")[2])
        return formula + where(values.pop("parameters", {}) | values)


class KernelSection(TermSection):
    @abstractmethod
    def build(self, box: Box) -> kernels.Kernel: ...

    def term(self, key: str, box: Box) -> Term:
        return Interaction(key, self.text, self.build(box))


class FieldSection(TermSection):
    @abstractmethod
    def build(self, box: Box) -> fields.Field: ...

    def term(self, key: str, box: Box) -> Term:
        return External(key, self.text, self.build(box))


class HkTerm(KernelSection):
    """Θ = ½ min(r², c²)"""

    type: Literal["hk"]
    c: Positive = Field(description="The confidence bound.")

    def build(self, box: Box) -> kernels.Kernel:
        return kernels.BoundedConfidence(self.c)


class MorseTerm(KernelSection):
    """Θ = −G L e^(−r/L) + e^(−r)"""

    type: Literal["morse"]
    G: Number = Field(description="The strength of the attraction.")
    L: Positive = Field(description="The range of the attraction.")

    def build(self, box: Box) -> kernels.Kernel:
        return kernels.Morse(self.G, self.L)


class LaplaceTerm(KernelSection):
    """Θ = strength · e^(−r/length)"""

    type: Literal["laplace"]
    strength: Number = Field(1.0, description="Positive repels.")
    length: Positive = Field(1.0, description="The range.")

    def build(self, box: Box) -> kernels.Kernel:
        return kernels.Laplace(self.strength, self.length)


class GaussianTerm(KernelSection):
    """Θ = strength · e^(−r²/(2 length²))"""

    type: Literal["gaussian"]
    strength: Number = Field(description="Positive repels.")
    length: Positive = Field(description="The range.")

    def build(self, box: Box) -> kernels.Kernel:
        return kernels.GaussianKernel(self.strength, self.length)


class QuadraticTerm(KernelSection):
    """Θ = ½ strength · r²"""

    type: Literal["quadratic"]
    strength: Number = Field(1.0, description="Positive attracts.")

    def build(self, box: Box) -> kernels.Kernel:
        return kernels.Quadratic(self.strength)


class CosineTerm(KernelSection):
    """Θ = −Σₘ aₘ cos(2π m x/ℓ), summed over the axes, with ℓ the period"""

    type: Literal["cosine"]
    coefficients: list[Number] = Field(min_length=1, description="a₁, a₂, …; positive attracts.")

    _listed = field_validator("coefficients", mode="before")(listed)

    def build(self, box: Box) -> kernels.Kernel:
        return kernels.Cosine(tuple(self.coefficients), tuple(box.lengths.tolist()))


class LogTerm(KernelSection):
    """Θ = strength · ln r"""

    type: Literal["log"]
    strength: Number = Field(description="Positive attracts.")

    def build(self, box: Box) -> kernels.Kernel:
        return kernels.Logarithmic(self.strength)


class KernelFormula(KernelSection):
    """Θ = formula"""

    type: Literal["expression"]
    parameters: Parameters = {}  # noqa: RUF012
    formula: Text = Field(description="A formula in `r`.")
    kinks: list[Positive] = Field(
        [], description="Distances of kinks that no `abs`, `min`, `max` or comparison reveals."
    )

    @field_validator("formula")
    @classmethod
    def _parses(cls, formula: str, info: ValidationInfo) -> str:
        return checked_formula(formula, info, radial=True)

    def build(self, box: Box) -> kernels.Kernel:
        formula = parse_formula(self.formula, ("r",), self.parameters)
        return kernels.FormulaKernel(formula, box.diameter, tuple(self.kinks))


class QuadraticWellTerm(FieldSection):
    """F = gamma · r²"""

    type: Literal["quadratic"]
    gamma: Number = Field(description="Positive confines.")

    def build(self, box: Box) -> fields.Field:
        return fields.QuadraticWell(self.gamma)


class DoubleWellTerm(FieldSection):
    """F = r⁴/4 − r²/2"""

    type: Literal["double-well"]

    def build(self, box: Box) -> fields.Field:
        return fields.DoubleWell()


class FieldFormula(FieldSection):
    """F = formula"""

    type: Literal["expression"]
    parameters: Parameters = {}  # noqa: RUF012
    formula: Text = Field(description="A formula in `x`, `y`, `z` and `r`.")

    @field_validator("formula")
    @classmethod
    def _parses(cls, formula: str, info: ValidationInfo) -> str:
        return checked_formula(formula, info)

    def build(self, box: Box) -> fields.Field:
        return formula_field(self.formula, self.parameters, box)


INTERACTIONS = (
    HkTerm,
    MorseTerm,
    LaplaceTerm,
    GaussianTerm,
    QuadraticTerm,
    CosineTerm,
    LogTerm,
    KernelFormula,
)
EXTERNALS = (QuadraticWellTerm, DoubleWellTerm, FieldFormula)

if TYPE_CHECKING:
    Interactions = TermSection | list[TermSection]
    Externals = TermSection | list[TermSection]
else:
    Interactions = either(one_of(*INTERACTIONS), list[one_of(*INTERACTIONS)])
    Externals = either(one_of(*EXTERNALS), list[one_of(*EXTERNALS)])


class PotentialSection(Section):
    interaction: Interactions = Field([], description="Θ: one term, or a list that is summed.")
    external: Externals = Field([], description="F: one term, or a list that is summed.")

    def build(self, box: Box) -> tuple[Term, ...]:
        terms = []
        for part, given in self:
            key = f"potential.{part}"
            if isinstance(given, list):
                terms += [entry.term(f"{key}.{i}", box) for i, entry in enumerate(given)]
            else:
                terms.append(given.term(key, box))
        return tuple(terms)


class NoiseSection(Section):
    sigma: NotNegative = Field(description="σ; the diffusion coefficient is D = σ²/2.")
    parameters: Parameters = {}  # noqa: RUF012
    shape: Text | None = Field(None, description="A formula g, for the noise σ g(x) dW.")
    calculus: Literal["ito", "stratonovich"] = Field("ito", description="How `shape` is read.")

    @field_validator("shape")
    @classmethod
    def _parses(cls, formula: str, info: ValidationInfo) -> str:
        return checked_formula(formula, info)

    def build(self, box: Box) -> Noise:
        if self.shape is None:
            return Noise(self.sigma)
        return Noise(self.sigma, formula_field(self.shape, self.parameters, box), self.calculus)
