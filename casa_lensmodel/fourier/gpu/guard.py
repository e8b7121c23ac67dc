"""Use a device only while it gives right answers, and ducc0 otherwise."""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ...errors import Notice
from ...units import ARCSEC
from ..compress import Chunk, Compressed, Sums, compress
from ..convolution import BeamConvolution
from ..grid import Grid
from ..gridder import DuccGridder
from .transforms import DeviceConvolution, DeviceGridder

log = logging.getLogger(__name__)

_AGREEMENT = 1e-5  # of the largest value
# On the CPU, a smaller box takes about as long as the calls to a device would.
_SMALL_BOX = 256**2


@cache
def find_device() -> tuple[Any, str]:
    """The cupy module, or None and the reason."""
    try:
        import cupy
    except Exception as error:  # a broken or half-imported CuPy must not stop the CPU's work
        return None, f"CuPy does not import ({str(error).strip().partition(chr(10))[0]})"
    try:
        if cupy.cuda.runtime.getDeviceCount() > 0:
            return cupy, ""
    except Exception as error:
        return None, f"CUDA finds no device ({error})"
    return None, "CUDA finds no device"


def _disagreement(cupy: Any, device: DeviceGridder) -> float:
    """Between the device and the CPU. The points are crowded, so that lost additions would show."""
    random, grid, cpu = np.random.default_rng(0), Grid((24, 19), 1.0, (10.5, 9.0)), DuccGridder()
    uv = random.uniform(-0.6, 0.6, (5000, 2)) / ARCSEC
    values, image = random.normal(size=(len(uv), 2)) @ [1, 1j], random.normal(size=grid.shape)
    data = compress([Chunk(uv, values, np.ones(len(uv)), Sums(len(uv)))], grid, cpu)
    host, columns = BeamConvolution(data, image > 0), random.normal(size=((image > 0).sum(), 3))
    convolve = DeviceConvolution(cupy, host)
    pairs = [
        (device.to_image(uv, values, grid), data.dirty),
        (device.to_visibilities(uv, image, grid), cpu.to_visibilities(uv, image, grid)),
        *((convolve(columns, single, 1.0, 0.0), host(columns)) for single in (False, True)),
    ]
    return float(np.max([np.abs(a - b).max() / np.abs(b).max() for a, b in pairs]))


class GuardedGridder:
    """After any failure of the device, `cpu` does that piece of work and all that follow.

    Unless the device was asked for `always`, small convolutions are left to the CPU.
    """

    def __init__(self, cupy: Any, cpu: DuccGridder, *, always: bool) -> None:
        self._cupy, self._cpu, self._always = cupy, cpu, always
        self.nthreads, self._turn = cpu.nthreads, threading.Lock()
        self.notices: list[Notice] = []
        self._device: DeviceGridder | None = None

    @property
    def name(self) -> str:
        return self._cpu.name if self.notices else "gpu"

    def alone(self) -> GuardedGridder:
        return self

    def _start(self) -> DeviceGridder:
        device = DeviceGridder(self._cupy)
        if not (error := _disagreement(self._cupy, device)) < _AGREEMENT:
            raise ArithmeticError(f"a test transform differs from that of ducc0 by {error:.1e}")
        log.info("The GPU agrees with ducc0 to %.0e", error)
        return device

    def attempt(self, work: Callable[[DeviceGridder], np.ndarray]) -> np.ndarray | None:
        """None if the device is out of use."""
        with self._turn:
            if self.notices:
                return None
            try:
                self._device = self._device or self._start()
                return work(self._device)
            # CuPy's errors, of its compiler, its loader and each library, share no narrower class.
            except Exception as error:
                cause = "its memory ran out" if isinstance(error, MemoryError) else repr(error)
            message = (
                f"The GPU failed ({cause}), so ducc0 does the rest of the work on the CPU. The "
                "results are sound; nufft='ducc0' avoids this warning."
            )
            self.notices.append(Notice("gpu_fallback", message))
            log.warning("%s", message)
            return None

    def to_image(self, uv: np.ndarray, values: np.ndarray, grid: Grid) -> np.ndarray:
        image = self.attempt(lambda device: device.to_image(uv, values, grid))
        return self._cpu.to_image(uv, values, grid) if image is None else image

    def to_visibilities(self, uv: np.ndarray, image: np.ndarray, grid: Grid) -> np.ndarray:
        values = self.attempt(lambda device: device.to_visibilities(uv, image, grid))
        return self._cpu.to_visibilities(uv, image, grid) if values is None else values

    def convolution(self, data: Compressed, mask: np.ndarray) -> BeamConvolution:
        guarded = _GuardedConvolution(data, mask, self, self._cupy)
        small = math.prod(guarded.shape) < _SMALL_BOX and not self._always
        return self._cpu.convolution(data, mask) if small else guarded


class _GuardedConvolution(BeamConvolution):
    def __init__(
        self, data: Compressed, mask: np.ndarray, guard: GuardedGridder, cupy: Any
    ) -> None:
        super().__init__(data, mask, guard.nthreads)
        self._guard, self._cupy = guard, cupy
        self._device: DeviceConvolution | None = None

    def __call__(
        self, values: np.ndarray, single: bool = False, scale: float = 1.0, less: float = 0.0
    ) -> np.ndarray:
        def work(_: DeviceGridder) -> np.ndarray:
            self._device = self._device or DeviceConvolution(self._cupy, self)
            return self._device(values, single, scale, less)

        result = self._guard.attempt(work)
        return super().__call__(values, single, scale, less) if result is None else result
