"""Choose between the device and the CPU, by timing both on a small piece of each kind of work."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Hashable
from time import perf_counter

log = logging.getLogger(__name__)


class Race:
    """Remembers which side is the faster for each kind of work. With `always`, the device is."""

    def __init__(self, *, always: bool) -> None:
        self._always = always
        self._device_wins: dict[Hashable, bool] = {}
        self._being_timed: set[Hashable] = set()
        self._requests: Counter[Hashable] = Counter()

    def device_wins(
        self,
        kind: Hashable,
        on_device: Callable[[], object | None],
        on_cpu: Callable[[], object],
        *,
        after: int = 0,
    ) -> bool:
        """Say whether the device should do this kind of work. The two are timed if it is new.

        `on_device` returns None if the device fails. Work that is costly to time is left to the CPU
        until it has been asked for `after` so many times.
        """
        if self._always:
            return True
        if kind not in self._device_wins:
            self._requests[kind] += 1
            # During a timing, other threads take the CPU, and start no timing of their own.
            if self._requests[kind] <= after or kind in self._being_timed:
                return False
            self._being_timed.add(kind)
            try:
                self._time(kind, on_device, on_cpu)
            finally:
                self._being_timed.discard(kind)
        return self._device_wins.get(kind, False)

    def _time(
        self, kind: Hashable, on_device: Callable[[], object | None], on_cpu: Callable[[], object]
    ) -> None:
        """Record which side is the faster, unless the device cannot do this piece of work."""
        # The first run of each side makes its plans and loads its code, so the second is timed.
        if on_device() is None:
            return
        on_cpu()
        device_seconds = _seconds(on_device)
        cpu_seconds = _seconds(on_cpu)
        log.debug("%s: the GPU takes %.2g s, the CPU %.2g s", kind, device_seconds, cpu_seconds)
        self._device_wins[kind] = device_seconds < cpu_seconds


def _seconds(work: Callable[[], object]) -> float:
    start = perf_counter()
    work()
    return perf_counter() - start
