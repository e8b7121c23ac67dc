"""The inverse noise covariance of the image, C_x^-1: eqs. 13 and 14 of Powell et al. (2021).

It acts on a sky in Jy/pixel. Without a primary beam it is the convolution with the dirty beam B,
which `convolution` computes. With pointings p, whose primary beams are the diagonal matrices P_p,

    C_x^-1 = sum over p of P_p B_p P_p.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.convolution import BeamConvolution
from casa_lensmodel.imaging.cpu_convolution import cpu_convolution

ConvolutionFactory = Callable[[Compressed, np.ndarray], BeamConvolution]


class ImagePrecision:
    """The operator C_x^-1 (eq. 14) on the pixels of `mask`, which by default is the whole grid.

    Its unit is 1/Jy^2. `make` builds the convolution with one dirty beam, on the CPU or on a GPU.
    """

    def __init__(
        self,
        data: Compressed,
        mask: np.ndarray | None = None,
        make: ConvolutionFactory = cpu_convolution,
    ) -> None:
        if mask is None:
            mask = np.ones(data.grid.shape, bool)
        if data.pointings:
            self._convolutions = [
                make(replace(data, beam=pointing.beam), mask) for pointing in data.pointings
            ]
        else:
            self._convolutions = [make(data, mask)]
        self._responses = [pointing.response[mask] for pointing in data.pointings]

    @property
    def name(self) -> str:
        """The name of the FFT in use, as a result's `backends` gives it."""
        return self._convolutions[0].name

    @property
    def pointings(self) -> list[tuple[BeamConvolution, np.ndarray]]:
        """Each pointing's B_p, and the diagonal of its P_p."""
        responses = self._responses or [np.ones(len(self._convolutions[0].pixels))]
        return list(zip(self._convolutions, responses, strict=True))

    def __call__(
        self, values: np.ndarray, single: bool = False, scale: float = 1.0, less: float = 0.0
    ) -> np.ndarray:
        """Return (scale C_x^-1 - less) values, where `values` is [pixel] or [pixel, column].

        `single` asks for single precision, as in `BeamConvolution`.
        """
        if not self._responses:
            return self._convolutions[0](values, single, scale, less)
        total = -less * values
        for convolution, response in zip(self._convolutions, self._responses, strict=True):
            response = response.astype(values.dtype)
            if values.ndim == 2:
                response = response[:, None]
            total += response * convolution(response * values, single, scale)
        return total

    def gram(self, columns: np.ndarray) -> np.ndarray:
        """Return J^T C_x^-1 J for the `columns` J, as `BeamConvolution.gram` does."""
        if not self._responses:
            return self._convolutions[0].gram(columns)
        total = np.zeros(1)
        for convolution, response in zip(self._convolutions, self._responses, strict=True):
            total = total + convolution.gram(response.astype(columns.dtype)[:, None] * columns)
        return total

    def of_image(self, image: np.ndarray) -> np.ndarray:
        """Return C_x^-1 times an image [nx, ny]. The mask must be the whole grid."""
        return self(image.ravel()).reshape(image.shape)

    @property
    def matrix(self) -> np.ndarray:
        """C_x^-1 as a dense matrix [pixel, pixel] (eq. 13). It may be shared: do not change it."""
        if not self._responses:
            return self._convolutions[0].matrix
        total = np.zeros(1)
        for convolution, response in zip(self._convolutions, self._responses, strict=True):
            total = total + response[:, None] * convolution.matrix * response
        return total


def convolve(data: Compressed, image: np.ndarray) -> np.ndarray:
    """Return the dirty image that the sky `image` (Jy/pixel) would give, over the whole grid.

    Like `data.dirty`, it is not divided by the sum of weights.
    """
    return ImagePrecision(data).of_image(image) / data.response
