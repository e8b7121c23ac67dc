"""Choose between the device and the CPU by timing both on the first piece of each kind of work."""

from __future__ import annotations

import logging
from collections.abc import Callable, Hashable
from time import perf_counter

import numpy as np

log = logging.getLogger(__name__)


class Race:
    """Gives each kind of work to the faster side, or with `always` to the device."""

    def __init__(self, *, always: bool) -> None:
        self._always = always
        self._device_wins: dict[Hashable, bool] = {}

    @property
    def uses_device(self) -> bool:
        """Whether the device gets any of the work. It does until the first timing."""
        return not self._device_wins or any(self._device_wins.values())

    def run(
        self,
        kind: Hashable,
        on_device: Callable[[], np.ndarray | None],
        on_cpu: Callable[[], np.ndarray],
    ) -> np.ndarray:
        """Return the result of one piece of work. `on_device` returns None if the device fails."""
        if not self._always and kind not in self._device_wins:
            return self._timed(kind, on_device, on_cpu)
        result = on_device() if self._device_wins.get(kind, True) else None
        return on_cpu() if result is None else result

    def _timed(
        self,
        kind: Hashable,
        on_device: Callable[[], np.ndarray | None],
        on_cpu: Callable[[], np.ndarray],
    ) -> np.ndarray:
        # The first run of each side makes its plans and loads its code, so the second is timed.
        result = on_cpu()
        if on_device() is not None:
            device_seconds = _seconds(on_device)
            cpu_seconds = _seconds(on_cpu)
            log.debug("%s: the GPU takes %.2g s, the CPU %.2g s", kind, device_seconds, cpu_seconds)
            self._device_wins[kind] = device_seconds < cpu_seconds
        return result


def _seconds(work: Callable[[], object]) -> float:
    start = perf_counter()
    work()
    return perf_counter() - start
