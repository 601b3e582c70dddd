"""A whole config, validated."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from noisyagg_cli.config.potentials import NoiseSection, PotentialSection
from noisyagg_cli.config.starts import GaussianStart, Start
from noisyagg_cli.config.sweeps import SweepSection
from noisyagg_cli.config.values import (
    NUMERIC,
    Bounds,
    Count,
    NotNegative,
    Points,
    Positive,
    Section,
    each_axis,
    each_interval,
    whole,
)
from noisyagg_cli.model.box import Box
from noisyagg_cli.model.model import Model
from noisyagg_cli.space.grid import Grid

MAX_FRAMES = 1_000_000
SCHEDULES = ("save_every", "save_at", "save_log")


class GridSection(Section):
    bounds: Bounds = Field(description="`[low, high]`, or a pair for each axis.")
    points: Points = Field(description="One number, or one for each axis.")
    boundary: Literal["periodic", "free", "no-flux"] = Field(
        "periodic", description="A torus, a window on ℝᵈ, or reflecting walls."
    )

    def box(self, dimension: int) -> Box:
        return Box(each_interval(self.bounds, dimension), self.boundary)

    def build(self, dimension: int) -> Grid:
        return Grid.on(self.box(dimension), each_axis(self.points, dimension))


class LogTimes(Section):
    start: Positive = Field(alias="from", description="The first saved time after 0.")
    per_decade: Count = Field(10, description="Saved times in each factor of ten.")


class TimeSection(Section):
    end: Positive = Field(description="The last time; it and 0 are always saved.")
    save_every: Positive | None = Field(
        None, description="By default the power of two that gives 50 to 100 frames."
    )
    save_at: list[NotNegative] | None = Field(None, description="Or these times, up to `end`.")
    save_log: LogTimes | None = Field(None, description="Or logarithmically spaced times.")

    @model_validator(mode="after")
    def _one_schedule(self) -> Self:
        given = [name for name in SCHEDULES if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(f"has both {given[0]} and {given[1]}. Keep one")
        if self._count() > MAX_FRAMES:
            raise ValueError(f"saves more than the limit of {MAX_FRAMES} frames. Save less often")
        return self

    @property
    def _interval(self) -> float:
        # A power of two, so that the times of a longer run are among those of a shorter one.
        return self.save_every or 2.0 ** math.floor(math.log2(self.end / 50))

    def _count(self) -> int:
        if self.save_log:
            return int(math.log10(self.end / self.save_log.start) * self.save_log.per_decade) + 1
        return int(self.end / self._interval) if self.save_at is None else len(self.save_at)

    def saved_times(self) -> list[float]:
        steps = np.arange(max(self._count(), 0) + 1)
        log = self.save_log
        times = log.start * 10 ** (steps / log.per_decade) if log else self._interval * steps
        chosen = [float(f"{t:.14g}") for t in times] if self.save_at is None else self.save_at
        return sorted({0.0, self.end, *(t for t in chosen if t < self.end * (1 - 1e-12))})


class Solvers(Section):
    """The `solver` section. Each experiment adds its own key to it."""

    @model_validator(mode="wrap")
    @classmethod
    def _empty_sections_count(cls, data: Any, validate: Callable[[Any], Self]) -> Self:
        if isinstance(data, dict):
            data = {key: {} if value is None else value for key, value in data.items()}
        return validate(data)


def solver_field(section: type[Solvers]) -> Any:
    meaning = "`run` does each command that has a section here, even an empty one."
    return Field(default_factory=section.model_construct, description=meaning)


class Settings(Section):
    """A noisyagg experiment."""

    dimension: Annotated[int, BeforeValidator(whole(1, 3)), NUMERIC] = Field(
        1, description="1, 2 or 3."
    )
    potential: PotentialSection = Field(
        default_factory=PotentialSection.model_construct, description="Θ and F."
    )
    noise: NoiseSection = Field(description="The noise.")
    grid: GridSection = Field(description="The box and its points.")
    initial: Start = Field(
        default_factory=GaussianStart.model_construct,
        description="The initial density, normalised to mass 1; by default `gaussian`.",
    )
    time: TimeSection | None = Field(None, description="For `solve-pde` and `simulate-sde`.")
    solver: Solvers = solver_field(Solvers)
    sweep: SweepSection | None = Field(None, description="For `sweep`.")

    def build_model(self) -> Model:
        box = self.grid.box(self.dimension)
        return Model(box, self.potential.build(box), self.noise.build(box))

    def plain(self) -> dict[str, Any]:
        """As data for YAML, with every default filled in."""
        data = self.model_dump(by_alias=True, exclude_none=True)
        data["potential"] = {part: terms for part, terms in data["potential"].items() if terms}
        return data
