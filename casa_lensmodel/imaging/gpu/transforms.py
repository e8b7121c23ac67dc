"""The NUFFT (eqs. 11 and 12 of Powell et al. 2021) and the beam convolution (eq. 14) on a GPU.

The NUFFT uses the Kaiser-Bessel kernel of the paper's appendix A, in `transforms.cu`. Arguments
and results are arrays on the host, unless a method says otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import ducc0
import numpy as np

from casa_lensmodel.imaging.convolution import BeamConvolution
from casa_lensmodel.imaging.gpu.kernels import Kernels, Program
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.imaging.gridder import in_pixels
from casa_lensmodel.imaging.settings import GPU
from casa_lensmodel.numerics.phases import phasors

# The kernel's support radius in uv cells, the zero-padding factor alpha, and the kernel's shape
# parameter beta are those of the paper (section 3.1 and appendix A).
RADIUS = 4
OVERSAMPLING = 2
BETA = math.pi * math.sqrt((2 * RADIUS / OVERSAMPLING * (OVERSAMPLING - 0.5)) ** 2 - 0.8)
PROGRAM = Program("transforms.cu", {"RADIUS": RADIUS, "BETA": BETA})
_BYTES_PER_VISIBILITY = 32
_MOST_VISIBILITIES = 2**26  # in one launch, whose indices have 32 bits
_MOST_IMAGES = 32  # in one FFT


def _most_items(cupy: Any, nbytes: int, limit: int) -> int:
    """Return how many items of `nbytes` each the device has room for, from 1 to `limit`."""
    free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
    return max(1, min(int(GPU.memory_fraction * free / nbytes), limit))


def _slices(count: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


class DeviceGridder:
    """The NUFFT on the device. It is good to about 1e-7, which a support radius of 4 gives."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._kernels = Kernels(cupy, PROGRAM)

    def _launch(self, name: str, turns: np.ndarray, values: Any, plane: Any) -> None:
        """Run the kernel "grid" or "degrid" between `values` and the uv `plane`.

        `turns` holds the uv points in turns a pixel, as [n, 2].
        """
        uv = self._cupy.asarray(np.ascontiguousarray(turns, np.float64))
        self._kernels.launch(name, len(turns), uv, values, plane, len(turns), *plane.shape)

    def _padding(self, grid: Grid) -> tuple[Any, tuple[Any, Any], Any]:
        """Return an empty uv plane, the image's indices in its transform, and the kernel's taper.

        These give the zero-padding and the apodisation correction of eq. 11.
        """
        cupy = self._cupy
        places = []
        tapers = []
        shape = tuple(ducc0.fft.good_size(OVERSAMPLING * n) for n in grid.shape)
        for n, size in zip(grid.shape, shape, strict=True):
            offsets = np.arange(n) - n // 2
            root = np.sqrt(BETA**2 - (2 * np.pi * RADIUS * offsets / size) ** 2)
            places.append(cupy.asarray(offsets % size))
            tapers.append(cupy.asarray(np.sinh(root) / root))
        plane = cupy.zeros(shape, dtype=np.complex128)
        return plane, (places[0][:, None], places[1][None, :]), tapers[0][:, None] * tapers[1]

    def to_image(self, uv: np.ndarray, values: np.ndarray, grid: Grid) -> np.ndarray:
        """Return the image of `values` at `uv` (wavelengths), by the transpose of eq. 11."""
        cupy = self._cupy
        turns, shift = in_pixels(uv, grid)
        values = np.ascontiguousarray(values, np.complex128)
        if shift.any():
            values = values * phasors(turns @ shift)
        plane, pixels, taper = self._padding(grid)
        for part in _slices(len(uv), _most_items(cupy, _BYTES_PER_VISIBILITY, _MOST_VISIBILITIES)):
            self._launch("grid", turns[part], cupy.asarray(values[part]), plane)
        return cupy.asnumpy(cupy.fft.fft2(plane)[pixels].real / taper)

    def to_visibilities(self, uv: np.ndarray, image: np.ndarray, grid: Grid) -> np.ndarray:
        """Return the visibilities at `uv` (wavelengths) of `image` (Jy/pixel), by eq. 11."""
        cupy = self._cupy
        turns, shift = in_pixels(uv, grid)
        plane, pixels, taper = self._padding(grid)
        plane[pixels] = (cupy.asarray(image, dtype=np.float64) / taper).astype(np.complex128)
        plane = cupy.ascontiguousarray(cupy.fft.ifft2(plane, norm="forward"))
        values = np.empty(len(uv), np.complex128)
        for part in _slices(len(uv), _most_items(cupy, _BYTES_PER_VISIBILITY, _MOST_VISIBILITIES)):
            device_values = cupy.empty(part.stop - part.start, dtype=np.complex128)
            self._launch("degrid", turns[part], device_values, plane)
            values[part] = cupy.asnumpy(device_values)
        if shift.any():
            values = values * phasors(turns @ -shift)
        return values


class DeviceConvolution:
    """The same operator as the convolution `host` (eq. 14), computed on the device."""

    def __init__(self, cupy: Any, host: BeamConvolution) -> None:
        self._cupy = cupy
        rows, columns = (ducc0.fft.good_size(2 * n - 1) for n in host.shape)
        self._shape = (rows, columns)
        self._spectrum = cupy.asarray(np.ascontiguousarray(host.spectrum(self._shape)))
        self._places = cupy.asarray(host.pixels @ [columns, 1])
        self._gains: dict[tuple[float, float, np.dtype], Any] = {}
        # Each image needs about six times its size: for itself, its spectrum, the product with the
        # gain, the result, and the work space of the FFTs. cuFFT needs a plan for each number of
        # images, so their limit does not follow the free memory from call to call.
        size = rows * columns
        self._most_images = _most_items(cupy, 6 * 8 * size, min(2**30 // size, _MOST_IMAGES))

    def _gain(self, scale: float, less: float, dtype: np.dtype) -> Any:
        """Return the factor of each frequency, for transforms that are not normalised."""
        key = (scale, less, dtype)
        if key not in self._gains:
            gain = self._spectrum * float(scale) - float(less) / math.prod(self._shape)
            self._gains[key] = gain.astype(dtype)
        return self._gains[key]

    def __call__(self, values: np.ndarray, scale: float, less: float) -> np.ndarray:
        """Return what `BeamConvolution.__call__` does, in the precision of `values`.

        They go to the device once, and come back once. The host does not rearrange them.
        """
        columns = self._cupy.asarray(values.reshape(len(values), -1))
        return self._cupy.asnumpy(self.in_place(columns, scale, less)).reshape(values.shape)

    def in_place(self, columns: Any, scale: float, less: float) -> Any:
        """Overwrite the device's array `columns` [pixel, column] with the result, and return it."""
        cupy = self._cupy
        size = math.prod(self._shape)
        gain = self._gain(scale, less, columns.dtype)
        for part in _slices(columns.shape[1], self._most_images):
            count = part.stop - part.start
            images = cupy.zeros((count, size), dtype=columns.dtype)
            images[:, self._places] = columns[:, part].T
            spectra = cupy.fft.rfft2(images.reshape(count, *self._shape)) * gain
            images = cupy.fft.irfft2(spectra, s=self._shape, norm="forward").reshape(count, size)
            columns[:, part] = images[:, self._places].T
        return columns
