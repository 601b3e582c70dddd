"""What particles cannot do, although the density can."""

from noisyagg_cli.model.model import Model
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.model.variables import TIME, split_slope

# Each image of a kernel costs a pair sum of its own.
MAX_IMAGES = 5000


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
    kernels = [(f.key, f.use.kernel) for f in model.used_mean_fields.values()]
    everyone = range(len(model.species))
    kernels += [
        (t.key, k)
        for t in model.terms
        for s in model.moving
        for q in everyone
        if (k := t.kernel(s, q))
    ]
    for key, kernel in kernels:
        if model.box.periodic and kernel.images > MAX_IMAGES:
            yield (
                f"{key}.images",
                f"gives each particle {kernel.images} images, past the limit of {MAX_IMAGES}. "
                "Widen the box, or use solve-pde.",
            )
