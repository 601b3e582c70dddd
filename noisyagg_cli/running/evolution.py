"""The loop that time-dependent commands share: step, save frames, checkpoint, stop."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.model.series import Observables
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.running.job import Job
from noisyagg_cli.running.recorder import Recorder
from noisyagg_cli.running.request import OwnSettings, Request
from noisyagg_cli.running.series import name_clashes
from noisyagg_cli.storage.content import Content
from noisyagg_cli.storage.frames import Arrays, Frames
from noisyagg_cli.storage.result import Result

Frame = tuple[dict[str, Array | float], dict[str, Array]]


class Revision(NamedTuple):
    """The saved frames are out of date.

    `redraw` renews one from its number and its arrays. Without that, the run is back at t = 0.
    """

    redraw: Callable[[int, Arrays], Arrays] | None = None


class Evolver(Protocol):
    fields: dict[str, tuple[str, ...]]

    @property
    def settled(self) -> bool:
        """Whether nothing more will happen, so that the run may end at this saved time."""

    @property
    def busy(self) -> bool:
        """Whether work remains to be done at the present time, before a frame may be saved."""

    @property
    def time(self) -> float: ...

    def advance(self, target: float) -> Revision | None:
        """A moment's work towards `target`. A ComputationError leaves the last good state."""

    def frame(self) -> Frame: ...

    def content(self) -> Content:
        """The summary of the present state, and all that is needed to go on from it."""


class Evolution(Request[OwnSettings]):
    """A command that follows the model in time."""

    @abstractmethod
    def evolver(self, job: Job, earlier: Result | None) -> Evolver: ...

    @cached_property
    def times(self) -> list[float]:
        time = self.config.settings.time
        return time.saved_times() if time else []

    @cached_property
    def observables(self) -> Observables:
        return self.config.settings.build_observables()

    def problems(self) -> Problems:
        if self.config.settings.time is None:
            yield "time", "is missing. Add, for example, time: {end: 10}."
        yield from name_clashes(self.config.model, self.observables)

    def used_settings(self) -> dict[str, Any]:
        settings = self.config.settings
        own = settings.model_dump(include={"time", "observables"}, by_alias=True, exclude_none=True)
        return super().used_settings() | own

    def run(self, recorder: Recorder, earlier: Result | None) -> None:
        _evolve(self.evolver(recorder.job, earlier), recorder, earlier)


def _evolve(evolver: Evolver, recorder: Recorder, earlier: Result | None) -> None:
    job = recorder.job
    times, control = job.request.times, job.control
    frames = Frames(recorder.output.target, evolver.fields, len(times))

    def save_frame() -> None:
        scalars, arrays = evolver.frame()
        for name in job.request.config.settings.observables or ():
            if not np.isfinite(arrays[name]).all():
                job.warn(
                    f"observables.{name} is infinite or undefined in places, so its mean is too."
                )
        frames.append({"time": evolver.time, **scalars}, arrays)

    def content() -> Content:
        found = evolver.content()
        found.frames = frames
        found.summary["end_time"] = evolver.time
        found.restart["next_time"] = times[min(len(frames), len(times) - 1)]
        found.restart["last_time"] = times[-1]
        found.restart["settled"] = (
            evolver.settled and found.frames.series["time"][-1] == evolver.time
        )
        return found

    if earlier:
        wanted = set(times)
        kept = [time in wanted for time in earlier["time"].tolist()]
        frames.adopt(earlier, kept, lambda: evolver.frame()[1])
        if not all(kept):
            job.note(
                f"Up to t = {evolver.time:.6g} this run landed on other saved times, so a fresh "
                "one would take other steps, with other noise. Set time.save_every to avoid that."
            )
    else:
        save_frame()
    while True:
        target = times[len(frames)]
        try:
            revision = evolver.advance(target)
        except ComputationError as error:
            job.warnings.append(str(error))
            if evolver.time > frames.series["time"][-1]:
                save_frame()
            failed = content()
            failed.status = "failed"
            recorder.publish(failed)
            where = f"The last good state is in {recorder.output.target}."
            raise ComputationError(f"{error} {where}") from None
        if revision and revision.redraw:
            frames = frames.redrawn(revision.redraw)
        elif revision:
            frames = Frames(recorder.output.target, evolver.fields, len(times))
            save_frame()
        if evolver.time == target and not evolver.busy:
            save_frame()
            if len(frames) == len(times) or evolver.settled:
                return recorder.publish(content())
        control.reporter.progress(job.request.command, evolver.time / times[-1])
        if control.should_stop():
            raise recorder.interruption(content(), f"at t = {evolver.time:.6g} of {times[-1]:g}")
        if frames.full or recorder.checkpoint_due:
            recorder.checkpoint(content())
