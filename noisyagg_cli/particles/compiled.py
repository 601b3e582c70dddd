"""How the loops that do not depend on the model are compiled, by Numba.

They are serial and release the GIL; Python threads run them on fixed pieces of work, so results
do not depend on the number of threads. A compiled function calls only others in its own file,
because Numba's cache does not notice changes elsewhere.
"""

import contextlib
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.ccallback import CFunc

# The operands of a pass, which are bare pointers.
Numbers = Annotated[Any, numba.float64]
Indices = Annotated[Any, numba.int64]


class _OptionalCache(FunctionCache):
    """A cache whose disk may fail, be full or hold damaged files. That only costs a compilation.

    Each signature and processor has an index of its own. In a shared one, two jobs that save at
    once can leave one's entry pointing at the other's code.
    """

    def _choose_index(self, signature: Any, codegen: Any) -> None:
        key = repr((signature, codegen.magic_tuple())).encode()
        name = f"{self._impl.filename_base}-{hashlib.sha256(key).hexdigest()[:12]}"
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = IndexDataCacheFile(self._cache_path, name, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            self._choose_index(signature, context.codegen())
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            self._drop_index()
            return None

    def save_overload(self, signature: Any, code: Any) -> None:
        try:
            self._choose_index(signature, code.codegen)
            super().save_overload(signature, code)
        except Exception:
            self._drop_index()  # it is written first, so it may point at older code

    def _drop_index(self) -> None:
        with contextlib.suppress(OSError):
            Path(self._cache_file._index_path).unlink()


def _with_cache(compiler: Any, function: Callable[..., Any]) -> Any:
    with contextlib.suppress(RuntimeError):  # no folder for the cache is writable
        compiler._cache = _OptionalCache(function)
    return compiler


@cache
def compiled_pass(function: Callable[..., None]) -> Any:
    """A C function, which has an `address`, from one whose arguments are Numbers and Indices."""
    hints = get_type_hints(function, include_extras=True)
    del hints["return"]
    pointers = tuple(numba.types.CPointer(hint.__metadata__[0]) for hint in hints.values())
    compiler = CFunc(function, (pointers, numba.void), {}, {"error_model": "numpy"})
    _with_cache(compiler, function).compile()
    return compiler


def compiled(function: Callable[..., Any], reorder: bool = False) -> Callable[..., Any]:
    fastmath = {"reassoc", "contract", "nsz"} if reorder else False
    dispatcher = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath)(function)
    return _with_cache(dispatcher, function)


def compiled_sum(function: Callable[..., Any]) -> Callable[..., Any]:
    """Lets the compiler reorder a sum, and so vectorise it. The function must write to no array.

    A loop that writes is compiled twice, and the addresses of its arrays pick the version. If the
    two could round differently, results would depend on where the arrays happen to lie in memory.
    """
    return compiled(function, reorder=True)
