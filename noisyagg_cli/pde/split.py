"""∂ₜc = L c + N(c, t), with a constant diffusion moved from N into L."""

from noisyagg_cli.arrays import Array
from noisyagg_cli.space.flow import Flow


class Split:
    """`stiffness` is the diffusion that is moved for each species, as the flow gives it."""

    def __init__(self, flow: Flow, stiffness: tuple[float, ...] | None) -> None:
        self._flow = flow
        self._moved = flow.grid.per_species(stiffness) * flow.laplacian if stiffness else None
        self.linear = flow.linear if self._moved is None else flow.linear + self._moved

    def rest(self, nonlinear: Array, state: Array) -> Array:
        return nonlinear if self._moved is None else nonlinear - self._moved * state

    def nonlinear(self, state: Array, time: float) -> Array:
        return self.rest(self._flow.nonlinear(state, time), state)
