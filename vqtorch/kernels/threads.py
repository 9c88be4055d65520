"""Compile loops with numba, and run them on as many threads as torch uses.

The loops release the GIL and run in a plain thread pool. numba's own `prange` would either abort
in a forked DataLoader worker (OpenMP) or when called from two threads (its work queue).
"""

import logging
import os
import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.core.caching import FunctionCache

PACKAGE = Path(__file__).parents[1]

int64: Callable[[Any], int] = np.int64  # type: ignore[assignment]  # widens, in a compiled loop


def compiled(
    *, reorder_sums: bool = False, allocates: bool = True, inline: bool = False
) -> Callable[[Callable[..., Any]], Any]:
    """numba's `njit` as every kernel uses it.

    `reorder_sums` lets reductions vectorise. A function that never `allocates` does not count
    references to its arrays, an atomic operation each. `inline` is for such helpers of inner loops.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(
            nogil=True,
            error_model="numpy",
            fastmath={"reassoc", "contract"} if reorder_sums else False,
            forceinline=inline,
            _nrt=allocates and not inline,
        )(function)
        with suppress(RuntimeError):  # no folder can be written: each process compiles anew
            dispatcher._cache = _Cache(function)
        return dispatcher

    return decorate


class _Cache(FunctionCache):
    """numba's own notices a change only in the function's file, not in what the function calls."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        folders = (
            Path(self._py_func.__code__.co_filename).parent,
            PACKAGE / "kernels",
            PACKAGE / "bitstream",
        )
        return super()._index_key(signature, codegen), *map(_digest, folders)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # a damaged entry, or one that names a class that is gone
            found = None
            with suppress(OSError):
                self.flush()
        if found is None:
            logging.getLogger("vqtorch").info(
                "compiling for this machine; later runs start at once"
            )
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):  # a full disk
            super().save_overload(signature, result)


@cache
def _digest(folder: Path) -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py"))))


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """Keyed by process id: a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(workers, thread_name_prefix="vqtorch")


def count_parts(count: int, least: int) -> int:
    """How many parts to cut `count` items into.

    It does not depend on the thread count, so neither do sums that are taken part by part.
    """
    return max(1, min(64, count // least))


def run_parts(count: int, parts: int, work: Callable[[int, slice], None]) -> None:
    """Call `work(part, span)` on `parts` equal spans of `range(count)`."""
    waiting = iter(range(parts))

    def drain() -> None:
        for part in waiting:
            work(part, slice(count * part // parts, count * (part + 1) // parts))

    spare = torch.get_num_threads() - 1
    helpers = [_pool(os.getpid(), spare).submit(drain) for _ in range(min(spare, parts - 1))]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


def follow(items: Iterable[Any], work: Callable[[Any], None]) -> None:
    """Call `work` on each item in order: on a second thread, while this one makes the next item."""
    if torch.get_num_threads() == 1:
        for item in items:
            work(item)
        return
    for job in [_pool(os.getpid(), 1).submit(work, item) for item in items]:
        job.result()
