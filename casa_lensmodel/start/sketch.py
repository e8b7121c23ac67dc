"""A deconvolved picture of the lensed images, at any resolution."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..fourier.compress import Compressed
from ..fourier.taper import smoothed
from ..prepare.clean import Cleaned

_FWHM = math.sqrt(8 * math.log(2))
_SPACING = 1.3  # of the samples, in sigma
_FAINTEST = 0.01  # of the peak
_SIGNIFICANT = 3.0  # in sigma


@dataclass(frozen=True)
class View:
    """Samples of the sky, smoothed by a Gaussian of `sigma` arcsec and scaled to a peak of 1."""

    points: np.ndarray
    values: np.ndarray
    sigma: float
    floor: float  # values below this mean little
    peaks: np.ndarray  # the numbers of the local maxima, brightest first


class Sketch:
    """The CLEAN components in the mask. `radius` is half their extent, about `middle`."""

    def __init__(self, data: Compressed, mask: np.ndarray, cleaned: Cleaned) -> None:
        self._grid = data.grid
        self._model, self._rms = cleaned.model * mask / data.response, cleaned.rms
        self._beam_sigma = cleaned.beam.width / _FWHM
        if not self._model.any():
            self._model = np.maximum(data.dirty, 0.0) ** 2 * mask + 1e-300 * mask
            self._rms = 0.0
        self.middle, self.radius = enclosing(self._grid.positions(np.argwhere(mask)))
        view = self.view(0.04)
        self.middle, radius = enclosing(view.points[view.values > view.floor])
        self.radius = max(radius - 1.5 * view.sigma, 2 * self._beam_sigma)

    def view(self, blur: float) -> View:
        """The sky, smoothed by `blur` times the radius, but no sharper than the data are."""
        grid, cell = self._grid, self._grid.cell_arcsec
        sharpest = min(max(0.05 * self.radius, 0.7 * self._beam_sigma), 1.2 * self._beam_sigma)
        sigma = max(blur * self.radius, sharpest, cell)
        step = max(1, round(_SPACING * sigma / cell))
        picks = tuple(np.arange(step // 2, n, step) for n in grid.shape)
        image = smoothed(self._model, sigma / cell, picks)
        # Noise that CLEAN takes up falls with the root of the number of beams that are averaged.
        noise = (
            self._rms * cell**2 / (2 * math.pi * self._beam_sigma * max(sigma, self._beam_sigma))
        )
        floor = min(max(_FAINTEST, _SIGNIFICANT * noise / image.max()), 0.3)
        image /= image.max()
        points = grid.positions(np.stack(np.meshgrid(*picks, indexing="ij"), axis=-1))
        near = np.linalg.norm(points - self.middle, axis=-1) < 2 * self.radius + 3 * sigma
        near |= image == 1
        tops = (image == ndimage.maximum_filter(image, 3)) & (image > floor)
        values, peaks = image[near], np.flatnonzero(tops[near])
        return View(points[near], values, sigma, floor, peaks[np.argsort(-values[peaks])])


def enclosing(points: np.ndarray) -> tuple[np.ndarray, float]:
    """About the smallest circle around the points, by the steps of Badoiu & Clarkson (2003)."""
    middle = points.mean(axis=0)
    for step in range(2, 100):
        offsets = points - middle
        distances2 = np.einsum("ij,ij->i", offsets, offsets)
        middle = middle + offsets[distances2.argmax()] / step
    return middle, math.sqrt(distances2.max())
