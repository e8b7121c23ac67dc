"""The noise covariance of a sky in Jy/pixel: the dirty beam, within each pointing's response."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .compress import Compressed
from .convolution import BeamConvolution

Maker = Callable[[Compressed, np.ndarray], BeamConvolution]


class Covariance:
    """Over the pixels of `mask`; by default the whole grid."""

    def __init__(
        self, data: Compressed, mask: np.ndarray | None = None, make: Maker = BeamConvolution
    ) -> None:
        mask = np.ones(data.grid.shape, bool) if mask is None else mask
        self._parts = [make(replace(data, beam=each.beam), mask) for each in data.pointings]
        self._parts = self._parts or [make(data, mask)]
        self._responses = [each.response[mask] for each in data.pointings]

    def __call__(
        self, values: np.ndarray, single: bool = False, scale: float = 1.0, less: float = 0.0
    ) -> np.ndarray:
        """As for `BeamConvolution`."""
        if not self._responses:
            return self._parts[0](values, single, scale, less)
        total = -less * values
        for part, response in zip(self._parts, self._responses, strict=True):
            response = response.astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1))
            total += response * part(response * values, single, scale)
        return total

    def of_image(self, image: np.ndarray) -> np.ndarray:
        """For one that covers the whole grid."""
        return self(image.ravel()).reshape(image.shape)

    @property
    def matrix(self) -> np.ndarray:
        """Dense; not to be changed."""
        pairs = zip(self._parts, self._responses, strict=False)
        terms = (response[:, None] * part.matrix * response for part, response in pairs)
        return sum(terms, np.zeros(1)) if self._responses else self._parts[0].matrix


def convolve(data: Compressed, image: np.ndarray) -> np.ndarray:
    """The dirty image that the sky `image` would give, over the whole grid."""
    return Covariance(data).of_image(image) / data.response
