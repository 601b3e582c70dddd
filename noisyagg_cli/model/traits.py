"""What can be known of a model's solutions without solving it."""

import numpy as np

from noisyagg_cli.model.kernels import RadialKernel
from noisyagg_cli.model.model import Model


def radial_kernels(model: Model) -> list[RadialKernel]:
    return [kernel for kernel in model.kernels if isinstance(kernel, RadialKernel)]


def can_collapse(model: Model) -> bool:
    """Whether Θ → −∞ at the origin, so that noise need not prevent a blow-up."""
    return any(kernel.singularity(model.box.diameter) < 0 for kernel in radial_kernels(model))


def levels_off(model: Model) -> bool:
    """Whether Θ stops rising at long range, so that it cannot hold mass against noise."""
    far = model.box.diameter * np.array([1e4, 1e8])
    with np.errstate(all="ignore"):
        rise = sum(float(np.diff(kernel.value(far))[0]) for kernel in radial_kernels(model))
    return rise < 1e-3 * model.noise.diffusion


def conserves_mean(model: Model) -> bool:
    """True for attraction alone, under Itô noise that vanishes on the walls."""
    shape, box = model.noise.shape, model.box
    if shape is None or model.noise.calculus != "ito" or model.external.terms or box.periodic:
        return False
    r = box.diameter * np.linspace(1e-3, 1, 200)
    walls = (np.abs(shape.on_faces(box, axis, box.samples)).max() for axis in range(box.dimension))
    return max(walls) < 1e-7 and all(k.slope(r).min() >= 0 for k in radial_kernels(model))
