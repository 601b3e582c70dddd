"""`stability`: the spectrum of the linearised PDE at an equilibrium or a stored density."""

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.equilibrium.dispersion import dispersion_relation
from noisyagg_cli.equilibrium.linearisation import by_differences, linearise
from noisyagg_cli.equilibrium.newton import nearest_equilibrium
from noisyagg_cli.equilibrium.spectrum import Spectrum, leading_spectrum
from noisyagg_cli.equilibrium.state import State
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.experiments.minimize import descend_from_start, disqualification
from noisyagg_cli.running.job import Job
from noisyagg_cli.running.recorder import Recorder
from noisyagg_cli.space.finite_volume_flow import FiniteVolumeFlow
from noisyagg_cli.space.methods import finite_volume_reason
from noisyagg_cli.space.observables import describe
from noisyagg_cli.space.resolution import state_warnings
from noisyagg_cli.storage.content import Content, space_axes
from noisyagg_cli.storage.result import Result


def run(recorder: Recorder, earlier: Result | None) -> None:
    job = recorder.job
    gridded, grid, section = job.gridded, job.gridded.grid, job.request.section
    density = _state(job)
    linear = linearise(gridded, density)
    if not linear.spectral:
        reason = finite_volume_reason(gridded) or "the Gibbs state is not smooth on this grid"
        job.note(f"The spectrum is of second order, by finite volumes, because {reason}.")
    if section.jacobian == "finite-difference":
        linear = by_differences(linear)
    spectrum = leading_spectrum(linear, section.eigenvalues, job.pulse)
    job.warn(*state_warnings(density, grid, linear.flow.gauge))
    _report(job, spectrum)

    # A state may be stationary under either discretisation.
    flows = (linear.flow, FiniteVolumeFlow(gridded))
    speed = min(float(np.abs(flow.rate(density)).max()) for flow in flows) / density.max()
    if section.file and speed > 1e-5 * spectrum.scale:
        job.warn(
            f"The state is not stationary (it changes at the relative rate {speed:.1e}), so its "
            "spectrum does not decide stability. Check that the config is the one that made it, "
            "or evolve it for longer."
        )

    axes = space_axes(grid)
    others = spectrum.eigenvalues.real[~spectrum.is_symmetry]
    summary = {
        "verdict": spectrum.verdict,
        "leading_eigenvalue": spectrum.leading,
        "unstable_modes": int((others > spectrum.margin).sum()),
        "symmetry_modes": int(spectrum.is_symmetry.sum()),
        "method": linear.flow.name,
        "jacobian": section.jacobian,
        "residual": speed,
        "energy": gridded.energy(density).total if gridded.model.has_energy else None,
        **describe(density, grid),
    }
    datasets = {
        "density": (axes, density),
        "eigenvalues_real": (("mode",), spectrum.eigenvalues.real),
        "eigenvalues_imag": (("mode",), spectrum.eigenvalues.imag),
        "symmetry_mode": (("mode",), spectrum.is_symmetry),
        "modes": (("mode", *axes), spectrum.modes),
    }
    if gridded.homogeneous:
        dispersion = dispersion_relation(gridded)
        summary["critical_sigma"] = dispersion.critical_sigma
        datasets["wavenumber"] = (("wavenumber",), dispersion.wavenumbers)
        datasets["growth_rate"] = (("wavenumber",), dispersion.growth_rates)
    recorder.publish(Content("stability", grid, datasets, summary))


def _state(job: Job) -> Array:
    gridded, section = job.gridded, job.request.section
    if section.file:
        return job.initial.density(gridded.grid)
    if section.state == "minimizer":
        state = descend_from_start(job, gridded).state
        if failure := disqualification(state):
            raise ComputationError(failure)
        return state.density
    start = State.from_density(gridded, job.initial.density(gridded.grid))
    if nearest := nearest_equilibrium(start, job.request.descent.tolerance):
        return nearest.density
    raise ComputationError(
        "Newton's method found no equilibrium near the initial density. Start closer to one, or "
        "use solver.stability.state=minimizer."
    )


def _report(job: Job, spectrum: Spectrum) -> None:
    if not spectrum.converged:
        job.warn("The eigenvalues did not converge. Ask for fewer, or change grid.points.")
    if spectrum.blurred_modes:
        job.warn(
            f"The shapes of {spectrum.blurred_modes} modes are unreliable, because they live where "
            "the density is below round-off. Their eigenvalues are not affected."
        )
    found, wanted = len(spectrum.eigenvalues), job.request.section.eigenvalues
    if spectrum.edge_modes:
        text = (
            "Modes that reach the edge of the box are left out: they move with the box, and stand "
            "for slow diffusion far from the mass."
        )
        if found < wanted:
            job.warn(f"Only {found} of {wanted} modes are reported. {text} A wider box may help.")
        else:
            job.note(text)
