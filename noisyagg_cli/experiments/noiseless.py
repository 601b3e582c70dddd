"""What `minimize` refuses, reports and warns of in a model with a species that has no noise."""

from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.bounds import ceilings_on
from noisyagg_cli.discretisation.diagnostics.edge import height_on_faces
from noisyagg_cli.discretisation.diagnostics.resolution import finer_grid_hint
from noisyagg_cli.discretisation.diagnostics.validity import backward_diffusion
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.model.box import AXIS_NAMES
from noisyagg_cli.model.capacity import capacities
from noisyagg_cli.model.model import Model
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.running.job import Job
from noisyagg_cli.solvers.equilibria.compact_minimizer import swarms
from noisyagg_cli.solvers.equilibria.compact_state import CompactState

# A density falls to 0 at its edge, so U must be convex at all these multiples of it.
_MULTIPLES = (1, 0.8, 0.6, 0.4, 0.2, 0.1, 1e-2, 1e-4)
# With more than this share of a species in one cell, the grid and not the pressure holds it up.
_COLLAPSED = 0.5
# A tail of a species with noise that is below this share of its peak does not feel the box.
_NEGLIGIBLE = 1e-12
# A mobility that vanishes for a larger share of a species is reported.
_STUCK = 1e-6
_NOT_CONVEX = (
    "is not convex at every density from 0 to {:.3g}. Without noise the mass then breaks up on the "
    "scale of the grid. Make U convex, or use a kernel of short range for that attraction."
)
_FILLS_VACUUM = (
    "diffuses even the least density, so the minimizer has no compact support, and is not found "
    "without noise. Write a term D ρ ln ρ as noise, with σ²/2 = D; or use solve-pde."
)


def problems(model: Model) -> Problems:
    """Refuse species without noise whose density nothing bounds, and capacities that overlap."""
    if all(noise.sigma for noise in model.noises):
        return
    weights = np.reshape([c.weights for c in capacities(model)], (-1, len(model.species)))
    counts = np.count_nonzero(weights[:, list(model.moving)], axis=0)
    unbounded = {}
    for row, (noise, terms) in enumerate(zip(model.noises, model.local_terms, strict=True)):
        if not (noise.sigma or terms.pressure or counts[row]):
            unbounded[noise.sigma_key] = (
                "is 0, and nothing else keeps the density bounded, so a minimizer may be made of "
                "point masses. Add noise, a convex potential.internal such as rho^2, or a mobility "
                "such as 1 - rho; or use solve-pde."
            )
    yield from unbounded.items()
    for row in np.flatnonzero(counts > 1)[:1].tolist():
        key = model.mobilities[row][0] if row in model.mobilities else "mobility"
        yield key, "puts a species under two bounds, and minimize keeps only one. Use solve-pde."


def faults(gridded: GriddedModel) -> Problems:
    """The problems that show only on a grid: too little room for a mass, or an unfit pressure."""
    model = gridded.model
    for weights, room in ceilings_on(gridded, capacities(model)):
        needed, held = float((weights * gridded.mass).sum()), gridded.grid.integrate(room)
        if needed > held:
            key = next(key for row, (key, _) in model.mobilities.items() if weights[row].any())
            yield key, f"leaves room for a mass of {held:.6g}, not {needed:.6g}. Widen grid.bounds."
    # No density in the box has a lower peak than the uniform one.
    keys = [term.key for term in model.terms if term.internal_energy]
    if not _is_convex_below(gridded, uniform := gridded.uniform_density):
        yield keys[0], _NOT_CONVEX.format(uniform.sum(axis=0).max())
    elif gridded.fills_vacuum:
        yield keys[0], _FILLS_VACUUM


def arrays_needed(model: Model) -> int:
    """The memory of a descent without noise and of its error estimate, in densities; or else 0."""
    if all(noise.sigma for noise in model.noises):
        return 0
    return (1 + model.box.dimension) * (50 + 10 * len(model.moving))


def _is_convex_below(gridded: GriddedModel, density: Array) -> bool:
    return not any(backward_diffusion(gridded, share * density) for share in _MULTIPLES)


def is_clear_of_edge(gridded: GriddedModel, density: Array) -> bool:
    """Whether a compact support ends short of the faces of a free box, however near it comes."""
    return gridded.noiseless and height_on_faces(density, gridded.grid) < _NEGLIGIBLE


def has_collapsed(state: CompactState) -> bool:
    """Whether most of some species lies in one cell."""
    shares = state.density * state.grid.cell_volume / state.gridded.mass
    return bool(shares.max() > _COLLAPSED)


def disqualification(state: CompactState) -> str | None:
    """Why the grid, and not the model, has shaped a minimizer without noise; or None."""
    if not _is_convex_below(state.gridded, state.density):
        peak = state.density.sum(axis=0).max()
        return f"No minimizer was found: potential.internal {_NOT_CONVEX.format(peak)}"
    if not has_collapsed(state):
        return None
    return (
        "No minimizer was found: the mass concentrates into one cell. Either the attraction beats "
        "the pressure, and U must grow faster with the density, or the swarm is narrower than a "
        f"cell. {finer_grid_hint(state.grid)}"
    )


def support_scalars(job: Job, state: CompactState) -> dict[str, Any]:
    """The volume and the extent of the support, for all species without noise and for each."""
    grid, model = state.grid, state.gridded.model

    def describe(occupied: Array) -> dict[str, float]:
        scalars = {"support_volume": grid.integrate(occupied)}
        for axis, indices in enumerate(np.nonzero(occupied)):
            x, h = grid.axes[axis][indices], grid.spacing[axis]
            name = "support" if grid.dimension == 1 else f"support_{AXIS_NAMES[axis]}"
            low, high = np.clip([x.min() - h / 2, x.max() + h / 2], *grid.bounds[axis]).tolist()
            scalars |= {f"{name}_low": low, f"{name}_high": high}
        return scalars

    rows = zip(model.moving, model.noises, state.support, strict=True)
    supports = {s: support for s, noise, support in rows if not noise.sigma}
    each = [describe(supports[s]) if s in supports else {} for s in range(len(model.names))]
    joint = describe(np.any(list(supports.values()), axis=0))
    return joint | {"support_components": _count_swarms(state)} | job.layout.each(each)


def _count_swarms(state: CompactState) -> int:
    labels = swarms(state)
    return len(np.unique(labels[labels > 0]))


def note_and_warn(job: Job, state: CompactState) -> None:
    """Say where the PDE need not reach this minimizer, or not keep to its bounds."""
    gridded, grid, density = state.gridded, state.grid, state.density
    start = CompactState.nearest(state.constraints, gridded.initial_density())
    if max(_count_swarms(state), _count_swarms(start)) > 1:
        job.note(
            "This descent moves mass across empty space, and so finds one multiplier for all parts "
            "of a support. Without noise the PDE cannot, and may stop with one for each part."
        )
    values = gridded.cell_variables.of(density, 0.0)
    for row, (key, mobility) in gridded.model.mobilities.items():
        stuck = mobility.value(grid.coordinates, values) <= 0
        for bound in state.constraints.bounds:
            stuck = stuck & ~(bound.is_full(density) & (bound.weights[row] > 0))
        if (share := float((density[row] * stuck).sum() / density[row].sum())) > _STUCK:
            job.warn(
                f"{key} is 0 or negative for {100 * share:.3g}% of the mass, so the PDE need not "
                "reach this minimizer. minimize keeps only a bound on a sum of densities at which "
                "all of those species stop. Use solve-pde."
            )
