"""What a one-step method offers to the controllers of the step size."""

from abc import ABC, abstractmethod
from typing import ClassVar

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.system import System


class Stepper(ABC):
    """A one-step method for one system. `order` is its order of convergence in time."""

    order: ClassVar[int]
    # Whether each step solves linear systems, which keeps it stable however stiff the system is.
    is_implicit: ClassVar[bool] = False

    def __init__(self, system: System) -> None:
        self.system = system

    @abstractmethod
    def step(self, state: Array, time: float, dt: float, end: float) -> tuple[Array, Array | None]:
        """The state after a step of length `dt`, and an estimate of its local error, if any.

        `end` is time + dt without round-off, so that a step can land exactly on a jump in t.
        """
