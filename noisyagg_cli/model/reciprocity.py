"""Newton's third law, Θₛq(x) = Θ_qs(−x), without which interactions have no energy."""

import itertools
from collections.abc import Sequence

import numpy as np

from noisyagg_cli.model.box import Box
from noisyagg_cli.model.terms import Problems, Term

# Relative to the range of the kernels. It forgives round-off, and nothing that a user would type.
_TOLERANCE = 1e-11


def unreturned_terms(
    terms: Sequence[Term], moving: Sequence[int], names: Sequence[str], box: Box
) -> Problems:
    """The keys of the terms whose forces are not returned. Frozen species need not return any."""
    for s, q in itertools.combinations_with_replacement(moving, 2):
        suspects = [term for term in terms if not _returned([term], s, q, box)]
        if suspects and not _returned(suspects, s, q, box):
            for term in suspects:
                if term.kernel(s, q) and term.kernel(q, s):
                    yield term.key, "is not even: Θ(x) differs from Θ(−x)"
                else:
                    target, source = (s, q) if term.kernel(s, q) else (q, s)
                    route = f"from {names[source]} on {names[target]}"
                    yield term.key, f"acts {route}, and no equal force acts back"


def _returned(terms: Sequence[Term], s: int, q: int, box: Box) -> bool:
    there = list(filter(None, (term.kernel(s, q) for term in terms)))
    back = list(filter(None, (term.kernel(q, s) for term in terms)))
    if there == back and all(kernel.is_even for kernel in there):
        return True
    gaps = box.gaps.samples
    with np.errstate(all="ignore"):
        parts = [kernel.at(gaps) for kernel in there]
        parts += [-kernel.at([-gap for gap in gaps]) for kernel in back]
    allowed = _TOLERANCE * max(np.abs(part).max() for part in parts)
    return not np.ptp(sum(parts)) > allowed
