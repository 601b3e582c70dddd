"""What can be known of a model's solutions without solving it."""

import itertools

import numpy as np

from noisyagg_cli.model.capacity import capacities
from noisyagg_cli.model.kernels import Kernel
from noisyagg_cli.model.model import LocalTerms, Model


def kernels_among_moving(model: Model) -> list[Kernel]:
    """The distinct kernels that moving species exert on moving ones."""
    pairs = itertools.product(model.moving, repeat=2)
    return list({id(kernel): kernel for s, q in pairs for kernel in model.kernels(s, q)}.values())


def can_collapse(model: Model) -> bool:
    """Whether some Θ → −∞ at the origin, so that noise need not prevent a blow-up."""
    is_singular = any(k.singularity(model.box.diameter) < 0 for k in kernels_among_moving(model))
    return is_singular and not all(has_capacity(model, s) for s in model.moving)


def has_capacity(model: Model, species: int) -> bool:
    """Whether the equation keeps the density of a species under some level."""
    return any(capacity.weights[species] for capacity in capacities(model))


def _feels_crowding(model: Model, terms: LocalTerms) -> bool:
    """Whether a species has a pressure, or a drift or a mobility that uses a local density."""
    fields = filter(None, (terms.pressure, terms.mobility, *terms.drift))
    return any(not field.variables.isdisjoint(model.densities) for field in fields)


def may_form_fronts(model: Model) -> bool:
    """Whether some species has no noise, or a velocity that depends on a local density."""
    species = zip(model.local_terms, model.noises, strict=True)
    return any(not noise.sigma or _feels_crowding(model, terms) for terms, noise in species)


def may_jump(model: Model) -> bool:
    """Whether a front may be a jump: with no pressure, at a capacity, or between two species."""
    noiseless = sum(not noise.sigma for noise in model.noises)
    has_pressure = all(terms.pressure for terms in model.local_terms)
    return not has_pressure or bool(capacities(model)) or noiseless > 1


def may_form_point_masses(model: Model) -> bool:
    """Whether some species has no noise, and a velocity that no local density affects."""
    species = zip(model.local_terms, model.noises, strict=True)
    return any(not (noise.sigma or _feels_crowding(model, terms)) for terms, noise in species)


def is_supercritical(model: Model) -> bool:
    """Whether the energy falls without bound as one species, or all, shrink to a point.

    Shrinking by a factor e gains ½ ΣΣ Mₛ M_q · r Θ′ₛq(r) as r → 0, and costs d Σ Tₛ Mₛ in entropy,
    at the temperatures T. A pressure or a capacity is taken to win.
    """
    r = np.array([1e-9 * model.box.diameter])

    def collapses(group: tuple[int, ...]) -> bool:
        masses = {s: model.species[s].mass for s in group}
        pull = sum(
            masses[s] * masses[q] * (r * kernel.ray(0, 1).slope(r)).item()
            for s, q in itertools.product(group, repeat=2)
            for kernel in model.kernels(s, q)
        )
        spread = sum(mass * model.temperatures[model.moving.index(s)] for s, mass in masses.items())
        return pull / 2 >= (1 - 1e-6) * model.box.dimension * spread

    pressureless = tuple(
        s for s in model.moving if not (model.local_terms_of(s).pressure or has_capacity(model, s))
    )
    return any(collapses(group) for group in (pressureless, *((s,) for s in pressureless)) if group)


def has_kinked_kernel(model: Model) -> bool:
    """Whether an interaction or a mean field has a kernel with a kink away from the origin."""
    fields = (field.use.kernel for field in model.used_mean_fields.values())
    return not all(k.is_smooth(model.box) for k in (*kernels_among_moving(model), *fields))


def is_pinned(model: Model) -> bool:
    """Whether anything pins the population to a place: an external potential, or frozen agents."""
    return bool(model.frozen) or any(terms.external for terms in model.local_terms)


def levels_off(model: Model) -> bool:
    """Whether Θ stops rising at long range, so that it cannot hold mass against noise."""
    far = model.box.diameter * np.array([1e4, 1e8])
    with np.errstate(all="ignore"):
        rise = sum(np.diff(k.ray(0, 1).value(far))[0] for k in kernels_among_moving(model))
    return bool(rise < 1e-3 * min(model.temperatures))
