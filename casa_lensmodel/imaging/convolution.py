"""The convolution with the dirty beam: eqs. 13 and 14 of Powell et al. (2021).

The inverse noise covariance of the image depends only on the lag between two pixels (eq. 13):

    C_x^-1 [i, j] = sum over visibilities k of cos(2 pi u_k . (x_i - x_j)) / sigma_k^2.

That is the naturally weighted dirty beam. `BeamConvolution.matrix` is this matrix. Calling a
`BeamConvolution` applies it as in eq. 14: pad with zeros, take the FFT, multiply by the beam's
spectrum, take the inverse FFT and crop. `image_precision` adds the primary beam.

In the paper's operators that is Z^T F^T B F Z. Unlike the paper, Z pads only the mask's bounding
box, to at least twice its size less one pixel. The usual FFTs are our own, in `simd_convolution`.
`cpu_convolution` takes `DuccConvolution` if they fail, and `gpu` has those of a device.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import ducc0
import numpy as np

from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.grid import bounding_box
from casa_lensmodel.imaging.local_gram import LocalColumns
from casa_lensmodel.imaging.settings import TRANSFORMS
from casa_lensmodel.numerics.parallel.threads import in_threads, usable_threads

_COLUMNS_AT_ONCE = 64


class BeamConvolution(ABC):
    """The operator of eq. 14 on the masked pixels, by FFTs on the mask's bounding box.

    The box has the `shape` (mx, my), and `pixels` ([n, 2]) lists the masked pixels in it. `lags` is
    the dirty beam at every lag within the box, as [2 mx - 1, 2 my - 1], in 1/Jy^2.
    """

    @property
    @abstractmethod
    def name(self) -> str:
        """The name of the FFT in use, as a result's `backends` gives it."""

    def __init__(self, data: Compressed, mask: np.ndarray, nthreads: int = 1) -> None:
        box = mask[bounding_box(mask)]
        mx, my = box.shape
        nx, ny = data.grid.shape
        self.lags = data.beam[nx - mx + 1 : nx + mx, ny - my + 1 : ny + my]
        self.pixels = np.argwhere(box)
        self.shape = box.shape
        self._most_threads = nthreads
        self._nthreads = max(1, min(nthreads, box.size // TRANSFORMS.pixels_per_thread))

    def spectrum(self, padded_shape: tuple[int, int]) -> np.ndarray:
        """Return half of the beam's spectrum on a padded box, divided by that box's size."""
        mx, my = self.shape
        kernel = np.zeros(padded_shape)
        kernel[: 2 * mx - 1, : 2 * my - 1] = self.lags
        return ducc0.fft.r2c(np.roll(kernel, (1 - mx, 1 - my), axis=(0, 1)), inorm=2).real

    def __call__(
        self, values: np.ndarray, single: bool = False, scale: float = 1.0, less: float = 0.0
    ) -> np.ndarray:
        """Return `scale` times the convolution of `values`, minus `less` times `values`.

        `values` is [pixel] or [pixel, column]. `single` precision is twice as fast, and good to
        1e-6 of the result's size.
        """
        if len(values) != len(self.pixels):
            raise ValueError(f"{len(values)} values were given for {len(self.pixels)} pixels")
        contiguous = np.ascontiguousarray(values, np.float32 if single else np.float64)
        return self._convolved(contiguous, scale, less).astype(values.dtype, copy=False)

    @abstractmethod
    def _convolved(self, values: np.ndarray, scale: float, less: float) -> np.ndarray:
        """Do the work of `__call__`, in the precision of the contiguous `values`."""

    def gram(self, columns: np.ndarray) -> np.ndarray:
        """Return J^T times the convolution of J, for the `columns` J: [pixel, column].

        It is computed in their precision, and is fastest if most of them are zero at each pixel.
        """
        local = LocalColumns(columns, self.pixels)
        ncolumns = columns.shape[1]
        for_each_column = TRANSFORMS.operations_per_box_pixel * math.prod(self.shape) + columns.size
        if local.operations < ncolumns * for_each_column:
            return local.gram(self.lags, self._most_threads)
        gram = np.zeros((ncolumns, ncolumns))

        def fill(first: int) -> None:
            block = slice(first, first + _COLUMNS_AT_ONCE)
            dirty = self(columns[:, block], columns.dtype == np.float32)
            gram[block, : block.stop] = dirty.T @ columns[:, : block.stop]

        list(in_threads(fill, range(0, ncolumns, _COLUMNS_AT_ONCE), self._most_threads))
        return np.tril(gram) + np.tril(gram, -1).T

    @cached_property
    def matrix(self) -> np.ndarray:
        """The same operator as a dense matrix over the masked pixels (eq. 13)."""
        offsets = (self.pixels @ [self.lags.shape[1], 1]).astype(np.int32)
        zero_lag = self.lags.size // 2
        return self.lags.ravel()[zero_lag + offsets[:, None] - offsets]


class DuccConvolution(BeamConvolution):
    """A `BeamConvolution` by the FFT of ducc0. Rows that hold only padding are skipped."""

    name = "ducc0"

    def __init__(self, data: Compressed, mask: np.ndarray, nthreads: int = 1) -> None:
        super().__init__(data, mask, nthreads)
        mx, my = self.shape
        self._height = ducc0.fft.good_size(2 * mx - 1)
        self._length = ducc0.fft.good_size(2 * my - 1, True)
        self._places = self.pixels @ [self._length, 1]
        self._spectrum = self.spectrum((self._height, self._length))

    def _convolved(self, values: np.ndarray, scale: float, less: float) -> np.ndarray:
        nrows = self.shape[0]
        nthreads = usable_threads(self._nthreads)
        gain = (scale * self._spectrum - less / (self._height * self._length)).astype(values.dtype)
        image = np.empty((nrows, self._length), values.dtype)
        plane = np.empty(gain.shape, np.result_type(values.dtype, np.complex64))
        columns = values.reshape(len(values), -1)
        result = np.empty(columns.shape[::-1], values.dtype)
        for column, convolved in zip(columns.T, result, strict=True):
            image.fill(0.0)
            image.ravel()[self._places] = column
            ducc0.fft.r2c(image, (1,), out=plane[:nrows], nthreads=nthreads)
            plane[nrows:] = 0.0
            ducc0.fft.c2c(plane, (0,), out=plane, nthreads=nthreads)
            plane *= gain
            ducc0.fft.c2c(plane, (0,), False, out=plane, nthreads=nthreads)
            ducc0.fft.c2r(plane[:nrows], (1,), self._length, False, out=image, nthreads=nthreads)
            convolved[:] = image.ravel()[self._places]
        return np.ascontiguousarray(result.T).reshape(values.shape)
