"""The section `solver.pde` of a config."""

from typing import Literal

from pydantic import Field

from noisyagg_cli.accuracy.constants import TOLERANCE_ON_GIVEN_POINTS
from noisyagg_cli.config.values import Flag, Positive, Section, Tolerance


class PdeSection(Section):
    method: Literal["auto", "spectral", "semi-implicit", "finite-volume"] = Field(
        "auto", description="`semi-implicit` is the paper's fixed-step scheme."
    )
    tolerance: Tolerance | None = Field(
        TOLERANCE_ON_GIVEN_POINTS,
        description="The error allowed in one adaptive step. With `points: auto` it is a "
        "tenth of `accuracy` by default, and then follows the estimated error; a smaller one is "
        "never exceeded. At fronts the default is looser, and suits the grid.",
    )
    dt: Positive = Field(1e-3, description="The step of `semi-implicit`.")
    stop_when_steady: Flag = Field(False, description="Stop at the first steady saved time.")
    steady_tolerance: Positive = Field(
        1e-9,
        description="Steady means that ∂ₜρ is below this share of what a disturbed density would "
        "have, is not growing, and is too small to matter for the rest of the run.",
    )
