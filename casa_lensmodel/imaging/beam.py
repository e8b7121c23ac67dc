"""The Gaussian beam that stands for the main lobe of the dirty beam."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.gaussian import FWHM_PER_SIGMA, EllipticalGaussian
from casa_lensmodel.imaging.settings import BEAM


@dataclass(frozen=True)
class Beam:
    """An elliptical Gaussian beam."""

    major: float  # FWHM, in arcsec
    minor: float  # FWHM, in arcsec
    pa: float  # the position angle of the major axis, in degrees east of the grid's north

    @property
    def width(self) -> float:
        """The geometric mean of the two FWHM, in arcsec."""
        return math.sqrt(self.major * self.minor)

    @property
    def shape(self) -> EllipticalGaussian:
        return EllipticalGaussian(self.major, self.minor / self.major, self.pa)

    def restore(self, model: np.ndarray, cell_arcsec: float) -> np.ndarray:
        """Return the image `model` (Jy/pixel) convolved with this beam, in Jy/beam."""
        radius = min(math.ceil(BEAM.restoring_radius * self.major / cell_arcsec), max(model.shape))
        side = 2 * radius + 1
        offsets = cell_arcsec * (np.moveaxis(np.indices((side, side)), 0, -1) - radius)
        padded = [fft.next_fast_len(n + side - 1, real=True) for n in model.shape]
        spectrum = fft.rfft2(model, padded) * fft.rfft2(self.shape.profile(offsets), padded)
        nx, ny = model.shape
        return fft.irfft2(spectrum, padded)[radius : radius + nx, radius : radius + ny]


def _main_lobe(data: Compressed) -> tuple[np.ndarray, np.ndarray]:
    """Return fine samples of the dirty beam's main lobe, whose peak is 1.

    The first array holds their offsets in pixels, as [(east, north), n], and the second the values.
    """
    zero_lag = np.array(data.grid.shape)
    largest_radius = zero_lag.min() - 1
    labels, _ = ndimage.label(data.beam > BEAM.main_lobe_level * data.total_weight)
    lobe_pixels = np.argwhere(labels == labels[tuple(zero_lag)])
    radius = min(np.abs(lobe_pixels - zero_lag).max() + 1, largest_radius)
    patch_radius = min(radius + BEAM.spline_margin, largest_radius)
    window = tuple(slice(n - patch_radius, n + patch_radius + 1) for n in zero_lag)
    patch = data.beam[window] / data.total_weight

    half = BEAM.samples_per_side
    offsets = (np.indices((2 * half + 1, 2 * half + 1)) - half) * radius / half
    values = ndimage.map_coordinates(patch, offsets + patch_radius, order=5, mode="nearest")
    labels, _ = ndimage.label(values > BEAM.main_lobe_level)
    in_lobe = labels == labels[half, half]
    return offsets[:, in_lobe], values[in_lobe]


def fit_beam(data: Compressed) -> Beam:
    """Return the Gaussian that best matches the main lobe of the dirty beam."""
    (east, north), values = _main_lobe(data)
    # The logarithm of a Gaussian is linear in its inverse covariance. With these weights, a fit to
    # the logarithm comes close to least squares on the values themselves.
    design = np.column_stack([east**2, 2 * east * north, north**2])
    weights = values
    for _ in range(2):
        target = -2 * np.log(values) * weights
        coefficients = np.linalg.lstsq(design * weights[:, None], target, rcond=None)[0]
        weights = np.sqrt(values * np.exp(-design @ coefficients / 2))
    xx, xy, yy = coefficients
    inverse_variances, axes = np.linalg.eigh([[xx, xy], [xy, yy]])
    # One baseline resolves nothing along its fringes, so sigma is limited to the grid's size.
    inverse_variances = np.maximum(inverse_variances, np.max(data.grid.shape) ** -2.0)
    major, minor = FWHM_PER_SIGMA * data.grid.cell_arcsec / np.sqrt(inverse_variances)
    return Beam(float(major), float(minor), math.degrees(math.atan2(*axes[:, 0])) % 180)
