"""What can be known of a model's solutions without solving it."""

import itertools

import numpy as np

from noisyagg_cli.model.fields import on_faces
from noisyagg_cli.model.kernels import Kernel
from noisyagg_cli.model.model import Model


def _kernels_among_moving(model: Model) -> list[Kernel]:
    pairs = itertools.product(model.moving, repeat=2)
    return list({id(kernel): kernel for s, q in pairs for kernel in model.kernels(s, q)}.values())


def can_collapse(model: Model) -> bool:
    """Whether some Θ → −∞ at the origin, so that noise need not prevent a blow-up."""
    return any(k.singularity(model.box.diameter) < 0 for k in _kernels_among_moving(model))


def has_landscape(model: Model) -> bool:
    """Whether anything pins the population to a place: an external potential, or frozen agents."""
    return bool(model.frozen) or any(shares.external for shares in model.shares)


def levels_off(model: Model) -> bool:
    """Whether Θ stops rising at long range, so that it cannot hold mass against noise."""
    far = model.box.diameter * np.array([1e4, 1e8])
    with np.errstate(all="ignore"):
        rise = sum(np.diff(k.ray(0, 1).value(far))[0] for k in _kernels_among_moving(model))
    return bool(rise < 1e-3 * min(noise.diffusion for noise in model.noises))


def conserves_mean(model: Model) -> bool:
    """True for one species that only attracts itself, under Itô noise that vanishes on walls."""
    (noise, *_), box = model.noises, model.box
    if noise.shape is None or noise.calculus != "ito" or box.periodic or len(model.species) > 1:
        return False
    if any(field is not noise.shape for _, field in model.fields):
        return False
    faces = (on_faces(box, axis, box.samples) for axis in range(box.dimension))
    r = box.diameter * np.linspace(1e-3, 1, 200)
    attracts = all(k.isotropic and k.ray(0, 1).slope(r).min() >= 0 for k in model.kernels(0, 0))
    return attracts and max(np.abs(noise.shape.value(x)).max() for x in faces) < 1e-7
