"""How particle loops are compiled.

They are serial and release the GIL; Python threads run them on fixed pieces of work, so results
do not depend on the number of threads. A compiled function calls only others in its own file,
because Numba's cache does not notice changes elsewhere.
"""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _OptionalCache(FunctionCache):
    """A cache whose disk may fail or be full. That only costs the time to compile."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(OSError):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, code: Any) -> None:
        try:
            super().save_overload(signature, code)
        except OSError:
            # The index is written first, so it may now point at the code of an older version.
            with contextlib.suppress(OSError):
                Path(self._cache_file._index_path).unlink()


def compiled(function: Callable[..., Any], reorder: bool = False) -> Callable[..., Any]:
    fastmath = {"reassoc", "contract", "nsz"} if reorder else False
    dispatcher = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath)(function)
    with contextlib.suppress(RuntimeError):  # no folder for the cache is writable
        dispatcher._cache = _OptionalCache(function)
    return dispatcher


def compiled_sum(function: Callable[..., Any]) -> Callable[..., Any]:
    """Lets the compiler reorder a sum, and so vectorise it. The function must write to no array.

    A loop that writes is compiled twice, and the addresses of its arrays pick the version. If the
    two could round differently, results would depend on where the arrays happen to lie in memory.
    """
    return compiled(function, reorder=True)
