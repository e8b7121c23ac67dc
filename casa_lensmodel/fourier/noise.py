"""Dirty images of pure noise, from the beam alone."""

from __future__ import annotations

import numpy as np
from scipy import fft, signal

from .compress import Compressed, Pointing


class NoiseImages:
    """Their covariance is the beam times a window, which keeps its spectrum positive. So the far
    sidelobes are lowered, as if the uv coverage were smoothed.
    """

    def __init__(self, data: Compressed, mask: np.ndarray) -> None:
        self._mask, self._shape, self._parts = mask, data.beam.shape, []
        window = np.outer(*(signal.windows.bohman(n, sym=False) for n in self._shape))
        for each in data.pointings or [Pointing(data.beam, data.response)]:
            power = fft.rfft2(fft.ifftshift(each.beam * window)).real
            self._parts.append((np.sqrt(power.clip(0)).astype(np.float32), each.response[mask]))

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """On the masked pixels, and not divided by the sum of weights."""
        (nx, ny), total = self._mask.shape, np.zeros(1)
        for root, response in self._parts:
            white = fft.rfft2(random.standard_normal(self._shape, np.float32))
            total = total + response * fft.irfft2(root * white, self._shape)[:nx, :ny][self._mask]
        return total
