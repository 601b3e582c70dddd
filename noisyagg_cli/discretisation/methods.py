"""The choice between the two discretisations in space."""

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.bases.legendre import MAX_POINTS, GaussGrid
from noisyagg_cli.discretisation.finite_volume import FiniteVolumeSystem
from noisyagg_cli.discretisation.grid import Grid
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.discretisation.high_resolution import HighResolutionSystem
from noisyagg_cli.discretisation.momentum import MomentumConservingSystem
from noisyagg_cli.discretisation.spectral import SpectralSystem
from noisyagg_cli.discretisation.system import System
from noisyagg_cli.model import traits
from noisyagg_cli.model.box import AXIS_NAMES
from noisyagg_cli.model.model import Model
from noisyagg_cli.model.variables import TIME

# The finite-volume schemes for a run in time, by the names that checkpoints store.
SCHEMES = {
    "fitted": FiniteVolumeSystem,
    "limited": HighResolutionSystem,
    "momentum-conserving": MomentumConservingSystem,
}
# Noise vanishes where |g| falls below this share of its largest value.
_VANISHING = 1e-2
# By dimension, the points on an axis at which a g that feels the population is judged.
_PROBE_POINTS = {1: 256, 2: 64, 3: 24}
# A front that a pressure drives is about D/|∇P| wide. Once P changes by this many D from one point
# to the next, the Fourier series no longer resolves it.
_STEEP_PRESSURE = 2
# A drift is judged only where the density is above this share of its peak.
_OCCUPIED = 1e-3


def spectral_obstacle(model: Model) -> str | None:
    """Why the spectral method cannot solve this model at all, if it cannot."""
    for species in model.species:
        if not (species.frozen or species.noise.sigma):
            return f"{species.name} has no noise" if model.names else "there is no noise"
    return None


def finite_volume_reason(gridded: GriddedModel, density: Array) -> str | None:
    """Why finite volumes suit this model and density on these very points, if they do."""
    if gridded.grid.boundary == "no-flux":
        return "the box has walls"
    narrow = (_too_narrow(gridded, density, state[TIME]) for state in gridded.model.states)
    return _not_smooth(gridded) or next(filter(None, narrow), None)


def choose_method(gridded: GriddedModel, wanted: str, refined: bool = False) -> tuple[str, str]:
    """The method that the setting `wanted` stands for, and a sentence that says why.

    If the grid will be `refined` to follow the density, only the model itself counts.
    """
    if wanted != "auto":
        return wanted, f"Method: {wanted}."
    if refined:
        reason, smooth = _not_smooth(gridded), "is smooth"
    else:
        reason = finite_volume_reason(gridded, gridded.initial_density())
        smooth = "is smooth and has no walls"
    if reason:
        return "finite-volume", f"Method: finite-volume, because {reason}."
    return "spectral", f"Method: spectral, because the model {smooth}."


def _not_smooth(gridded: GriddedModel) -> str | None:
    """Why the model's solutions are too rough for the spectral method on any grid, if they are."""
    model = gridded.model
    reason = spectral_obstacle(model) or kinked_formula(model)
    return reason or _rough_frozen(gridded) or vanishing_noise(model) or contracting_noise(gridded)


def steady_system(gridded: GriddedModel) -> type[System]:
    """The discretisation in which the steady states of a model without an energy are sought."""
    rough = gridded.grid.boundary == "no-flux" or _not_smooth(gridded)
    return FiniteVolumeSystem if rough else SpectralSystem


def scheme_for(model: Model) -> str:
    """The key in `SCHEMES` of the finite volumes with which a run in time begins."""
    return "limited" if traits.may_form_fronts(model) else "fitted"


def system_for(gridded: GriddedModel, method: str, scheme: str | None = None) -> System:
    """The named discretisation of a model. Between walls, the spectral one takes Gauss points."""
    if method == FiniteVolumeSystem.name:
        return SCHEMES[scheme or scheme_for(gridded.model)](gridded)
    grid = gridded.grid
    if grid.boundary == "no-flux":
        grid = GaussGrid.on(grid, tuple(min(n, MAX_POINTS) for n in grid.shape))
    return SpectralSystem(gridded.on(grid))


def kinked_formula(model: Model) -> str | None:
    """Which local potential, drift, mobility, noise or weight is not smooth, in words; or None."""
    if not all(terms.external.is_smooth(model.box) for terms in model.local_terms):
        return "the external potential has a kink"
    # A weight's seam is smoothed by its convolution, and mass tends to avoid that of a potential.
    exempt = {id(field) for terms in model.local_terms for field in terms.external.terms}
    exempt |= {id(weight) for _, weight in model.weights}
    for key, field in model.fields + model.weights:
        if not field.is_smooth(model.box):
            return f"{key} has a kink or a jump"
        if id(field) not in exempt and field.has_kink_at_seam(model.box):
            return f"{key} does not join up smoothly across the periodic box"
    return None


def _rough_frozen(gridded: GriddedModel) -> str | None:
    """A sentence on a frozen species whose jumps a formula feels, or None.

    No noise ever smooths a frozen species, so only a smooth kernel can hide its jumps.
    """
    model = gridded.model
    felt = {s for name in model.variables for s in model.densities.get(name, ())}
    for field in model.used_mean_fields.values():
        if not field.use.kernel.is_smooth(model.box):
            felt |= set(field.sources)
    for s in model.frozen:
        if s in felt and gridded.starts[s].is_rough(gridded.grid):
            return f"a formula feels the jumps of the frozen {model.species[s].name}"
    return None


