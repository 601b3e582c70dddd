"""`stability`: the spectrum of the linearised PDE at an equilibrium or a stored density."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from noisyagg_cli.arrays import Array
from noisyagg_cli.config.values import (
    NUMERIC,
    ExistingFile,
    Index,
    Section,
    whole,
)
from noisyagg_cli.equilibrium.dispersion import dispersion_relation
from noisyagg_cli.equilibrium.eigenpairs import is_dense
from noisyagg_cli.equilibrium.linearisation import Linearisation, by_differences, linearise
from noisyagg_cli.equilibrium.newton import nearest_equilibrium
from noisyagg_cli.equilibrium.spectrum import Spectrum, leading_spectrum
from noisyagg_cli.equilibrium.state import State
from noisyagg_cli.errors import ComputationError
from noisyagg_cli.experiments.minimize import (
    StartsFromMinimizer,
    descend,
    disqualification,
    energy_problems,
    noise_problems,
)
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.running.job import Job
from noisyagg_cli.running.recorder import Recorder
from noisyagg_cli.running.resources import Needs, field_bytes, needs_with
from noisyagg_cli.running.start import Start, stored_density
from noisyagg_cli.space.finite_volume_flow import FiniteVolumeFlow
from noisyagg_cli.space.methods import finite_volume_reason
from noisyagg_cli.space.observables import describe
from noisyagg_cli.space.resolution import state_warnings
from noisyagg_cli.storage.content import Content, space_axes
from noisyagg_cli.storage.result import Result

# A stored state counts as stationary if it changes this slowly, against its leading eigenvalues.
_STATIONARY = 1e-5


class StabilitySection(Section):
    eigenvalues: Annotated[int, BeforeValidator(whole(1, 1000)), NUMERIC] = Field(
        10, description="How many to report."
    )
    jacobian: Literal["exact", "finite-difference"] = Field(
        "exact", description="`finite-difference` is the paper's."
    )
    state: Literal["minimizer", "initial"] = Field(
        "minimizer", description="`initial` is the equilibrium nearest to it, stable or not."
    )
    file: ExistingFile | None = Field(None, description="A result to use instead; `--state`.")
    point: Index | None = Field(None, description="Its point, if it is a bifurcation; `--point`.")


class Experiment(StartsFromMinimizer[StabilitySection]):
    command, key, kind, Settings = "stability", "stability", "stability", StabilitySection

    def problems(self) -> Problems:
        yield from noise_problems(self.config.model)
        if not self.section.file:
            yield from energy_problems(self.config.model)

    def used_settings(self) -> dict[str, Any]:
        used = super().used_settings()
        if self.section.file:
            del used["initial"], used["solver"]["minimize"]
        return used

    def start(self) -> Start:
        if not self.section.file:
            return super().start()
        result = Result(self.section.file)
        density, warnings = stored_density(result, self.config.grid, None, self.section.point)
        return Start(density, [], warnings)

    def needs(self) -> Needs:
        grid, count = self.config.grid, max(self.section.eigenvalues, 6)
        arrays = 12 * grid.size if is_dense(grid.shape, count) else 18 * (count + 4)
        return needs_with(grid, arrays * field_bytes(grid), (count + 1) * field_bytes(grid))

    def run(self, recorder: Recorder, earlier: Result | None) -> None:
        job, section = recorder.job, self.section
        linear = linearise(job.gridded, self._state(job))
        if not linear.spectral:
            reason = (
                finite_volume_reason(job.gridded) or "the Gibbs state is not smooth on this grid"
            )
            job.note(f"The spectrum is of second order, by finite volumes, because {reason}.")
        if section.jacobian == "finite-difference":
            linear = by_differences(linear)
        spectrum = leading_spectrum(linear, section.eigenvalues, job.pulse)
        job.warn(*state_warnings(linear.density, job.gridded.grid, linear.flow.gauge))
        _report(job, spectrum, section.eigenvalues)
        speed = _speed(linear)
        if section.file and speed > _STATIONARY * spectrum.scale:
            job.warn(
                f"The state is not stationary (it changes at the relative rate {speed:.1e}), so "
                "its spectrum does not decide stability. Check that the config is the one that "
                "made it, or evolve it for longer."
            )
        recorder.publish(_content(linear, spectrum, section.jacobian, speed))

    def _state(self, job: Job) -> Array:
        gridded = job.gridded
        if self.section.file:
            return job.initial.density(gridded.grid)
        if self.section.state == "minimizer":
            state = descend(gridded, job.initial, self.descent, job.pulse).state
            if failure := disqualification(state):
                raise ComputationError(failure)
            return state.density
        start = State.from_density(gridded, job.initial.density(gridded.grid))
        if nearest := nearest_equilibrium(start, self.descent.tolerance):
            return nearest.density
        raise ComputationError(
            "Newton's method found no equilibrium near the initial density. Start closer to one, "
            "or use solver.stability.state=minimizer."
        )


def _speed(linear: Linearisation) -> float:
    """∂ₜρ relative to the peak. A state may be stationary under either discretisation."""
    flows = (linear.flow, FiniteVolumeFlow(linear.gridded))
    speed = min(float(np.abs(flow.rate(linear.density)).max()) for flow in flows)
    return speed / linear.density.max()


def _content(linear: Linearisation, spectrum: Spectrum, jacobian: str, speed: float) -> Content:
    gridded, grid, density = linear.gridded, linear.gridded.grid, linear.density
    axes = space_axes(grid)
    others = spectrum.eigenvalues.real[~spectrum.is_symmetry]
    summary = {
        "verdict": spectrum.verdict,
        "leading_eigenvalue": spectrum.leading,
        "unstable_modes": int((others > spectrum.margin).sum()),
        "symmetry_modes": int(spectrum.is_symmetry.sum()),
        "method": linear.flow.name,
        "jacobian": jacobian,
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
    return Content("stability", grid, datasets, summary)


def _report(job: Job, spectrum: Spectrum, wanted: int) -> None:
    if not spectrum.converged:
        job.warn("The eigenvalues did not converge. Ask for fewer, or change grid.points.")
    if spectrum.blurred_modes:
        job.warn(
            f"The shapes of {spectrum.blurred_modes} modes are unreliable, because they live where "
            "the density is below round-off. Their eigenvalues are not affected."
        )
    found = len(spectrum.eigenvalues)
    if spectrum.edge_modes:
        text = (
            "Modes that reach the edge of the box are left out: they move with the box, and stand "
            "for slow diffusion far from the mass."
        )
        if found < wanted:
            job.warn(f"Only {found} of {wanted} modes are reported. {text} A wider box may help.")
        else:
            job.note(text)
