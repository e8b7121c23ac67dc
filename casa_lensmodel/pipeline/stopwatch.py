"""Time the steps of a task."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

from casa_lensmodel.base.resources import blas_threads


class Stopwatch:
    """`timings` has the seconds spent in each step so far, and the "total" since the start."""

    def __init__(self) -> None:
        self._started = time.perf_counter()
        self.timings: dict[str, float] = {}

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        """Add the time of the body to the step `name`, and hold BLAS to one thread meanwhile."""
        start = time.perf_counter()
        with blas_threads():
            yield
        self.timings[name] = self.timings.get(name, 0.0) + time.perf_counter() - start
        self.timings["total"] = time.perf_counter() - self._started
