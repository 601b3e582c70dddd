"""The driver of the method of lines: `integrate` takes a system through a list of times.

    for frame in integrate(system, [0, 1, 2]):
        print(frame.time, frame.density.max())

To choose the start, the stepper or the controller, pass an `Integrator` in place of the system:

    integrate(Integrator(system, state, RODAS, FixedSteps(0.1)), [0, 1, 2])
"""

import itertools
import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.system import System
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.solvers.stepping.controller_state import ControllerState
from noisyagg_cli.solvers.stepping.controllers import AdaptiveSteps, Controller
from noisyagg_cli.solvers.stepping.dense_output import DenseOutput
from noisyagg_cli.solvers.stepping.etdrk4 import ETDRK4
from noisyagg_cli.solvers.stepping.rosenbrock_w import RosenbrockW
from noisyagg_cli.solvers.stepping.stepper import Stepper


class Frame(NamedTuple):
    """The solution at one time, as the coefficients `state` of the system that computed it."""

    time: float
    system: System
    state: Array

    @property
    def density(self) -> Array:
        """An array (species, x…) of the values at the points of `system.grid`."""
        return self.system.density(self.state)


class Integrator:
    """A run in progress: a system and its state, with the stepper and the controller that move it.

    By default it starts from the system's initial density at t = 0, with adaptive steps: by a
    W-method if the system has banded solves, and otherwise by ETDRK4. If the last step has passed
    the present time, `ahead` is its dense output. That, `state` and `progress` are all that a
    checkpoint needs in order to resume the run bit for bit.
    """

    def __init__(
        self,
        system: System,
        state: Array | None = None,
        stepper: Callable[[System], Stepper] | None = None,
        controller: Controller | None = None,
        progress: ControllerState | None = None,
    ) -> None:
        stepper = stepper or (RosenbrockW if system.has_banded_solves else ETDRK4)
        self.system, self.stepper = system, stepper(system)
        self.state = system.start() if state is None else state
        self.controller = controller or AdaptiveSteps()
        self.progress = progress or ControllerState()
        self.ahead: DenseOutput | None = None

    @property
    def time(self) -> float:
        return self.progress.time

    @property
    def frame(self) -> Frame:
        return Frame(self.progress.time, self.system, self.state)

    @np.errstate(all="ignore")
    def attempt_step(self, target: float, gap: float = math.inf) -> bool:
        """Try to go on by one step, but no further than `target`, and say whether that worked.

        A step that is longer than the `gap` between saved times may pass `target`, whose state then
        comes from dense output. A ComputationError means that no step would do, and leaves the last
        good state.
        """
        if self.ahead is None:
            new = self.controller.attempt(self.stepper, self.state, self.progress, target, gap)
            if not isinstance(new, DenseOutput):
                self.state = self.state if new is None else new
                return new is not None
            self.ahead = new
        self.progress.time = min(target, self.ahead.end)
        self.state = self.ahead.at(self.time)
        if self.time == self.ahead.end:
            self.ahead = None
        return True


class Hook:
    """Watches a run from inside `integrate`, and may replace it. This base class does nothing.

    Each method returns the integrator to go on with. That may be one on another grid, or one that
    has gone back in time, in which case `integrate` yields the times from there on again.
    """

    # Set it to end the run once the present saved time has been yielded.
    finished = False

    def after_step(self, run: Integrator, target: float) -> Integrator:
        """Called after each accepted step towards the saved time `target`."""
        return run

    def after_failure(self, run: Integrator, error: ComputationError) -> Integrator:
        """Called when no step will do. Raises, unless it has another way to go on."""
        raise error


def integrate(
    problem: System | Integrator,
    times: Sequence[float],
    hook: Hook | None = None,
    poll: Callable[[], None] = lambda: None,
    done: int = 0,
    dense_output: bool = False,
) -> Iterator[Frame]:
    """Solve a system in time, and yield a frame at each of the ascending `times`.

    Steps land exactly on those times. With `dense_output`, one that is longer than the gap between
    them may pass them instead. `hook` attaches error control. `poll` is called between steps, when
    a checkpoint could be taken, and may raise to stop the run. A resumed run passes the number of
    times that are `done` already.
    """
    run = problem if isinstance(problem, Integrator) else Integrator(problem)
    hook = hook or Hook()
    if done >= len(times) or not (run.time <= times[done] and (np.diff(times) > 0).all()):
        raise ValueError(f"The times must ascend, from t = {run.time:g} or later.")
    for attempts in itertools.count():
        if run.time == times[done]:
            yield run.frame
            done += 1
            if done == len(times) or hook.finished:
                return
        if attempts:
            poll()
        # The gap before the target stands for those after it, so a longer run has the same steps.
        gap = times[done] - times[done - 1] if dense_output and done > 1 else math.inf
        try:
            accepted = run.attempt_step(times[done], gap)
        except ComputationError as error:
            successor = hook.after_failure(run, error)
        else:
            successor = hook.after_step(run, times[done]) if accepted else run
        if successor is not run:
            run, done = successor, min(done, bisect_left(times, successor.time))
