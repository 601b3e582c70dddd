"""How particle loops are compiled.

They are serial and release the GIL; Python threads run them on fixed pieces of work, so the bits
do not depend on the number of threads. A compiled function calls only others in its own file,
because Numba's cache does not notice changes elsewhere.
"""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any], reorder: bool = False) -> Callable[..., Any]:
    fastmath = {"reassoc", "contract", "nsz"} if reorder else False
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder for the cache is writable
        return numba.njit(**options)(function)


def compiled_sum(function: Callable[..., Any]) -> Callable[..., Any]:
    """Lets the compiler reorder a sum, and so vectorise it. The function must write to no array.

    A loop that writes is compiled twice, and the addresses of its arrays pick the version. If the
    two could round differently, the bits would depend on where malloc puts things.
    """
    return compiled(function, reorder=True)
