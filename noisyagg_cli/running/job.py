"""A request that has passed every check, with all that its solver needs."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from noisyagg_cli.config import support
from noisyagg_cli.config.loader import split_key
from noisyagg_cli.errors import Interrupted
from noisyagg_cli.running import resources
from noisyagg_cli.running.control import Control
from noisyagg_cli.running.request import Request
from noisyagg_cli.running.start import Start, stored_density
from noisyagg_cli.space.gridded import GriddedModel
from noisyagg_cli.space.initial import InitialDensity
from noisyagg_cli.storage.result import Result


@dataclass
class Job:
    """Notes and warnings reach the user as they arise, and the result in the end."""

    request: Request
    initial: InitialDensity
    control: Control
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def gridded(self) -> GriddedModel:
        return self.request.config.gridded

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            self.control.reporter.note(text)

    def warn(self, *texts: str) -> None:
        for text in texts:
            if text not in self.warnings:
                self.warnings.append(text)
                self.control.reporter.warn(text)

    def pulse(self, *_: object) -> None:
        """For solvers that have no checkpoints: show life, and give up if asked to."""
        self.control.reporter.progress(self.request.command, None)
        if self.control.should_stop():
            raise Interrupted(f"{self.request.command} was stopped. Run the command again.")


def prepare(request: Request, control: Control, local: bool = True) -> Job:
    """Raises InputError for whatever can be known to fail. `local`: it will run on this machine."""
    config = request.config
    if local:  # first, since the other checks already build arrays on the grid
        resources.require_memory(config.document.name, resources.estimate(request).memory)
    job = prepare_model(request, control, support.command_problems(config, request.section))
    if request.kind == "bifurcation":
        _check_range(request)
    return job


def prepare_model(request: Request, control: Control, more: Iterable[tuple[str, str]] = ()) -> Job:
    """The checks that every command shares. `more` problems are reported with the model's."""
    config = request.config
    resources.require_memory(config.document.name, resources.model_bytes(config.grid))
    with np.errstate(all="ignore"):
        config.complain([*support.model_problems(config), *more])
    if path := getattr(request.section, "file", None):
        result = Result(Path(path))
        density, warnings = stored_density(result, config.grid, None, request.section.point)
        job = Job(request, density, control)
    else:
        start = Start(config)
        job, warnings = Job(request, start.density, control), start.warnings
        for note in start.notes:
            job.note(note)
    job.warn(*config.model.doubts(), *warnings)
    return job


def _check_range(request: Request) -> None:
    config, section = request.config, request.section
    key = section.parameter
    in_model = key == "noise.sigma" or split_key(key)[0] == "potential"
    if not in_model or not isinstance(config.value(key), float):
        config.refuse(
            "solver.bifurcation.parameter",
            f"must be noise.sigma or the key of a number in `potential`, not {key!r}.",
        )
    if section.range is None:
        config.refuse("solver.bifurcation.range", "is missing. Add it, as [low, high].")
    if key == "noise.sigma" and section.range[0] <= 0:
        config.refuse("solver.bifurcation.range", "must be positive, since ln ρ is the unknown.")
    for value in section.range:
        end = config.with_values({key: value}, "solver.bifurcation.range")
        end.complain([*support.model_problems(end), *support.command_problems(end, section)])
