"""Lower the resolution of compressed data, with no new pass over the visibilities."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .compress import Compressed, Pointing


def smoothed(image: np.ndarray, sigma_pixels: float, picks: tuple[np.ndarray, ...]) -> np.ndarray:
    """`image` convolved with a Gaussian, at the indices `picks` of each axis."""
    for axis, pick in enumerate(picks):
        image = ndimage.gaussian_filter1d(image, sigma_pixels, axis, truncate=5.0)
        image = image.take(pick, axis, mode="clip")
    return image


def tapered(data: Compressed, sigma_pixels: float, factor: int) -> Compressed:
    """The data under a Gaussian uv taper, on every `factor`th pixel.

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
    dirty, beam = (
        smoothed(data.dirty, sigma_pixels, pixels),
        smoothed(data.beam, sigma_pixels, lags),
    )
    pointings = (Pointing(beam, data.response[::factor, ::factor]),) if data.pointings else ()
    return Compressed(grid, dirty, beam, data.sums, 0.0, pointings)
