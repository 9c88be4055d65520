"""Share whole files among threads, which keeps more cores busy than sharing each file's loops."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from vqtorch.errors import collecting_notices, notify

Item = TypeVar("Item")
Result = TypeVar("Result")


@contextmanager
def working_ahead(
    work: Callable[[Item], Result], items: Sequence[Item], workers: int, cores: int
) -> Iterator[Callable[[Item], Result]]:
    """Start on the items, in order. The function that it gives waits for one's result.

    An item's notices, and its error, come when its result is asked for.
    """
    import torch

    notices: dict[Item, list[str]] = {}

    def quietly(item: Item) -> Result:
        with collecting_notices() as notices[item]:
            return work(item)

    def result(item: Item) -> Result:
        try:
            return futures.pop(item).result()
        finally:
            for notice in notices.pop(item, ()):
                notify(notice)

    threads = torch.get_num_threads()
    pool = ThreadPoolExecutor(workers, thread_name_prefix="vqtorch-worker")
    torch.set_num_threads(max(1, cores // workers))
    try:
        futures = {item: pool.submit(quietly, item) for item in items if workers > 1}
        yield result if workers > 1 else work
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        torch.set_num_threads(threads)
