"""What particles cannot do, although the density can."""

from collections.abc import Iterator

from noisyagg_cli.model.model import Model
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.model.variables import TIME, split_slope

# Each image of a kernel costs a pair sum of its own.
MAX_IMAGES = 5000


def particle_warnings(model: Model) -> Iterator[str]:
    for jump in model.jumps_in_potentials():
        yield (
            f"{jump}. Particles feel no force from a jump, while the density does, so the solvers "
            "will disagree. Smooth the step, with tanh for example, or use solve-pde. min(r, c)^2 "
            "is continuous, and r^2*(r < c) is not."
        )


def particle_obstacles(model: Model) -> Problems:
    for key, name in model.local_densities.items():
        yield (
            key,
            f"uses the local density {name}, which particles do not have. Use a narrow mean field "
            "in its place, such as mean_fields: {near: {type: gaussian, strength: …, length: …}}, "
            "or use solve-pde.",
        )
    for name, field in model.used_mean_fields.items():
        if name in model.variables and field.use.kernel.singularity(model.box.diameter):
            yield (
                field.key,
                "is infinite at r = 0, and a particle counts itself in a mean field. Soften the "
                "kernel, as in 1/sqrt(r^2 + 0.01).",
            )
    for noise in model.noises:
        used = noise.shape.variables - {TIME} if noise.shape else ()
        if noise.calculus == "stratonovich" and any(split_slope(n)[1] is not None for n in used):
            yield (
                noise.shape_key,
                "uses the slope of a mean field, so particles would need its second derivative for "
                "Stratonovich noise. Make the slope a mean field of its own, or use Itô noise.",
            )
    for key, kernel in model.used_kernels.items():
        if model.box.periodic and kernel.images > MAX_IMAGES:
            yield (
                f"{key}.images",
                f"gives each particle {kernel.images} images, past the limit of {MAX_IMAGES}. "
                "Widen the box, or use solve-pde.",
            )
