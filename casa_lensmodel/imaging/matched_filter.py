"""Find emission that is faint in each beam, but significant as a whole.

The naturally weighted dirty image, smoothed by a Gaussian, is the matched filter for a source of
that Gaussian's shape. Its variance is the peak of the dirty beam, smoothed twice. So each filter of
a bank gives an image in units of its own noise, with no estimate from the image.

The threshold follows from the number of trials. Smooth Gaussian noise has on average

    area * sqrt(det L) * (2 pi)^(-3/2) * t * exp(-t^2 / 2)

peaks above t sigma, where L is the covariance of its gradient, which the dirty beam also gives.
This is the expected Euler characteristic of the region above t. The filters' counts are added, as
if they were independent, which errs on the safe side.

The most significant Gaussian is taken out with its sidelobes, and the search is repeated, as in a
multi-scale CLEAN. Near what is already found there are far fewer trials, so the threshold is lower:
that is where a counter-image lies.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.gaussian import FWHM_PER_SIGMA
from casa_lensmodel.imaging.mask import noise_scale
from casa_lensmodel.imaging.settings import MATCHED_FILTER


@dataclass(frozen=True)
class Blob:
    """A round Gaussian of emission."""

    pixel: tuple[int, int]  # its centre
    sigma_pixels: float  # 0 for a point
    significance: float  # in sigma, once the blobs before it were taken out


@dataclass(frozen=True)
class _Filter:
    """A Gaussian of unit flux, and the noise of the dirty image that it has smoothed."""

    sigma_pixels: float
    weight: float  # the variance of that image if the weights are true, in 1/Jy^2
    gradient_variance: float  # of that image, over its variance, in 1/pixel^2

    def transform(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return its transform, in the layout of `rfft2` for an image of that shape."""
        along_i = _gaussian_transform(fft.fftfreq(shape[0]), self.sigma_pixels)
        along_j = _gaussian_transform(fft.rfftfreq(shape[1]), self.sigma_pixels)
        return np.outer(along_i, along_j)


class MatchedFilters:
    """A bank of round Gaussian filters for one dirty image, from a point to many beams wide.

    Under a taper the beam overstates the noise, so the filters then err on the safe side.
    """

    def __init__(self, data: Compressed, beam_pixels: float, rms: float = 0.0) -> None:
        """`beam_pixels` is the beam's FWHM.

        The noise is that of the visibilities' scatter, or the image's measured `rms` (Jy/beam) if
        that is higher.
        """
        self._data = data
        self._beam_pixels = beam_pixels
        self._noise_scale = max(noise_scale(data), rms * math.sqrt(data.total_weight))
        self._beam_transform = fft.rfft2(data.beam)
        self._filters = _filter_bank(data, beam_pixels)
        self._transforms = np.array(
            [matched.transform(data.grid.shape) for matched in self._filters]
        )
        self._responses: dict[_Filter, np.ndarray] = {}

    def significance(self, dirty: np.ndarray) -> np.ndarray:
        """Return each filter's image of `dirty`, in sigma, as [filter, nx, ny].

        It is 0 where the filter reaches over the edge of the grid, as its noise is not known there.
        """
        smoothed = fft.irfft2(fft.rfft2(dirty) * self._transforms, dirty.shape)
        in_sigma = np.zeros_like(smoothed)
        if not self._noise_scale > 0:
            return in_sigma
        for k, matched in enumerate(self._filters):
            border = math.ceil(MATCHED_FILTER.border_sigmas * matched.sigma_pixels)
            inner = (k, *(slice(border, side - border) for side in dirty.shape))
            in_sigma[inner] = smoothed[inner] / (self._noise_scale * math.sqrt(matched.weight))
        return in_sigma

    def threshold(self, npixels: int, false_alarm: float) -> float:
        """Return the significance that noise exceeds with that chance, somewhere in `npixels`."""
        gradient_variances = sum(matched.gradient_variance for matched in self._filters)
        trials = npixels * gradient_variances / (2 * math.pi) ** 1.5

        def excess(t: float) -> float:
            # Each filter is at least one trial, however smooth its image.
            return (trials * t + len(self._filters) / t) * math.exp(-t * t / 2) - false_alarm

        return float(optimize.brentq(excess, 1.0, 40.0))

    def blobs(self, searched: np.ndarray, false_alarm: float) -> list[Blob]:
        """Return the emission that is centred in the pixels `searched`, most significant first.

        Pure noise gives any at all with a chance below `false_alarm`. The list is also empty for
        emission so bright that CLEAN finds it better.
        """
        if not searched.any():
            return []
        residual = self._data.dirty.copy()
        in_sigma = self.significance(residual)
        if in_sigma.max() > MATCHED_FILTER.max_significance:
            return []
        anywhere = self.threshold(int(searched.sum()), false_alarm)
        if not _holds_a_source(in_sigma, searched, anywhere):
            return []

        blobs: list[Blob] = []
        near = np.zeros_like(searched)
        thresholds = np.where(searched, anywhere, np.inf)
        for _ in range(MATCHED_FILTER.max_blobs):
            detected = np.where(in_sigma > thresholds, in_sigma, 0.0)
            if not detected.any():
                break
            k, i, j = map(int, np.unravel_index(detected.argmax(), detected.shape))
            blob = Blob((i, j), self._filters[k].sigma_pixels, float(detected[k, i, j]))
            blobs.append(blob)
            residual -= MATCHED_FILTER.loop_gain * self._dirty_image(self._filters[k], blob)
            in_sigma = self.significance(residual)

            reach = MATCHED_FILTER.neighbour_beams * self._beam_pixels + self._radius(blob)
            near |= searched & self._disc(blob.pixel, reach)
            nearby = self.threshold(int(near.sum()), MATCHED_FILTER.neighbour_false_alarm)
            thresholds[near] = nearby
        return blobs

    def footprint(self, blobs: list[Blob]) -> np.ndarray:
        """Return a mask of the pixels that the blobs cover."""
        covered = np.zeros(self._data.grid.shape, bool)
        for blob in blobs:
            covered |= self._disc(blob.pixel, self._radius(blob))
        return covered

    def explained_chi2(self, blobs: list[Blob]) -> float:
        """Return how far taking out the blobs lowered chi2, with the weights as they are."""
        share = 1 - (1 - MATCHED_FILTER.loop_gain) ** 2
        return share * self._noise_scale**2 * sum(blob.significance**2 for blob in blobs)

    def _radius(self, blob: Blob) -> float:
        """Return the radius in pixels of a blob's footprint, as the beam sees it."""
        sigma = math.hypot(blob.sigma_pixels, self._beam_pixels / FWHM_PER_SIGMA)
        return MATCHED_FILTER.footprint_sigmas * sigma

    def _disc(self, centre: tuple[int, int], radius: float) -> np.ndarray:
        """Return a mask of the pixels within `radius` pixels of `centre`."""
        nx, ny = self._data.grid.shape
        return np.hypot(np.arange(nx)[:, None] - centre[0], np.arange(ny) - centre[1]) <= radius

    def _dirty_image(self, matched: _Filter, blob: Blob) -> np.ndarray:
        """Return the dirty image of a blob at its best-fitting flux. `matched` is its filter."""
        if matched not in self._responses:
            lags = self._data.beam.shape
            transform = self._beam_transform * matched.transform(lags)
            self._responses[matched] = fft.irfft2(transform, lags)
        flux = blob.significance * self._noise_scale / math.sqrt(matched.weight)
        nx, ny = self._data.grid.shape
        i, j = blob.pixel
        return flux * self._responses[matched][nx - i : 2 * nx - i, ny - j : 2 * ny - j]


