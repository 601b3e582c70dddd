"""The models of `validation.crowding`, set up for the pairs."""

from validation import crowding
from validation.pairs.models import PARTICLES, REALIZATIONS, Problem, fourier_observables


def draw(seed: int) -> Problem:
    """Particles take the models without a local density, and equilibria are sought in 1D.

    Those need noise, or else a pressure with no capacity and a well, which leaves a single swarm.
    """
    case = crowding.draw(seed)
    settings = case.settings | {"accuracy": max(case.accuracy, 1e-3)}
    evolution = settings | {"observables": fourier_observables(settings["dimension"]), "solver": {}}
    if not case.capacity:
        sizes = {"particles": PARTICLES, "realizations": REALIZATIONS}
        evolution["solver"]["sde"] = sizes | {"dt": settings["time"]["end"] / 200, "seed": seed}
    potential, equilibrium = settings["potential"], None
    has_swarm = "internal" in potential and potential["external"] and not case.capacity
    if settings["dimension"] == 1 and (settings["noise"]["sigma"] or has_swarm):
        equilibrium = {key: value for key, value in settings.items() if key != "time"}
        equilibrium |= {"accuracy": 1e-2, "solver": {"stability": {"eigenvalues": 4}}}
    return Problem(seed, evolution, equilibrium, None, {})
