"""The computation of `stability` on one grid: the state, then its spectrum."""

from typing import NamedTuple

import numpy as np

from noisyagg_cli.accuracy.equilibria import eigenvalue_errors, finer_model
from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.finite_volume import FiniteVolumeSystem
from noisyagg_cli.discretisation.methods import finite_volume_reason, steady_system
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.experiments.minimize import estimate_error, minimizer_of
from noisyagg_cli.experiments.sections.equilibria import MinimizeSection, StabilitySection
from noisyagg_cli.running.accuracy import Estimate
from noisyagg_cli.running.job import Job
from noisyagg_cli.solvers.equilibria.gibbs_state import GibbsState
from noisyagg_cli.solvers.equilibria.linearisation import LinearisedPDE, by_differences, linearise
from noisyagg_cli.solvers.equilibria.relative_equilibrium import RelativeEquilibrium
from noisyagg_cli.solvers.equilibria.settling import settle
from noisyagg_cli.solvers.equilibria.spectrum import Spectrum, leading_spectrum
from noisyagg_cli.solvers.equilibria.steady_state import SteadyState


class Analysis(NamedTuple):
    """A linearised PDE and its spectrum, with the `errors` that the grid leaves, if estimated."""

    pde: LinearisedPDE
    spectrum: Spectrum
    errors: Array | None


def analyse(
    job: Job, section: StabilitySection, descent: MinimizeSection
) -> tuple[Analysis, Estimate | None]:
    """Find the state and its spectrum on the job's present grid, with their errors if wanted."""
    gridded, finer, estimate = job.gridded, finer_model(job.gridded), None

    def linearised(state: SteadyState) -> LinearisedPDE:
        if not isinstance(state, RelativeEquilibrium):
            return linearise(state.gridded, state.density)
        # Finite differences cannot resolve changes as small as the true tails.
        return state.balanced() if section.jacobian == "exact" else state.linearised

    if section.file and gridded.model.has_energy:  # a stored density may have no logarithm
        pde = linearise(gridded, gridded.initial_density())
        refined = linearise(finer, finer.initial_density()) if job.goal else None
    else:
        state, better = _initial_state(job), None
        if not section.file:
            state = _steady_state(job, state, section, descent)
            if negative := state.negative_mobility():
                raise ComputationError(f"In the steady state that was found, {negative}")
            estimate, better = estimate_error(job, state)
        pde = linearised(state)
        refined = linearised(better or state.on(finer)) if job.goal else None
    if section.jacobian == "finite-difference":
        pde = by_differences(pde)
    spectrum = leading_spectrum(pde, section.eigenvalues, job.pulse)
    if refined is None:
        return Analysis(pde, spectrum, None), None
    errors = eigenvalue_errors(pde, spectrum, refined, job.pulse)
    # No finer grid would cure the part of the errors that is the solver's.
    curable = spectrum.relative_error(np.maximum(errors - spectrum.solver_errors, 0))
    return Analysis(pde, spectrum, errors), (estimate or Estimate(0.0))._replace(other=curable)


def _initial_state(job: Job) -> SteadyState:
    """The initial or stored density, in the formulation that suits the model."""
    gridded, density = job.gridded, job.gridded.initial_density()
    if gridded.model.has_energy:
        return GibbsState.from_density(gridded, density)
    method = steady_system(gridded)
    if not job.request.refines and finite_volume_reason(gridded, density):
        method = FiniteVolumeSystem
    return RelativeEquilibrium(method(gridded), density, observe=job.pulse)


def _steady_state(
    job: Job, start: SteadyState, section: StabilitySection, descent: MinimizeSection
) -> SteadyState:
    """The steady state that `section.state` asks for. Raises ComputationError if there is none."""
    if section.state == "initial":
        if nearest := start.nearest(descent.tolerance, observe=job.pulse):
            return nearest
        raise ComputationError(
            "Newton's method found no equilibrium near the initial density. Start closer to one, "
            "or use solver.stability.state=minimizer."
        )
    if not isinstance(start, RelativeEquilibrium):
        return minimizer_of(job.gridded, descent, job.pulse)
    state, settled = settle(start, descent.tolerance)
    unsettled = "The PDE does not settle from the initial density; it may oscillate"
    if state is None:
        raise ComputationError(
            f"{unsettled}, and Newton's method found no steady state near its path. solve-pde "
            "shows what it does."
        )
    notes = [] if settled else [f"{unsettled}. This is a steady state near its path."]
    job.note_on_closing(*notes)
    return state
