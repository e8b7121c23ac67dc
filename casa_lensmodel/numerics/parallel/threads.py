"""Work on several threads, for code that releases the interpreter's lock."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


_here = threading.local()


def spare(nthreads: int) -> int:
    """`nthreads`, or 1 within one of our threads, as the cores are then taken."""
    return 1 if getattr(_here, "ours", False) else nthreads


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], nthreads: int
) -> Iterator[Result]:
    """Like `map`. The caller's thread draws the items, and stays at most one ahead of the work."""
    return map(function, items) if spare(nthreads) == 1 else in_pool(function, items, nthreads)


def together(jobs: Sequence[Callable[[], Any]], nthreads: int) -> list[Any]:
    """The result of each job."""
    return list(in_threads(lambda job: job(), jobs, min(nthreads, len(jobs))))


def in_pool(
    function: Callable[[Item], Result], items: Iterable[Item], nthreads: int, *, ahead: int = 1,
    abort: Callable[[], None] = lambda: None,
) -> Generator[Result]:  # fmt: skip
    """The same, never in the caller's thread. If it stops early, `abort` ends what is running."""
    pool = ThreadPoolExecutor(nthreads, initializer=setattr, initargs=(_here, "ours", True))
    running = deque[Future[Result]]()

    def first() -> Result:
        result = running[0].result()
        running.popleft()
        return result

    try:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) >= nthreads + ahead:
                yield first()
        while running:
            yield first()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        if not all(future.done() for future in running):
            abort()
        pool.shutdown()
