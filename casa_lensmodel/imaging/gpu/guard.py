"""Use a device only while it gives right answers, and ducc0 otherwise."""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.base.units import ARCSEC
from casa_lensmodel.imaging.compress import Chunk, Compressed, Sums
from casa_lensmodel.imaging.compressor import compress
from casa_lensmodel.imaging.convolution import BeamConvolution
from casa_lensmodel.imaging.gpu.transforms import DeviceConvolution, DeviceGridder
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.imaging.gridder import DuccGridder
from casa_lensmodel.imaging.settings import GPU

log = logging.getLogger(__name__)


@cache
def find_device() -> tuple[Any, str]:
    """Return the cupy module and an empty string, or None and the reason why there is no GPU."""
    try:
        import cupy
    except Exception as error:  # a broken or half-imported CuPy must not stop the CPU's work
        first_line = str(error).strip().partition("\n")[0]
        return None, f"CuPy does not import ({first_line})"
    try:
        if cupy.cuda.runtime.getDeviceCount() > 0:
            return cupy, ""
    except Exception as error:
        return None, f"CUDA finds no device ({error})"
    return None, "CUDA finds no device"


def _disagreement(cupy: Any, device: DeviceGridder) -> float:
    """Return the largest relative difference between the device and the CPU, on a small test.

    The uv points are crowded, so that additions lost between the device's threads would show.
    """
    random = np.random.default_rng(0)
    grid = Grid((24, 19), 1.0, (10.5, 9.0))
    cpu = DuccGridder()
    uv = random.uniform(-0.6, 0.6, (5000, 2)) / ARCSEC
    values = random.normal(size=(len(uv), 2)) @ [1, 1j]
    image = random.normal(size=grid.shape)
    mask = image > 0
    columns = random.normal(size=(mask.sum(), 3))
    data = compress([Chunk(uv, values, np.ones(len(uv)), Sums(len(uv)))], grid, cpu)
    cpu_convolution = BeamConvolution(data, mask)
    device_convolution = DeviceConvolution(cupy, cpu_convolution)
    pairs = [
        (device.to_image(uv, values, grid), data.dirty),
        (device.to_visibilities(uv, image, grid), cpu.to_visibilities(uv, image, grid)),
    ]
    for single in (False, True):
        pairs.append((device_convolution(columns, single, 1.0, 0.0), cpu_convolution(columns)))
    errors = [np.abs(result - truth).max() / np.abs(truth).max() for result, truth in pairs]
    return float(np.max(errors))


class GuardedGridder:
    """A `Gridder` that works on the GPU, and falls back on the CPU.

    After any failure of the device, `cpu` does that piece of work and all that follow. Unless the
    device was asked for `always`, small convolutions are left to the CPU.
    """

    def __init__(self, cupy: Any, cpu: DuccGridder, *, always: bool) -> None:
        self._cupy = cupy
        self._cpu = cpu
        self._always = always
        self._lock = threading.Lock()
        self.nthreads = cpu.nthreads
        self.notices: list[Notice] = []
        self._device: DeviceGridder | None = None

    @property
    def name(self) -> str:
        """The name of the back end that is now in use."""
        return self._cpu.name if self.notices else "gpu"

    def alone(self) -> GuardedGridder:
        """Return this same gridder; threads take turns on the one device."""
        return self

    def _start(self) -> DeviceGridder:
        """Return a gridder on the device, once it has passed a test against the CPU."""
        device = DeviceGridder(self._cupy)
        error = _disagreement(self._cupy, device)
        if not error < GPU.tolerance:  # This also catches NaN.
            raise ArithmeticError(f"a test transform differs from that of ducc0 by {error:.1e}")
        log.info("The GPU agrees with ducc0 to %.0e", error)
        return device

    def attempt(self, work: Callable[[DeviceGridder], np.ndarray]) -> np.ndarray | None:
        """Return the result of `work` on the device, or None if that fails now or has failed."""
        with self._lock:
            if self.notices:
                return None
            try:
                if self._device is None:
                    self._device = self._start()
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
        """Return the image of the visibilities `values`; see `Gridder.to_image`."""
        image = self.attempt(lambda device: device.to_image(uv, values, grid))
        return self._cpu.to_image(uv, values, grid) if image is None else image

    def to_visibilities(self, uv: np.ndarray, image: np.ndarray, grid: Grid) -> np.ndarray:
        """Return the visibilities of `image`; see `Gridder.to_visibilities`."""
        values = self.attempt(lambda device: device.to_visibilities(uv, image, grid))
        return self._cpu.to_visibilities(uv, image, grid) if values is None else values

    def convolution(self, data: Compressed, mask: np.ndarray) -> BeamConvolution:
        """Return the convolution with the dirty beam, on the device if that is worthwhile."""
        guarded = _GuardedConvolution(data, mask, self, self._cupy)
        if self._always or math.prod(guarded.shape) >= GPU.min_box_pixels:
            return guarded
        return self._cpu.convolution(data, mask)


class _GuardedConvolution(BeamConvolution):
    """A `BeamConvolution` that runs on the device for as long as `guard` trusts that."""

    def __init__(
        self, data: Compressed, mask: np.ndarray, guard: GuardedGridder, cupy: Any
    ) -> None:
        super().__init__(data, mask, guard.nthreads)
        self._guard = guard
        self._cupy = cupy
        self._device: DeviceConvolution | None = None

    def __call__(
        self, values: np.ndarray, single: bool = False, scale: float = 1.0, less: float = 0.0
    ) -> np.ndarray:
        def work(_: DeviceGridder) -> np.ndarray:
            if self._device is None:
                self._device = DeviceConvolution(self._cupy, self)
            return self._device(values, single, scale, less)

        result = self._guard.attempt(work)
        return super().__call__(values, single, scale, less) if result is None else result
