"""The section `solver.bifurcation`."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from noisyagg_cli.config.values import NUMERIC, Count, Flag, Interval, Section, Text, within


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
