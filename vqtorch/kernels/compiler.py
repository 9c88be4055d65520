"""Compile loops with numba, at first use, and keep them on disk."""

import logging
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial, update_wrapper
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

PACKAGE = Path(__file__).parents[1]

int64: Callable[[Any], int] = np.int64  # type: ignore[assignment]  # widens, in a compiled loop


def compiled(
    *, reorder_sums: bool = False, allocates: bool = True, inline: bool = False
) -> Callable[[Callable[..., Any]], Any]:
    """numba's `njit` as every kernel uses it.

    `reorder_sums` lets reductions vectorise. A function that never `allocates` does not count
    references to its arrays, an atomic operation each. `inline` is for such helpers of inner loops.
    """
    return partial(
        _Loop,
        nogil=True,
        error_model="numpy",
        fastmath={"reassoc", "contract"} if reorder_sums else False,
        forceinline=inline,
        no_cfunc_wrapper=True,
        _nrt=allocates and not inline,
    )


class _Loop:
    """One function, compiled apart for calls from Python and for calls from other loops.

    The second kind does without the code that unpacks Python's arguments, which for a model's
    dozens of arrays takes longer to compile than the function itself.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self._outer = numba.njit(**options)(function)
        self._inner = numba.njit(no_cpython_wrapper=True, **options)(function)
        self._numba_type_ = numba.typeof(self._inner)
        with suppress(RuntimeError):  # no folder can be written: each process compiles anew
            self._outer._cache = _Cache(function)

    def __call__(self, *arguments: Any) -> Any:
        return self._outer(*arguments)


class _Cache(FunctionCache):
    """numba's own notices a change only in the function's file, not in what the function calls."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        own = Path(self._py_func.__code__.co_filename).parent
        folders = own, PACKAGE / "kernels", PACKAGE / "bitstream"
        return super()._index_key(signature, codegen), *map(_digest, folders)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba's own imports its whole compiler first. Stored code needs only the runtime."""
        try:
            rtsys.initialize(context)
            found = self._load_overload(signature, context)
        except Exception:  # a damaged entry, or one that names a class that is gone
            found = None
            with suppress(OSError):
                self.flush()
        if found is None:
            context.refresh()
            logging.getLogger("vqtorch").info("compiling for this machine; later runs need not")
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):  # a full disk
            super().save_overload(signature, result)


@cache
def _digest(folder: Path) -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py"))))
