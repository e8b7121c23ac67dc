"""Dirty images of pure noise, from the beam alone."""

from __future__ import annotations

import numpy as np
import scipy
from scipy import fft

from casa_lensmodel.imaging.compress import Compressed, Pointing


class NoiseImages:
    """A generator of random dirty images of noise, on the pixels of `mask`.

    Their covariance is the dirty beam times a window, which keeps its spectrum positive. So the far
    sidelobes are lowered, as if the uv coverage were smoothed.
    """

    def __init__(self, data: Compressed, mask: np.ndarray) -> None:
        self._mask = mask
        self._shape = data.beam.shape
        # Each pointing has the square root of its power spectrum, and its primary beam in the mask.
        self._amplitudes: list[np.ndarray] = []
        self._responses: list[np.ndarray] = []
        window = np.outer(*(scipy.signal.windows.bohman(n, sym=False) for n in self._shape))
        for pointing in data.pointings or [Pointing(data.beam, data.response)]:
            power = fft.rfft2(fft.ifftshift(pointing.beam * window)).real
            self._amplitudes.append(np.sqrt(power.clip(0)).astype(np.float32))
            self._responses.append(pointing.response[mask])

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """Return one image of noise on the masked pixels, not divided by the sum of weights."""
        nx, ny = self._mask.shape
        total = np.zeros(1)
        for amplitude, response in zip(self._amplitudes, self._responses, strict=True):
            white = fft.rfft2(random.standard_normal(self._shape, np.float32))
            image = fft.irfft2(amplitude * white, self._shape)[:nx, :ny]
            total = total + response * image[self._mask]
        return total
