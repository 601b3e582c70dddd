"""Composite Gauss–Legendre quadrature, for integrals of a kernel against waves.

A rule of n nodes is exact for polynomials of degree 2n − 1 on each panel. The nodes are those of
`numpy.polynomial.legendre.leggauss`; see its documentation.
"""

from collections.abc import Iterable
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from noisyagg_cli.arrays import Array, distinct

_gauss = cache(legendre.leggauss)

# 32 Gauss nodes integrate cos(kx) to round-off over a panel that spans this phase.
PANEL_NODES = 32
PANEL_PHASE = 50.0


def gauss_rule(edges: Iterable[float], nodes: int) -> tuple[Array, Array]:
    """The nodes and weights of the rule with that many `nodes` between each two `edges`."""
    ends = distinct(np.fromiter(edges, float))
    t, w = _gauss(nodes)
    half = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + half * (1 + t)).ravel(), (half * w).ravel()
