"""A smooth step from 1 to 0, which cuts a kernel off and adds few Fourier modes to it.

It is the integral of the Kaiser–Bessel window I₀(β √(1 − t²)) on −1 ≤ t ≤ 1, whose spectrum falls
to about e^(−β) at the wavenumber β. An erfc needs twice that wavenumber. The integral is replaced
by a polynomial, so that it can be compiled.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

# β, for which the series of a cut-off kernel is shortest at the accuracy of an exact sum.
_SHAPE = 33.0
# The degree in t² at which the polynomial is as accurate as that.
_DEGREE = 21


class Window(NamedTuple):
    """A function of the distance that is 1 up to `inner`, and 0 from `outer` on."""

    inner: float
    outer: float

    def __call__(self, r: Any) -> Any:
        t = (r - (self.inner + self.outer) / 2) * (2 / (self.outer - self.inner))
        t = np.minimum(np.maximum(t, -1.0) if self.inner else t, 1.0)
        return 0.5 - t * _estrin(_coefficients(), t * t - 0.5)

    @property
    def bandwidth(self) -> float:
        """The wavenumber beyond which the window's spectrum is negligible."""
        return 2 * _SHAPE / (self.outer - self.inner)


@cache
def _coefficients() -> list[float]:
    """The coefficients, from the constant up, of the polynomial p in the window's smooth step.

    On [−1, 1], t p(t² − ½) rises from −½ to ½ like the integral of the Kaiser–Bessel function.
    """
    bell = Chebyshev.interpolate(lambda t: np.i0(_SHAPE * np.sqrt(1 - t * t)), 4 * _DEGREE)
    integral = bell.integ(lbnd=0)
    even = Chebyshev.interpolate(lambda s: integral(s**0.5) / s**0.5, _DEGREE, domain=[0, 1])
    centred = even.convert(kind=Polynomial, domain=[0, 1], window=[-0.5, 0.5])
    return list((centred / (2 * centred(1.0))).coef)


def _estrin(coefficients: Sequence[float], x: Any) -> Any:
    """A polynomial by Estrin's scheme, whose products, unlike Horner's, can run at once."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], [*coefficients[1::2], 0.0], strict=False)
        coefficients, x = [low + high * x for low, high in pairs], x * x
    return coefficients[0]
