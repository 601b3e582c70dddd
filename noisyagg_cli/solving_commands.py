"""The solving commands, in the order in which `run` does them.

Each is the class `Experiment` of the module in `experiments` that has its name. This table imports
none of them, so that `--help` is quick.
"""

from typing import NamedTuple


class Entry(NamedTuple):
    """A command's line in `--help`, and the arguments of its example."""

    summary: str
    example: str


SOLVING_COMMANDS = {
    "simulate-sde": Entry(
        "Simulate particles and estimate their density.", "hk1d.yaml --set solver.sde.particles=1e4"
    ),
    "solve-pde": Entry("Solve the mean-field equation.", "hk1d.yaml --set noise.sigma=0.07"),
    "minimize": Entry("Find the energy minimizer below the initial density.", "hk1d.yaml --json"),
    "stability": Entry(
        "Find the leading eigenvalues and modes of a state.",
        "hk1d.yaml --state results/hk1d/pde.h5",
    ),
    "bifurcation": Entry(
        "Follow equilibria along a parameter, and find transitions.",
        "hk1d.yaml --set 'solver.bifurcation.range=[0.06, 0.1]'",
    ),
}
