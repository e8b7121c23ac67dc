"""Do one part of a search on a spare core, before it is known to be needed."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

from casa_lensmodel.inference.optimise.journal import Journal

Result = TypeVar("Result")

_REPORT_SECONDS = 0.5  # between reports of the progress, while the result is awaited


@contextmanager
def in_background(
    work: Callable[[Journal], Result], journal: Journal, nthreads: int
) -> Iterator[Callable[[], Result]]:
    """Yield a function that returns the result of `work`, which is given a journal.

    With several threads the work starts at once, and stops at its next step when the body ends.
    With one, it is done only if its result is asked for.
    """
    if nthreads == 1:
        yield lambda: work(journal)
        return
    is_unwanted = threading.Event()

    def stop_if_unwanted() -> None:
        if is_unwanted.is_set():
            raise CancelledError

    # The checkpoint is written from `journal`, so the other thread must not change that.
    own = Journal(stop_if_unwanted, dict(journal.memory), journal.stage)

    def keep_what_is_done() -> None:
        for key, value in own.memory.copy().items():
            journal.memory.setdefault(key, value)

    def result() -> Result:
        while wait([future], _REPORT_SECONDS).not_done:
            keep_what_is_done()
            journal.advance(max(journal.share, own.share))
        return future.result()

    with ThreadPoolExecutor(1, "lensmodel-background") as pool:
        future = pool.submit(work, own)
        try:
            yield result
        finally:
            is_unwanted.set()
            keep_what_is_done()
