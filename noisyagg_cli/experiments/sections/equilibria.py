"""The sections `solver.minimize`, `solver.stability` and `solver.bifurcation`."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from noisyagg_cli.config.values import (
    NUMERIC,
    Count,
    ExistingFile,
    Flag,
    Index,
    Interval,
    Section,
    Text,
    Tolerance,
    whole,
    within,
)


class MinimizeSection(Section):
    formulation: Literal["integral", "differential"] = Field(
        "integral", description="`differential` is for the 1D laplace kernel."
    )
    tolerance: Tolerance = Field(
        1e-10,
        description="The residual allowed, in units of ln ρ; without noise, of the range of V.",
    )
    max_iterations: Count = Field(2000, description="The limit on Newton steps.")
    starts: Annotated[int, BeforeValidator(whole(1, 1000)), NUMERIC] | None = Field(
        None, description="Descend from `initial` and from varied densities, this many in all."
    )


class StabilitySection(Section):
    eigenvalues: Annotated[int, BeforeValidator(whole(1, 1000)), NUMERIC] = Field(
        10, description="How many to report."
    )
    jacobian: Literal["exact", "finite-difference"] = Field(
        "exact", description="`finite-difference` is the paper's."
    )
    state: Literal["minimizer", "initial"] = Field(
        "minimizer",
        description="Without an energy, the first is the state in which the PDE settles. "
        "`initial` is the steady state nearest to it, stable or not.",
    )
    file: ExistingFile | None = Field(None, description="A result to use instead; `--state`.")
    point: Index | None = Field(None, description="Its point, if it is a bifurcation; `--point`.")


class BifurcationSection(Section):
    parameter: Text = Field(
        "noise.sigma", description="The key of σ, or of another number of the model."
    )
    range: Interval | None = Field(None, description="By default half to twice its value.")
    step: Annotated[float, BeforeValidator(within(1e-4, 0.5)), NUMERIC] = Field(
        0.05, description="The longest step, as a fraction of the range."
    )
    search: Flag | None = Field(
        None, description="Whether to look for states that no branch leads to; by default in 1D."
    )
    max_branches: Count = Field(
        12, description="The most to follow, apart from those of the seeds."
    )
    max_points: Count = Field(500, description="The limit for one branch.")
