"""The image-plane noise covariance: a convolution with the dirty beam."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from ducc0 import fft

from .compress import Compressed
from .grid import bounding_box


class BeamConvolution:
    """Applies the beam to the masked pixels, by FFTs on the mask's bounding box.

    The transforms are pruned: rows that hold only padding or no masked pixel are skipped.
    """

    def __init__(self, data: Compressed, mask: np.ndarray, nthreads: int = 1) -> None:
        box = mask[bounding_box(mask)]
        (mx, my), (nx, ny) = box.shape, data.grid.shape
        self._lags = data.beam[nx - mx + 1 : nx + mx, ny - my + 1 : ny + my]
        size = (fft.good_size(2 * mx - 1), fft.good_size(2 * my - 1, True))
        kernel = np.zeros(size)
        kernel[: 2 * mx - 1, : 2 * my - 1] = self._lags
        kernel = np.roll(kernel, (1 - mx, 1 - my), axis=(0, 1))
        self._spectrum = fft.r2c(kernel, inorm=2, nthreads=nthreads).real.copy()
        self._pixels = np.argwhere(box)
        self._rows, row_of_pixel = np.unique(self._pixels[:, 0], return_inverse=True)
        self._places = row_of_pixel * size[1] + self._pixels[:, 1]
        self._size, self._nthreads = size, nthreads

    @cached_property
    def _single_spectrum(self) -> np.ndarray:
        return self._spectrum.astype(np.float32)

    def __call__(self, values: np.ndarray, single: bool = False) -> np.ndarray:
        """`single` precision is twice as fast, and good to 1e-6 of the result's size."""
        threads = self._nthreads if self._spectrum.size > 100_000 else 1
        spectrum = self._single_spectrum if single else self._spectrum
        rows = np.zeros((len(self._rows), self._size[1]), spectrum.dtype)
        rows.ravel()[self._places] = values
        plane = np.zeros(spectrum.shape, np.result_type(spectrum, np.complex64))
        plane[self._rows] = fft.r2c(rows, axes=(1,), nthreads=threads)
        fft.c2c(plane, axes=(0,), out=plane, nthreads=threads)
        plane *= spectrum
        fft.c2c(plane, axes=(0,), forward=False, out=plane, nthreads=threads)
        fft.c2r(
            plane[self._rows], axes=(1,), lastsize=self._size[1], forward=False, out=rows,
            nthreads=threads, allow_overwriting_input=True,
        )  # fmt: skip
        return rows.ravel()[self._places].astype(float, copy=False)

    @cached_property
    def matrix(self) -> np.ndarray:
        """The same operator as a dense matrix over the masked pixels."""
        flat = (self._pixels @ [self._lags.shape[1], 1]).astype(np.int32)
        return self._lags.ravel()[self._lags.size // 2 + flat[:, None] - flat]


def convolve(data: Compressed, image: np.ndarray, nthreads: int = 1) -> np.ndarray:
    """The dirty image that the sky `image` would give, over the whole grid."""
    whole = np.ones(data.grid.shape, bool)
    return BeamConvolution(data, whole, nthreads)(image.ravel()).reshape(image.shape)
