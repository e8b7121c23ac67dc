"""Work on several threads, for code that releases the interpreter's lock."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_this_thread = threading.local()


def usable_threads(nthreads: int) -> int:
    """Return `nthreads`, or 1 inside one of our own threads, whose siblings fill the cores."""
    if getattr(_this_thread, "is_in_pool", False):
        return 1
    return nthreads


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], nthreads: int
) -> Iterator[Result]:
    """Yield `function(item)` for each item, in order, working on up to `nthreads` at once.

    The caller's thread draws the items, and stays at most one ahead of the work.
    """
    if usable_threads(nthreads) == 1:
        return map(function, items)
    return in_pool(function, items, nthreads)


def run_together(jobs: Sequence[Callable[[], Any]], nthreads: int) -> list[Any]:
    """Call each job, on up to `nthreads` threads, and return their results in order."""
    return list(in_threads(lambda job: job(), jobs, min(nthreads, len(jobs))))


def in_pool(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    nthreads: int,
    *,
    ahead: int = 1,
    abort: Callable[[], None] = lambda: None,
) -> Generator[Result]:
    """Do as `in_threads` does, but never in the caller's thread, which is free to read ahead.

    `ahead` items wait beside those in work. If the caller stops early, `abort` is called to end the
    work that is still running.
    """
    pool = ThreadPoolExecutor(nthreads, initializer=_mark_this_thread)
    running = deque[Future[Result]]()

    def oldest_result() -> Result:
        result = running[0].result()
        running.popleft()
        return result

    try:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) >= nthreads + ahead:
                yield oldest_result()
        while running:
            yield oldest_result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        if not all(future.done() for future in running):
            abort()
        pool.shutdown()


def _mark_this_thread() -> None:
    _this_thread.is_in_pool = True
