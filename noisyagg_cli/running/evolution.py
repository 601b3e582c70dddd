"""What the commands that follow a model in time share: saved frames, checkpoints and stopping."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.model.series import Observables
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.running.job import Job
from noisyagg_cli.running.recorder import Recorder
from noisyagg_cli.running.request import Request, SectionType
from noisyagg_cli.running.series import name_clashes
from noisyagg_cli.storage.content import Content
from noisyagg_cli.storage.frames import Arrays, Frames
from noisyagg_cli.storage.result import Result

# What a result stores for one saved time: its scalars, and its arrays. In the observation of a
# batch of frames, each of them has a leading axis over the times.
Observation = tuple[dict[str, Any], Arrays]


def frame_of(batch: Observation, index: int) -> Observation:
    """The observation of one frame in that of a batch."""
    scalars, arrays = ({name: values[index] for name, values in part.items()} for part in batch)
    return scalars, arrays


class Simulation(Protocol):
    """A solver in time, as a command sees it. `fields` has the axes of each array of a frame."""

    fields: dict[str, tuple[str, ...]]

    @property
    def time(self) -> float: ...

    @property
    def settled(self) -> bool:
        """Whether nothing more will happen, so that the run may end at this saved time."""

    def evolve(self, recording: "Recording") -> None:
        """Go on to the end, saving frames in `recording` and polling it between steps.

        A ComputationError of the solver leaves the last good state.
        """

    def frame(self) -> Observation:
        """The observation of the present state."""

    def content(self) -> Content:
        """The summary of the present state, and all that is needed to go on from it."""


class Evolution(Request[SectionType]):
    """A command that follows the model in time."""

    @abstractmethod
    def simulation(self, job: Job, earlier: Result | None) -> Simulation:
        """The simulation at t = 0, or where the result `earlier` left it."""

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
        keys = {"time", "observables"}
        timed = self.config.settings.model_dump(include=keys, by_alias=True, exclude_none=True)
        return super().used_settings() | timed

    def run(self, recorder: Recorder, earlier: Result | None) -> None:
        recording = Recording(self.simulation(recorder.job, earlier), recorder)
        if earlier:
            recording.adopt(earlier)
        recording.run()


class Recording:
    """The frames of a simulation so far, which it writes into checkpoints and into the result."""

    def __init__(self, simulation: Simulation, recorder: Recorder) -> None:
        self._simulation, self._recorder, self._job = simulation, recorder, recorder.job
        self.times = self._job.request.times
        # Whether an error now would be that of the disk, and not of the solver.
        self._writing = False
        self._frames = Frames(recorder.output.target, simulation.fields, len(self.times))

    def __len__(self) -> int:
        return len(self._frames)

    def run(self) -> None:
        """Run the simulation and publish its result, or else its last good state."""
        simulation = self._simulation
        try:
            simulation.evolve(self)
        except ComputationError as error:
            if self._writing:
                raise
            self._job.warnings.append(str(error))
            if simulation.time > self._frames.series["time"][-1]:
                self.save(simulation.time, simulation.frame())
            failed = self._content()
            failed.status = "failed"
            self._recorder.publish(failed)
            where = f"The last good state is in {self._recorder.output.target}."
            raise ComputationError(f"{error} {where}") from None
        self._recorder.publish(self._content())

    def adopt(self, earlier: Result) -> None:
        """Take over those frames of an earlier result that lie on this run's saved times."""
        wanted = set(self.times)
        kept = [time in wanted for time in earlier["time"].tolist()]
        self._frames.adopt(earlier, kept, lambda: self._simulation.frame()[1])
        if not all(kept):
            self._job.note(
                f"Up to t = {self._simulation.time:.6g} this run landed on other saved times, so a "
                "fresh one would take other steps, and particles other noise. Set time.save_every "
                "to avoid that."
            )

    def save(self, time: float, observation: Observation) -> None:
        """Save one frame."""
        scalars, arrays = ({k: np.asarray(v)[None] for k, v in p.items()} for p in observation)
        self.save_batch(np.array([time]), (scalars, arrays))

    def save_batch(self, times: Array, batch: Observation) -> None:
        """Save the frames at consecutive times."""
        scalars, arrays = batch
        first_undefined = {}
        for name in self._job.request.config.settings.observables or ():
            if not (finite := np.isfinite(arrays[name])).all():
                first_undefined[name] = np.nonzero(~finite)[0][0]
        # In the order of their times, so that it does not matter where a batch ends.
        for name in sorted(first_undefined, key=first_undefined.__getitem__):
            self._job.warn(
                f"observables.{name} is infinite or undefined in places, so its mean is too."
            )
        self._frames.append({"time": times, **scalars}, arrays)

    def discard(self, keep: int = 0) -> None:
        """Forget all frames but the first `keep`, because the simulation goes back in time."""
        self._writing = True
        self._frames = self._frames.copied(keep)
        self._writing = False

    def regrid_batches(self, regrid: Callable[[int, Arrays], Arrays]) -> None:
        """Replace the arrays of each batch of frames by `regrid(number of its first, arrays)`."""
        self._writing = True
        self._frames = self._frames.copied(len(self), regrid)
        self._writing = False

    def poll(self) -> None:
        """Report progress, write a checkpoint if one is due, and raise Interrupted to stop."""
        control, time, end = self._job.control, self._simulation.time, self.times[-1]
        control.reporter.progress(self._job.request.command, time / end)
        self._writing = True
        if control.should_stop():
            raise self._recorder.interruption(self._content(), f"at t = {time:.6g} of {end:g}")
        if self._frames.full or self._recorder.checkpoint_due:
            self._recorder.checkpoint(self._content())
        self._writing = False

    def _content(self) -> Content:
        simulation, content = self._simulation, self._simulation.content()
        content.frames = frames = self._frames
        content.summary["end_time"] = simulation.time
        content.restart |= {
            "next_time": self.times[min(len(frames), len(self.times) - 1)],
            "last_time": self.times[-1],
            "settled": simulation.settled and frames.series["time"][-1] == simulation.time,
        }
        return content
