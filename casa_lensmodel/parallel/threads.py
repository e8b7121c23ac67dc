"""Work on several threads, for code that releases the interpreter's lock."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], nthreads: int, *, ahead: int = 1,
    abort: Callable[[], None] = lambda: None,
) -> Iterator[Result]:  # fmt: skip
    """Like `map`. The caller's thread draws the items, and stays at most `ahead` of the work.

    If it stops early, `abort` can cut short what is running.
    """
    if nthreads == 1:
        yield from map(function, items)
        return
    pool, running = ThreadPoolExecutor(nthreads), deque[Future[Result]]()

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
