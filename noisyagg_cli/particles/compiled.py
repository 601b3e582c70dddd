"""How particle loops are compiled.

They are serial and release the GIL; Python threads run them on fixed pieces of work, so the bits
do not depend on the number of threads. A compiled function calls only others in its own file,
because Numba's cache does not notice changes elsewhere.
"""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    # Reassociation lets sums be vectorised; NaN and infinity keep their meaning.
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder for the cache is writable
        return numba.njit(**options)(function)
