"""Use a device only while it gives right answers, and ducc0 otherwise."""

from __future__ import annotations

import logging
import math
import os
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.base.units import ARCSEC
from casa_lensmodel.imaging.compress import Chunk, Compressed, Sums
from casa_lensmodel.imaging.compressor import compress
from casa_lensmodel.imaging.convolution import BeamConvolution
from casa_lensmodel.imaging.cpu_convolution import cpu_convolution
from casa_lensmodel.imaging.gpu.race import Race
from casa_lensmodel.imaging.gpu.transforms import DeviceConvolution, DeviceGridder
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.imaging.gridder import DuccGridder
from casa_lensmodel.imaging.settings import GPU

log = logging.getLogger(__name__)

Result = TypeVar("Result")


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


@cache
def _device_thread() -> ThreadPoolExecutor:
    """Return the one thread that drives the device. CuPy keeps its FFT plans for each thread."""
    return ThreadPoolExecutor(1, "lensmodel-gpu")


# A forked process inherits the executor, but not its thread.
os.register_at_fork(after_in_child=_device_thread.cache_clear)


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
    host = cpu_convolution(data, mask)
    device_convolution = DeviceConvolution(cupy, host)
    pairs = [
        (device.to_image(uv, values, grid), data.dirty),
        (device.to_visibilities(uv, image, grid), cpu.to_visibilities(uv, image, grid)),
    ]
    for dtype in (np.float64, np.float32):
        pairs.append((device_convolution(columns.astype(dtype), 1.0, 0.0), host(columns)))
    errors = [np.abs(result - truth).max() / np.abs(truth).max() for result, truth in pairs]
    return float(np.max(errors))


class GuardedGridder:
    """A `Gridder` that works on the GPU, and falls back on the CPU.

    After any failure of the device, `cpu` does that piece of work and all that follow. Unless the
    device was asked for `always`, work that the CPU does faster is left to it.
    """

    def __init__(self, cupy: Any, cpu: DuccGridder, *, always: bool) -> None:
        self.cupy = cupy
        self._cpu = cpu
        self.race = Race(always=always)
        self._number = cupy.cuda.runtime.getDevice()  # Each thread has a current device of its own.
        self.nthreads = cpu.nthreads
        self.notices: list[Notice] = []
        self.has_solved = False  # whether the device has solved for a source
        self._device: DeviceGridder | None = None
        self._convolutions: weakref.WeakKeyDictionary[BeamConvolution, DeviceConvolution]
        self._convolutions = weakref.WeakKeyDictionary()

    @property
    def name(self) -> str:
        """The name of the back end that now does the gridding."""
        return "gpu" if self._grids_on_device and not self.notices else self._cpu.name

    @lazy
    def _grids_on_device(self) -> bool:
        """Whether the device is the faster on a trial. It is settled once, for the cache's sake."""
        side = GPU.trial_side
        grid = Grid((side, side), 1.0, (side // 2, side // 2))
        uv = np.random.default_rng(0).normal(0.0, 0.1, (GPU.trial_visibilities, 2)) / ARCSEC
        values = np.ones(len(uv), complex)
        return self.race.device_wins(
            "gridding",
            partial(self.attempt, lambda device: device.to_image(uv, values, grid)),
            partial(self._cpu.to_image, uv, values, grid),
        )

    def alone(self) -> GuardedGridder:
        """Return this same gridder; threads take turns on the one device."""
        return self

    def rough(self) -> GuardedGridder:
        """Return this same gridder; the device has one accuracy."""
        return self

    def _start(self) -> DeviceGridder:
        """Return a gridder on the device, once it has passed a test against the CPU."""
        device = DeviceGridder(self.cupy)
        error = _disagreement(self.cupy, device)
        if not error < GPU.tolerance:  # This also catches NaN.
            raise ArithmeticError(f"a test transform differs from that of ducc0 by {error:.1e}")
        log.info("The GPU agrees with ducc0 to %.0e", error)
        return device

    def attempt(self, work: Callable[[DeviceGridder], Result]) -> Result | None:
        """Return the result of `work` on the device, or None if that fails now or has failed."""
        if self.notices:
            return None
        return _device_thread().submit(self._attempt, work).result()

    def _attempt(self, work: Callable[[DeviceGridder], Result]) -> Result | None:
        if self.notices:  # It failed while this work waited.
            return None
        try:
            self.cupy.cuda.runtime.setDevice(self._number)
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

    def _gridded(self, work: Callable[[DeviceGridder], np.ndarray]) -> np.ndarray | None:
        return self.attempt(work) if self._grids_on_device else None

    def to_image(self, uv: np.ndarray, values: np.ndarray, grid: Grid) -> np.ndarray:
        """Return the image of the visibilities `values`; see `Gridder.to_image`."""
        image = self._gridded(lambda device: device.to_image(uv, values, grid))
        return self._cpu.to_image(uv, values, grid) if image is None else image

    def to_visibilities(self, uv: np.ndarray, image: np.ndarray, grid: Grid) -> np.ndarray:
        """Return the visibilities of `image`; see `Gridder.to_visibilities`."""
        values = self._gridded(lambda device: device.to_visibilities(uv, image, grid))
        return self._cpu.to_visibilities(uv, image, grid) if values is None else values

    def convolution(self, data: Compressed, mask: np.ndarray) -> BeamConvolution:
        """Return the convolution with the dirty beam, on the device where that is faster."""
        return _GuardedConvolution(data, mask, self._cpu.convolution(data, mask), self)

    def on_device(self, convolution: BeamConvolution) -> DeviceConvolution:
        """Return the device's lasting copy of a convolution. Only an `attempt` may call this."""
        if convolution not in self._convolutions:
            self._convolutions[convolution] = DeviceConvolution(self.cupy, convolution)
        return self._convolutions[convolution]


class _GuardedConvolution(BeamConvolution):
    """A `BeamConvolution` on the device while `guard` trusts that, and otherwise by `host`."""

    def __init__(
        self, data: Compressed, mask: np.ndarray, host: BeamConvolution, guard: GuardedGridder
    ) -> None:
        super().__init__(data, mask, guard.nthreads)
        self._host = host
        self._guard = guard
        self._has_used_device = False

    @property
    def name(self) -> str:
        return "gpu" if self._has_used_device and not self._guard.notices else self._host.name

    def _convolved(self, values: np.ndarray, scale: float, less: float) -> np.ndarray:
        def on_device(values: np.ndarray) -> np.ndarray | None:
            return self._guard.attempt(lambda _: self._guard.on_device(self)(values, scale, less))

        def on_cpu(values: np.ndarray) -> np.ndarray:
            return self._host(values, values.dtype == np.float32, scale, less)

        # One timing serves all boxes and all numbers of columns that are within a factor of two.
        trial = values.reshape(len(values), -1)[:, : GPU.trial_columns]
        sizes = (math.prod(self.shape).bit_length(), trial.shape[1].bit_length())
        kind = ("convolution", values.dtype.name, *sizes)
        if self._guard.race.device_wins(kind, partial(on_device, trial), partial(on_cpu, trial)):
            result = on_device(values)
            if result is not None:
                self._has_used_device = True
                return result
        return on_cpu(values)
