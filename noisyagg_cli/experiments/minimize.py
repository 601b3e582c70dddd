"""`minimize`: the energy minimizer downhill from the initial density."""

from dataclasses import replace

from noisyagg_cli.equilibrium import minimizer
from noisyagg_cli.equilibrium.differential import solve_differential
from noisyagg_cli.equilibrium.hessian import fourier_margin
from noisyagg_cli.equilibrium.state import State
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.model import traits
from noisyagg_cli.running.job import Job
from noisyagg_cli.running.recorder import Recorder
from noisyagg_cli.space.gridded import GriddedModel
from noisyagg_cli.space.observables import describe
from noisyagg_cli.space.resolution import ROUGHNESS, edge_mass
from noisyagg_cli.storage.content import Content, space_axes
from noisyagg_cli.storage.result import Result

_SPREAD_OUT = 1e-3


def descend_from_start(job: Job, gridded: GriddedModel, watched: bool = True) -> minimizer.Minimum:
    limits = job.request.descent
    start = State.from_density(gridded, job.initial.density(gridded.grid))
    observe = job.pulse if watched else lambda state: None
    return minimizer.minimize(start, limits.tolerance, limits.max_iterations, observe)


def disqualification(state: State) -> str | None:
    """Why a minimizer on the grid stands for none of the continuous problem, if so."""
    edge = edge_mass(state.density, state.grid)
    if edge > _SPREAD_OUT:
        cause = "The box is too small for the density, so widen grid.bounds."
        if not state.gridded.model.external.terms:
            cause = (
                "Nothing confines the density, so it spreads without end. If a cluster should fit, "
                "widen grid.bounds; to keep the mass in, use grid.boundary=no-flux."
            )
        return (
            f"No localized minimizer exists in this box: the descent carries {edge:.1%} of the "
            f"mass to its edge. {cause}"
        )
    if (
        traits.can_collapse(state.gridded.model)
        and ROUGHNESS.measure(state.density) > ROUGHNESS.collapsed
    ):
        return (
            "No minimizer was found: the mass concentrates into one cell. Past the critical "
            "strength of a singular attraction the energy has no lower bound."
        )
    return None


def run(recorder: Recorder, earlier: Result | None) -> None:
    job = recorder.job
    gridded, grid, formulation = job.gridded, job.gridded.grid, job.request.section.formulation
    found = descend_from_start(job, gridded)
    failure = disqualification(found.state)
    if formulation == "differential" and not failure:
        # The integral form supplies only the first guess and the second-order test.
        found = replace(found, state=solve_differential(found.state))
    state = found.state
    if failure:
        job.warnings.append(failure)
    else:
        job.warn(*state.warnings())
        _add_notes(job, found)
    summary = {
        "verdict": "none" if failure else found.verdict,
        "formulation": formulation,
        "energy": state.energy,
        "multiplier": state.multiplier,
        "residual": state.residual,
        "fourier_margin": fourier_margin(state),
        "second_variation": gridded.diffusion * found.curvature,
        **describe(state.density, grid),
        "iterations": found.iterations,
    }
    axes = space_axes(grid)
    datasets = {"density": (axes, state.density), "log_density": (axes, state.log_density)}
    status = "failed" if failure else "complete"
    recorder.publish(Content("minimizer", grid, datasets, summary, status=status))
    if failure:
        raise ComputationError(failure)


def _add_notes(job: Job, found: minimizer.Minimum) -> None:
    gridded, state = job.gridded, found.state
    if found.saddles:
        job.note(
            f"The descent met {found.saddles} saddle(s), and left along an unstable direction."
        )
    if found.verdict == "marginal":
        job.warn("The second variation vanishes in some direction, so the test is inconclusive.")
    elif fourier_margin(state) < 0:
        job.note("The Fourier condition fails, but is only sufficient. The exact test passes.")
    if (
        gridded.grid.boundary == "free"
        and not gridded.model.external.terms
        and traits.levels_off(gridded.model)
    ):
        job.note(
            "Nothing confines this cluster and Θ is bounded, so on ℝᵈ it is only metastable: its "
            "tails, and nothing else, depend on the box."
        )