def _gaussian_transform(turns: np.ndarray, sigma_pixels: float) -> np.ndarray:
    """Return the transform of a Gaussian of unit flux, at frequencies in turns a pixel."""
    return np.exp(-2 * (math.pi * sigma_pixels * turns) ** 2)


def _filter_bank(data: Compressed, beam_pixels: float) -> list[_Filter]:
    """Return the filters that fit on the grid, and whose scales the array does not resolve out."""
    spectrum = fft.fft2(fft.ifftshift(data.beam)).real / data.beam.size  # the weight in each cell
    turns = [fft.fftfreq(side) for side in spectrum.shape]
    # The power that the difference of two neighbouring pixels passes.
    difference_i, difference_j = (2 - 2 * np.cos(2 * math.pi * axis) for axis in turns)
    filters = []
    for fwhm_beams in MATCHED_FILTER.fwhm_beams:
        sigma = fwhm_beams * beam_pixels / FWHM_PER_SIGMA
        if 2 * math.ceil(MATCHED_FILTER.border_sigmas * sigma) >= min(data.grid.shape):
            continue
        power_i, power_j = (_gaussian_transform(axis, sigma) ** 2 for axis in turns)
        weight = float(power_i @ spectrum @ power_j)
        if weight < MATCHED_FILTER.min_weight * data.total_weight:
            continue
        along_i = (power_i * difference_i) @ spectrum @ power_j
        along_j = power_i @ spectrum @ (power_j * difference_j)
        filters.append(_Filter(sigma, weight, math.sqrt(abs(along_i * along_j)) / weight))
    return filters


def _holds_a_source(in_sigma: np.ndarray, searched: np.ndarray, threshold: float) -> bool:
    """Say whether any filter's image peaks above `threshold`, and clearly above its own troughs.

    Interference, and the sidelobes of a source outside the field, are as often negative.
    """
    peaks = in_sigma[:, searched].max(axis=1)
    troughs = -in_sigma.min(axis=(1, 2))
    return bool((peaks > np.maximum(threshold, MATCHED_FILTER.negative_factor * troughs)).any())
