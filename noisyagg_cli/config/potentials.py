"""The `potential` and `noise` sections, and the model terms that they stand for."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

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
from noisyagg_cli.model.grid import AXIS_NAMES, Grid
from noisyagg_cli.model.noise import Noise

Parameters = Annotated[dict[str, Number], Field(description="Named numbers that the formula uses.")]


def checked_formula(formula: str, info: ValidationInfo, radial: bool = False) -> str:
    axes = () if radial else AXIS_NAMES[: context_of(info).dimension]
    if "parameters" in info.data:  # otherwise they are wrong themselves, and reported as such
        parse_formula(formula, (*axes, "r"), info.data["parameters"])
    return formula


def formula_field(formula: str, parameters: dict[str, float], grid: Grid) -> fields.FormulaField:
    variables = (*AXIS_NAMES[: grid.dimension], "r")
    return fields.FormulaField(parse_formula(formula, variables, parameters))


class HkTerm(Section):
    """Θ = ½ min(r², c²)"""

    type: Literal["hk"]
    c: Positive = Field(description="The confidence bound.")

    def build(self, grid: Grid) -> kernels.Kernel:
        return kernels.BoundedConfidence(self.c)


class MorseTerm(Section):
    """Θ = −G L e^(−r/L) + e^(−r)"""

    type: Literal["morse"]
    G: Number = Field(description="The strength of the attraction.")
    L: Positive = Field(description="The range of the attraction.")

    def build(self, grid: Grid) -> kernels.Kernel:
        return kernels.Morse(self.G, self.L)


class LaplaceTerm(Section):
    """Θ = strength · e^(−r/length)"""

    type: Literal["laplace"]
    strength: Number = Field(1.0, description="Positive repels.")
    length: Positive = Field(1.0, description="The range.")

    def build(self, grid: Grid) -> kernels.Kernel:
        return kernels.Laplace(self.strength, self.length)


class GaussianTerm(Section):
    """Θ = strength · e^(−r²/(2 length²))"""

    type: Literal["gaussian"]
    strength: Number = Field(description="Positive repels.")
    length: Positive = Field(description="The range.")

    def build(self, grid: Grid) -> kernels.Kernel:
        return kernels.GaussianKernel(self.strength, self.length)


class QuadraticTerm(Section):
    """Θ = ½ strength · r²"""

    type: Literal["quadratic"]
    strength: Number = Field(1.0, description="Positive attracts.")

    def build(self, grid: Grid) -> kernels.Kernel:
        return kernels.Quadratic(self.strength)


class CosineTerm(Section):
    """Θ = −Σₘ aₘ cos(2π m x/ℓ), summed over the axes, with ℓ the period"""

    type: Literal["cosine"]
    coefficients: list[Number] = Field(min_length=1, description="a₁, a₂, …; positive attracts.")

    _listed = field_validator("coefficients", mode="before")(listed)

    def build(self, grid: Grid) -> kernels.Kernel:
        return kernels.Cosine(tuple(self.coefficients), tuple(grid.lengths.tolist()))


class LogTerm(Section):
    """Θ = strength · ln r"""

    type: Literal["log"]
    strength: Number = Field(description="Positive attracts.")

    def build(self, grid: Grid) -> kernels.Kernel:
        return kernels.Logarithmic(self.strength)


class KernelFormula(Section):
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

    def build(self, grid: Grid) -> kernels.Kernel:
        formula = parse_formula(self.formula, ("r",), self.parameters)
        return kernels.FormulaKernel(formula, grid.diameter, tuple(self.kinks))


class QuadraticWellTerm(Section):
    """F = gamma · r²"""

    type: Literal["quadratic"]
    gamma: Number = Field(description="Positive confines.")

    def build(self, grid: Grid) -> fields.Field:
        return fields.QuadraticWell(self.gamma)


class DoubleWellTerm(Section):
    """F = r⁴/4 − r²/2"""

    type: Literal["double-well"]

    def build(self, grid: Grid) -> fields.Field:
        return fields.DoubleWell()


class FieldFormula(Section):
    """F = formula"""

    type: Literal["expression"]
    parameters: Parameters = {}  # noqa: RUF012
    formula: Text = Field(description="A formula in `x`, `y`, `z` and `r`.")

    @field_validator("formula")
    @classmethod
    def _parses(cls, formula: str, info: ValidationInfo) -> str:
        return checked_formula(formula, info)

    def build(self, grid: Grid) -> fields.Field:
        return formula_field(self.formula, self.parameters, grid)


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
    Interactions = Any
    Externals = Any
else:
    Interactions = either(one_of(*INTERACTIONS), list[one_of(*INTERACTIONS)])
    Externals = either(one_of(*EXTERNALS), list[one_of(*EXTERNALS)])


class PotentialSection(Section):
    interaction: Interactions = Field([], description="Θ: one term, or a list that is summed.")
    external: Externals = Field([], description="F: one term, or a list that is summed.")

    def terms(self, part: str) -> dict[str, Any]:
        """The terms of `interaction` or `external`, by their dotted keys."""
        value = getattr(self, part)
        if isinstance(value, list):
            return {f"potential.{part}.{index}": term for index, term in enumerate(value)}
        return {f"potential.{part}": value}


class NoiseSection(Section):
    sigma: NotNegative = Field(description="σ; the diffusion coefficient is D = σ²/2.")
    parameters: Parameters = {}  # noqa: RUF012
    shape: Text | None = Field(None, description="A formula g, for the noise σ g(x) dW.")
    calculus: Literal["ito", "stratonovich"] = Field("ito", description="How `shape` is read.")

    @field_validator("shape")
    @classmethod
    def _parses(cls, formula: str, info: ValidationInfo) -> str:
        return checked_formula(formula, info)

    def build(self, grid: Grid) -> Noise:
        if self.shape is None:
            return Noise(self.sigma)
        return Noise(self.sigma, formula_field(self.shape, self.parameters, grid), self.calculus)
