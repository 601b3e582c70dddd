"""Exact sums in O(N) for separable kernels, Θ(x − y) = Σₖ uₖ(x) vₖ(y).

The sum over the sources then needs only their moments Σⱼ mⱼ w(xⱼ) vₖ(xⱼ). Constants and springs of
unlimited reach are of this kind. So are Fourier series, whose many moments `fourier_sum` takes.
"""

from collections.abc import Sequence
from typing import Any

from noisyagg_cli.model.kernels import RadialKernel
from noisyagg_cli.particles.sums.kernel_sum import KernelSum, SumsByTarget, TracedParticles
from noisyagg_cli.particles.sums.pair_terms import at_origin


def _moments(particles: TracedParticles, term: KernelSum, values: Sequence[Any]) -> SumsByTarget:
    """For each target species, Σⱼ mⱼ w(xⱼ) v(xⱼ) over its sources, for each v in `values`."""
    population, by_source = particles.population, {}
    for q in term.sources:
        strength = population.particle_masses[q] * particles.weight(term)
        by_source[q] = particles.program.sums(population.slices[q], [strength * v for v in values])
    return {
        s: [sum(by_source[q][k] for q in term.sources_of(s)) for k in range(len(values))]
        for s in term.targets
    }


def constant_sum(particles: TracedParticles, term: KernelSum) -> SumsByTarget:
    """The sum of a constant kernel, which is a multiple of the sources' total weight."""
    if term.gradient:
        return {s: [0.0] * particles.box.dimension for s in term.targets}
    return _moments(particles, term, at_origin(term.kernel, particles.box, gradient=False))


def spring_sum(particles: TracedParticles, term: KernelSum) -> SumsByTarget:
    """The gradient sum of a spring of unlimited reach: Σⱼ mⱼ (x − xⱼ) = x Σⱼ mⱼ − Σⱼ mⱼ xⱼ."""
    assert isinstance(term.kernel, RadialKernel)
    spring = term.kernel.spring
    return {
        s: [spring * (mass * x - moment) for x, moment in zip(particles.x, moments, strict=True)]
        for s, (mass, *moments) in _moments(particles, term, [1.0, *particles.x]).items()
    }
