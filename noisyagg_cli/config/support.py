"""What a valid config can still get wrong: formulas on its box, and unsupported combinations."""

from collections.abc import Iterator

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.config.loader import Config
from noisyagg_cli.config.solvers import BifurcationSection, MinimizeSection, PdeSection, SdeSection
from noisyagg_cli.equilibrium.differential import differential_obstacle
from noisyagg_cli.model.fields import FormulaField
from noisyagg_cli.model.flow import spectral_obstacle
from noisyagg_cli.model.grid import Grid
from noisyagg_cli.model.kernels import Cosine, FormulaKernel

Problems = Iterator[tuple[str, str]]


def model_problems(config: Config) -> Problems:
    model, potential = config.model, config.settings.potential
    grid = model.grid
    for key, kernel in zip(potential.terms("interaction"), model.kernels, strict=True):
        if isinstance(kernel, Cosine):
            if not grid.periodic:
                yield key, "is `cosine`, which takes its period from a periodic grid.boundary."
            elif 2 * len(kernel.coefficients) >= min(grid.shape):
                yield key, "has more modes than the grid can hold. Raise grid.points."
        elif isinstance(kernel, FormulaKernel):
            yield from ((f"{key}.formula", text) for text in _kernel_faults(kernel, grid))
    for key, term in zip(potential.terms("external"), model.external.terms, strict=True):
        if isinstance(term, FormulaField):
            values = [term.value(grid.coordinates), *term.gradient(grid.coordinates)]
            if place := _first_undefined(sum(map(np.abs, values)), list(grid.axes)):
                yield f"{key}.formula", f"or its gradient is infinite or undefined at {place}."
    if (shape := model.noise.shape) is not None:
        # Particles reach the walls themselves, and fluxes sit between the points.
        axes = [np.linspace(a, b, n + 1) for (a, b), n in zip(grid.bounds, grid.shape, strict=True)]
        for points in (axes, list(grid.axes)):
            if place := _first_undefined(shape.value(np.ix_(*points)), points):
                yield "noise.shape", f"is undefined at {place}. max(0, …) under a root may help."
                return
        if shape.jumps_at_seam(grid) or (isinstance(shape, FormulaField) and shape.jumps(grid)):
            where = "inside the box, or between opposite faces of a periodic one"
            yield (
                "noise.shape",
                f"jumps {where}, which no solver here supports. Make it continuous.",
            )


def _first_undefined(values: Array | float, axes: list[Array]) -> str | None:
    bad = np.argwhere(~(np.abs(values) < 1e100))
    if not len(bad):
        return None
    return ", ".join(f"{n} = {x[i]:.6g}" for n, x, i in zip("xyz", axes, bad[0], strict=False))


def _kernel_faults(kernel: FormulaKernel, grid: Grid) -> Iterator[str]:
    # An irrational offset keeps the samples off isolated points such as the edge of a square root.
    r = kernel.samples * (1 - 2**0.5 * 1e-9)
    bad = ~(np.abs(kernel.value(r)) + np.abs(kernel.slope(r)) < 1e200)
    if bad.any():
        yield f"or its slope is infinite or undefined at r = {r[bad][0]:.6g}."
        return
    near, nearer = np.abs(kernel.value(grid.diameter * np.array([1e-6, 1e-8])))
    if kernel.singularity(grid.diameter) and not nearer < near * 100 ** (grid.dimension - 0.15):
        yield f"is too singular at r = 0: it must grow slower than r^-{grid.dimension - 0.15:g}."


def model_warnings(config: Config) -> Iterator[str]:
    model = config.model
    consequence = (
        "Particles feel no force from a jump, while the density does, so the solvers will disagree."
    )
    for kernel in model.kernels:
        if isinstance(kernel, FormulaKernel) and (jumps := kernel.jumps):
            yield (
                f"The interaction potential jumps at r = {jumps[0]:.6g}. {consequence} Make it "
                "continuous, as min(r, c)^2 is and r^2*(r < c) is not."
            )
    terms = model.external.terms
    if any(isinstance(term, FormulaField) and term.jumps(model.grid) for term in terms):
        yield f"The external potential jumps. {consequence} Smooth the step, with tanh for example."
    if model.tilted:
        yield (
            "The external potential jumps between opposite faces of the periodic box. Its gradient "
            "is used as the force, which drives a current, so there is no energy."
        )


def command_problems(config: Config, section: object) -> Problems:
    """For the command whose `solver` section this is."""
    model, settings = config.model, config.settings
    if isinstance(section, PdeSection | SdeSection) and settings.time is None:
        yield "time", "is missing. Add, for example, time: {end: 10}."
    if isinstance(section, PdeSection):
        obstacle = spectral_obstacle(model)
        if section.method in ("spectral", "semi-implicit") and obstacle:
            yield "solver.pde.method", f"cannot be {section.method}, because {obstacle}. Use auto."
    elif isinstance(section, SdeSection):
        if section.method == "srk" and model.noise.shape is not None:
            yield "solver.sde.method", "cannot be srk, which needs additive noise (no noise.shape)."
        if section.recenter and (model.external.terms or model.grid.boundary == "no-flux"):
            yield "solver.sde.recenter", "needs a model without walls or an external potential."
    else:
        yield from _equilibrium_problems(config, section)


def _equilibrium_problems(config: Config, section: object) -> Problems:
    model = config.model
    swept = isinstance(section, BifurcationSection) and section.parameter == "noise.sigma"
    if model.noise.sigma == 0 and not (swept and vars(section)["range"]):
        yield "noise.sigma", "must be positive here, since ln ρ is the unknown. solve-pde allows 0."
    if not vars(section).get("file"):
        way_out = "Use solve-pde, and then `stability --state` on its result."
        if model.noise.shape is not None:
            reason = "makes the noise state-dependent, so the model has no energy to minimize."
            yield "noise.shape", f"{reason} {way_out}"
        elif model.tilted:
            yield "potential.external", f"is not periodic, so the model has no energy. {way_out}"
    differential = isinstance(section, MinimizeSection) and section.formulation == "differential"
    if differential and (obstacle := differential_obstacle(model)):
        yield "solver.minimize.formulation", f"cannot be differential here: {obstacle}."
