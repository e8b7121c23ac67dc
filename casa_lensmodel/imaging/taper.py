"""Lower the resolution of compressed data, with no new pass over the visibilities."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from casa_lensmodel.imaging.compress import Compressed, Pointing
from casa_lensmodel.imaging.settings import TRANSFORMS


def smoothed(image: np.ndarray, sigma_pixels: float, picks: tuple[np.ndarray, ...]) -> np.ndarray:
    """Return `image` convolved with a Gaussian, and sampled at the indices `picks` of each axis."""
    for axis, indices in enumerate(picks):
        image = ndimage.gaussian_filter1d(
            image, sigma_pixels, axis, truncate=TRANSFORMS.smoothing_truncation
        )
        image = image.take(indices, axis, mode="clip")
    return image


def tapered(data: Compressed, sigma_pixels: float, factor: int) -> Compressed:
    """Return the data under a Gaussian uv taper, on every `factor`th pixel.

    Multiplying the weights by a Gaussian smooths the dirty image and the beam alike. The sums are
    kept as they are, so chi2 and the evidence of the result are off by a constant. Within a few
    sigma of the grid's edge it is only approximate.
    """
    grid = data.grid.thinned(factor)
    pixels = tuple(factor * np.arange(n) for n in grid.shape)
    lags = tuple(
        zero + factor * np.arange(-n, n)
        for zero, n in zip(data.grid.shape, grid.shape, strict=True)
    )
    dirty = smoothed(data.dirty, sigma_pixels, pixels)
    beam = smoothed(data.beam, sigma_pixels, lags)
    if not data.pointings:
        return Compressed(grid, dirty, beam, data.sums)
    pointing = Pointing(beam, data.response[::factor, ::factor])
    return Compressed(grid, dirty, beam, data.sums, pointings=(pointing,))
