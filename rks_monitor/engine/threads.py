"""One thread per chunk of splits, in place of torch's own threads.

The engine's operations are too small for torch to share out well, and a sum that is shared out
rounds differently. So every operation runs on one thread, and one seed gives one result however
many threads there are.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")


@contextmanager
def single_threaded() -> Iterator[int]:
    """Run torch on one thread, whatever modes the caller has on; yield the caller's count."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            yield threads
    finally:
        torch.set_num_threads(threads)


def map_chunks(work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """Apply `work` to each item, on up to `threads` threads."""
    threads = min(threads, len(items))
    if threads <= 1:
        return [work(item) for item in items]
    with _pool(threads) as pool:
        return list(pool.map(work, items))


Start = Callable[[Callable[[], Any]], Callable[[], Any]]


@contextmanager
def workers(threads: int) -> Iterator[Start]:
    """Yield a function that starts a task beside the caller, and returns a way to its result."""
    if threads <= 1:
        yield _at_once
        return
    with _pool(threads) as pool:
        yield lambda task: pool.submit(task).result


def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,))


def _at_once(task: Callable[[], Result]) -> Callable[[], Result]:
    result = task()
    return lambda: result
