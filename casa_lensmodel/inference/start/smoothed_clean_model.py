"""The CLEAN model of the lensed images, smoothed to any resolution."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from casa_lensmodel.imaging.clean import Cleaned
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.gaussian import FWHM_PER_SIGMA
from casa_lensmodel.imaging.taper import smoothed
from casa_lensmodel.inference.start.settings import SMOOTHING


@dataclass(frozen=True)
class View:
    """Samples of the sky, smoothed by a Gaussian and scaled to a peak of 1."""

    points: np.ndarray  # (dra, ddec) in arcsec, [n, 2]
    values: np.ndarray  # [n]
    sigma: float  # the standard deviation of the Gaussian, in arcsec
    floor: float  # Values below this are not significant.
    peaks: np.ndarray  # the indices of the local maxima, brightest first


class SmoothedCleanModel:
    """The CLEAN components in the mask, which `view` smooths.

    They lie within about `radius` of the position `middle`; both are in arcsec.
    """

    def __init__(self, data: Compressed, mask: np.ndarray, cleaned: Cleaned) -> None:
        self._grid = data.grid
        self._model = cleaned.model * mask / data.response
        self._rms = cleaned.rms
        self._beam_sigma = cleaned.beam.width / FWHM_PER_SIGMA
        if not self._model.any():
            # CLEAN found nothing, so the dirty image stands in. The tiny term avoids a peak of 0.
            self._model = np.where(mask, np.maximum(data.dirty, 0.0) ** 2 + 1e-300, 0.0)
            self._rms = 0.0
        # The circle about the mask serves for a first view, whose emission gives a tighter one.
        self.middle, self.radius = enclosing(self._grid.positions(np.argwhere(mask)))
        view = self.view(SMOOTHING.extent_blur)
        self.middle, radius = enclosing(view.points[view.values > view.floor])
        self.radius = max(
            radius - SMOOTHING.extent_margin * view.sigma, SMOOTHING.min_radius * self._beam_sigma
        )

    def _sigma(self, blur: float) -> float:
        """Return the standard deviation in arcsec of the Gaussian that `view` smooths by."""
        sharpest = max(
            SMOOTHING.sharpest_blur * self.radius, SMOOTHING.sharpest_low * self._beam_sigma
        )
        sharpest = min(sharpest, SMOOTHING.sharpest_high * self._beam_sigma)
        return max(blur * self.radius, sharpest, self._grid.cell_arcsec)

    def view(self, blur: float) -> View:
        """Return the sky, smoothed by `blur` times the radius, but no sharper than the data are."""
        grid = self._grid
        cell = grid.cell_arcsec
        sigma = self._sigma(blur)
        step = max(1, round(SMOOTHING.sample_spacing * sigma / cell))
        indices = tuple(np.arange(step // 2, n, step) for n in grid.shape)
        image = smoothed(self._model, sigma / cell, indices)

        # Noise that CLEAN takes up falls with the root of the number of beams that are averaged.
        area = 2 * math.pi * self._beam_sigma * max(sigma, self._beam_sigma)
        noise = self._rms * cell**2 / area
        floor = SMOOTHING.floor_sigma * noise / image.max()
        floor = min(max(SMOOTHING.min_floor, floor), SMOOTHING.max_floor)
        image /= image.max()

        points = grid.positions(np.stack(np.meshgrid(*indices, indexing="ij"), axis=-1))
        reach = SMOOTHING.reach_radii * self.radius + SMOOTHING.reach_sigmas * sigma
        kept = np.linalg.norm(points - self.middle, axis=-1) < reach
        kept |= image == 1  # The brightest sample is always kept.
        is_peak = (image == ndimage.maximum_filter(image, 3)) & (image > floor)
        values = image[kept]
        peaks = np.flatnonzero(is_peak[kept])
        return View(points[kept], values, sigma, floor, peaks[np.argsort(-values[peaks])])


def enclosing(points: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the centre and the radius of about the smallest circle around `points` ([n, 2]).

    The method is that of Badoiu & Clarkson (2003): ever shorter steps towards the farthest point.
    """
    centre = points.mean(axis=0)
    for step in range(2, 100):
        offsets = points - centre
        squared_distances = np.einsum("ij,ij->i", offsets, offsets)
        centre = centre + offsets[squared_distances.argmax()] / step
    return centre, math.sqrt(squared_distances.max())
