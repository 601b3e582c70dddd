"""What a discretisation in space offers to the time steppers and to the stability analysis."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from noisyagg_cli.arrays import Array
from noisyagg_cli.space.gridded import GriddedModel
from noisyagg_cli.space.initial import InitialDensity
from noisyagg_cli.space.resolution import Gauge


class Flow(ABC):
    """The PDE as ∂ₜc = linear · c + nonlinear(c), for the coefficients c of the density.

    The coefficients are called a state. Their basis makes `linear`, the diffusion, diagonal.
    """

    name: ClassVar[str]
    gauge: ClassVar[Gauge]

    def __init__(self, gridded: GriddedModel) -> None:
        self.gridded = gridded
        self.grid = gridded.grid

    @abstractmethod
    def encode(self, density: Array) -> Array: ...

    @abstractmethod
    def decode(self, state: Array) -> Array: ...

    @abstractmethod
    def start(self, initial: InitialDensity) -> Array:
        """The state that best stands for an initial density."""

    def density(self, state: Array) -> Array:
        """The density of an admitted state."""
        return self.decode(state)

    @property
    @abstractmethod
    def linear(self) -> Array: ...

    @abstractmethod
    def nonlinear(self, state: Array) -> Array: ...

    @abstractmethod
    def rate(self, density: Array) -> Array:
        """∂ₜρ."""

    @abstractmethod
    def linearise(self, density: Array) -> Callable[[Array], Array]:
        """The derivative of `rate`, for one change of ρ or a batch."""

    @abstractmethod
    def dissipation(self, density: Array) -> float:
        """−dE/dt."""

    @abstractmethod
    def norm(self, state: Array) -> float:
        """The size of a state or of a change, in which the error of a step is measured."""

    @property
    @abstractmethod
    def uniform_norm(self) -> float:
        """The norm of the uniform density."""

    @abstractmethod
    def admit(self, old: Array, new: Array, time: float, tolerance: float) -> Array | None:
        """The state to go on from after a step from `old` to `new`, or None for a shorter step.

        Raises ComputationError if no step would help.
        """
