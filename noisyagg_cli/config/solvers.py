"""The `solver` section."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator, model_validator

from noisyagg_cli.config.values import (
    NUMERIC,
    Count,
    ExistingFile,
    Flag,
    Index,
    Interval,
    Points,
    Positive,
    Section,
    Seed,
    Text,
    Tolerance,
    whole,
    within,
)


class PdeSection(Section):
    method: Literal["auto", "spectral", "semi-implicit", "finite-volume"] = Field(
        "auto", description="`semi-implicit` is the paper's fixed-step scheme."
    )
    tolerance: Tolerance = Field(1e-7, description="The error allowed in one adaptive step.")
    dt: Positive = Field(1e-3, description="The step of `semi-implicit`.")
    stop_when_steady: Flag = Field(False, description="Stop at the first steady saved time.")
    steady_tolerance: Positive = Field(
        1e-9, description="Steady means that ∂ₜρ is below this times the peak."
    )


class SdeSection(Section):
    particles: Count = Field(2000, description="N.")
    realizations: Count = Field(1, description="Independent runs to average.")
    dt: Positive = Field(0.01, description="The step; shortened to land on saved times.")
    seed: Seed | None = Field(None, description="If missing, one is drawn and recorded.")
    method: Literal["euler-maruyama", "srk"] = Field(
        "euler-maruyama", description="`srk` has weak order 2, for additive noise."
    )
    forces: Literal["auto", "exact", "direct", "mesh"] = Field(
        "auto", description="`auto` is `exact` unless N is large and the mesh is accurate."
    )
    mesh_points: Points | None = Field(
        None, description="By default `grid.points`, doubled until accurate."
    )
    force_tolerance: Positive = Field(0.01, description="The relative RMS error allowed the mesh.")
    estimator: Literal["histogram", "spline", "kde"] = Field(
        "histogram", description="How particles become a density."
    )
    bins: Points | None = Field(None, description="By default 128 in 1D, 64 in 2D and 32 in 3D.")
    bandwidth: Positive | None = Field(None, description="Of `kde`; by default cross-validated.")
    recenter: Flag = Field(False, description="Undo each realization's drift before averaging.")
    trajectories: Index | Literal["all"] = Field(
        0, description="How many particles of each realization to save at every saved time."
    )

    @field_validator("trajectories", mode="plain", json_schema_input_type=int | bool | str)
    @classmethod
    def _how_many(cls, value: Any) -> int | str:
        words: dict[str, int | str] = {"all": "all", "true": "all", "false": 0}
        word = str(value).lower()
        return words[word] if word in words else whole(0)(value)


class MinimizeSection(Section):
    formulation: Literal["integral", "differential"] = Field(
        "integral", description="`differential` is for the 1D laplace kernel."
    )
    tolerance: Tolerance = Field(1e-10, description="The residual allowed, in units of ln ρ.")
    max_iterations: Count = Field(2000, description="The limit on Newton steps.")


class StabilitySection(Section):
    eigenvalues: Annotated[int, BeforeValidator(whole(1, 1000)), NUMERIC] = Field(
        10, description="How many to report."
    )
    jacobian: Literal["exact", "finite-difference"] = Field(
        "exact", description="`finite-difference` is the paper's."
    )
    state: Literal["minimizer", "initial"] = Field(
        "minimizer", description="`initial` is the equilibrium nearest to it, stable or not."
    )
    file: ExistingFile | None = Field(None, description="A result to use instead; `--state`.")
    point: Index | None = Field(None, description="Its point, if it is a bifurcation; `--point`.")


class BifurcationSection(Section):
    parameter: Text = Field("noise.sigma", description="The key of a number in `potential`, or σ.")
    range: Interval | None = Field(None, description="By default half to twice its value.")
    step: Annotated[float, BeforeValidator(within(1e-4, 0.5)), NUMERIC] = Field(
        0.05, description="The longest step, as a fraction of the range."
    )
    max_branches: Count = Field(12, description="No more branches are switched onto after this.")
    max_points: Count = Field(500, description="The limit for one branch.")


class SolverSection(Section):
    pde: PdeSection | None = Field(None, description="For `solve-pde`.")
    sde: SdeSection | None = Field(None, description="For `simulate-sde`.")
    minimize: MinimizeSection | None = Field(None, description="For `minimize`.")
    stability: StabilitySection | None = Field(None, description="For `stability`.")
    bifurcation: BifurcationSection | None = Field(None, description="For `bifurcation`.")

    @model_validator(mode="wrap")
    @classmethod
    def _empty_sections_count(cls, data: Any, validate: Any) -> Any:
        if isinstance(data, dict):
            data = {key: {} if value is None else value for key, value in data.items()}
        return validate(data)