def vanishing_noise(model: Model) -> str | None:
    """A sentence on a shape g of the noise that vanishes somewhere in the box, or None.

    A g that feels the population is left to `contracting_noise`.
    """
    axes = AXIS_NAMES[: model.box.dimension]
    for noise in model.noises:
        if noise.shape and noise.shape.variables <= {TIME}:
            features = noise.shape.features(model.box)
            centres = [features.cells.centres[name] for name in axes] if features else []
            for state in noise.shape.states(model.box):
                places = filter(None, [model.box.samples, centres])
                g = np.concatenate([noise.shape.value(x, state).ravel() for x in places])
                if g.min() < 0 < g.max() or np.abs(g).min() <= _VANISHING * np.abs(g).max():
                    return f"{noise.shape_key} makes the noise vanish in places"
    return None


def contracting_noise(gridded: GriddedModel) -> str | None:
    """A sentence on a shape g that vanishes at a place which the population sets, or None.

    Such is |x − mean|, under which all agents may gather in one point. It is judged for the uniform
    density, since any g may vanish where no one is.
    """
    model = gridded.model
    for noise in model.noises:
        if noise.shape and noise.shape.uses_position and noise.shape.variables - {TIME}:
            points = _PROBE_POINTS[model.box.dimension]
            probe = gridded.on(Grid.on(model.box, (points,) * model.box.dimension))
            state = probe.cell_variables.of(probe.uniform_density, 0.0)
            g = noise.shape.value(probe.grid.coordinates, state)
            least, most = np.abs(g).min(), np.abs(g).max()
            if g.min() < 0 < g.max() or least < max(_VANISHING, 1 / points) * most:
                return f"{noise.shape_key} makes the noise vanish in places"
    return None


def _too_narrow(gridded: GriddedModel, density: Array, time: float) -> str | None:
    """Why fronts or clusters may become narrower than a cell at this time, if they may."""
    model, grid = gridded.model, gridded.grid
    state = gridded.cell_variables.of(density, time)
    local = np.broadcast_to(gridded.local_diffusion(grid.coordinates, state), density.shape)
    nonlinear = gridded.nonlinear_diffusion(density, state)
    mobilities = np.broadcast_to(gridded.local_mobility(grid.coordinates, state), density.shape)
    for row, (species, terms) in enumerate(zip(density, model.local_terms, strict=True)):
        occupied = species > _OCCUPIED * species.max()
        diffusion = float(np.average(local[row], weights=species * occupied))
        diffusion = diffusion or model.noises[row].diffusion  # g may start from 0 in time
        pressure = terms.pressure.value(grid.coordinates, state.floored)
        steps = (np.abs(np.diff(pressure, axis=axis)).max() for axis in grid.space_axes)
        mobility = mobilities[row].max()
        if mobility * max(steps) > _STEEP_PRESSURE * diffusion:
            return "the pressure makes fronts that the noise is too low to smooth over a cell"
        compression = 0.0  # the rise over one cell of a potential whose force is the drift
        for axis, (h, component) in enumerate(zip(grid.spacing, terms.drift, strict=True)):
            slope = np.gradient(component.value(grid.coordinates, state), axis=axis)
            compression = max(compression, -h / 2 * slope[occupied].min())
        rise = mobility * (_rise_over_one_cell(gridded, row, time) + compression)
        if not traits.can_collapse(model) and rise > (diffusion + nonlinear[row].max()) / 2:
            return "the noise is so low that a cluster can be narrower than a cell"
    return None


def _rise_over_one_cell(gridded: GriddedModel, row: int, time: float) -> float:
    """How much the potential of the moving species `row` can rise over one cell.

    That is estimated for all the mass in one place, at the bottom of the external potential. A
    cluster is about as wide as the distance over which the potential rises by D.
    """
    model, s = gridded.model, gridded.model.moving[row]
    r = float(gridded.grid.spacing.max()) * np.array([1e-9, 1, 2])
    rises = []
    for axis in range(model.box.dimension):
        total = np.zeros(3)
        for q in model.moving:
            for kernel in model.kernels(s, q):
                # A short Fourier series is smooth, and a repulsive core narrows nothing.
                if kernel.highest_mode or kernel.singularity(model.box.diameter) > 0:
                    continue
                both_sides = kernel.ray(axis, 1).value(r) + kernel.ray(axis, -1).value(r)
                total += model.species[q].mass * both_sides / 2
        at_zero, one, two = total
        bend = (two - 2 * one + at_zero) / 2
        # A cusp needs the whole mass in one place to be that narrow, which noise rarely allows.
        rises.append(float(bend + (one - at_zero - bend) / 8))
    timed = model.local_terms[row].timed.value(gridded.grid.coordinates, {TIME: time})
    external = gridded.potential.fixed[row] + timed
    bottom = np.unravel_index(np.argmin(external), external.shape)
    bends = [0.0]
    for axis, index in enumerate(bottom):
        if 0 < index < external.shape[axis] - 1:
            line = np.moveaxis(external, axis, -1)[bottom[:axis] + bottom[axis + 1 :]]
            bends.append(float(np.diff(line, 2)[index - 1]) / 2)
    return max(rises) + max(bends)
