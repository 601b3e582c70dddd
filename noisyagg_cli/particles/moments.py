"""Sums that follow from a few totals over the sources: of constants, springs and cosines."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from noisyagg_cli.model.kernels import Cosine, RadialKernel
from noisyagg_cli.particles.crowd import Crowd, KernelSum, Summed


def _totals(crowd: Crowd, total: KernelSum, values: Sequence[Any]) -> Summed:
    """For each target species, Σⱼ mⱼ w(xⱼ) times each of the values at xⱼ."""
    own = {
        q: crowd.program.totals(part, [crowd.weight(total, q) * value for value in values])
        for q, part in enumerate(crowd.population.parts)
        if any(q == source for _, source in total.pairs)
    }
    return {
        s: [sum(each) for each in zip(*(own[q] for q in total.sources_of(s)), strict=True)]
        for s in total.targets
    }


def constant_sum(crowd: Crowd, total: KernelSum) -> Summed:
    if total.gradient:
        return {s: [0.0] * crowd.box.dimension for s in total.targets}
    return _totals(crowd, total, [total.kernel.at([np.ones(1)] * crowd.box.dimension).item()])


def mean_sum(crowd: Crowd, total: KernelSum) -> Summed:
    """The gradient for a spring of unlimited reach."""
    assert isinstance(total.kernel, RadialKernel)
    spring = total.kernel.spring
    return {
        s: [spring * (mass * x - moment) for x, moment in zip(crowd.x, moments, strict=True)]
        for s, (mass, *moments) in _totals(crowd, total, [1.0, *crowd.x]).items()
    }


def fourier_sum(crowd: Crowd, total: KernelSum) -> Summed:
    """cos k(x − y) = cos kx cos ky + sin kx sin ky."""
    assert isinstance(total.kernel, Cosine)
    program, sums = crowd.program, crowd.rows(crowd.components(total))
    sine, cosine = crowd.rows(2)
    program.each(crowd.everyone, [(row, 0.0) for row in sums])
    for axis, k, a in total.kernel.waves():
        phase, row = k * crowd.x[axis], sums[axis if total.gradient else 0]
        program.each(crowd.everyone, [(sine, np.sin(phase)), (cosine, np.cos(phase))])
        for s, (sines, cosines) in _totals(crowd, total, [sine, cosine]).items():
            if total.gradient:
                share = a * k * (sine * cosines - cosine * sines)
            else:
                share = -a * (cosine * cosines + sine * sines)
            program.each(crowd.population.parts[s], [(row, row + share)])
    return dict.fromkeys(total.targets, sums)
