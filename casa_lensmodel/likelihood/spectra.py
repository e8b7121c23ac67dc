"""What is read off the planes of a cube: fluxes, moments and polarisation."""

from __future__ import annotations

from typing import Any

import numpy as np

from casa_lensmodel.likelihood.measurements import Measurements


def flux_weights(mean: Measurements) -> np.ndarray:
    """Return what gives the fluxes of any source on the mesh of `mean`, in arcsec^2.

    They are [vertex, (lensed, unlensed)]. As for `mean`, whatever lies outside its detected region
    is taken to share its magnification.
    """
    photometry = mean.photometry(mean.plane)
    unlensed = photometry.unlensed_weights(mean.magnification)
    return np.column_stack([photometry.lensed_weights, unlensed])


class Moments:
    """The moments 0, 1 and 2 of a cube in Jy/pixel, which is added one channel at a time.

    The channels' `velocities` and `width` are in km/s.
    """

    def __init__(self, velocities: np.ndarray, width: float) -> None:
        self._mean_velocity = velocities.mean()
        self._width = width
        # Both sums take their shape from the first channel, by broadcasting.
        self._total = np.zeros(1)
        self._sums = np.zeros(1)  # of the significant pixels times offset^0, ^1 and ^2

    def add(self, velocity: float, image: np.ndarray, is_significant: np.ndarray) -> None:
        """Add the image of one channel. Moments 1 and 2 count only its significant pixels."""
        powers = (velocity - self._mean_velocity) ** np.arange(3)
        self._total = self._total + image
        self._sums = self._sums + np.multiply.outer(powers, np.where(is_significant, image, 0.0))

    def maps(self) -> dict[str, tuple[np.ndarray, str]]:
        """Return each moment's image and unit. Velocities are NaN where nothing is significant."""
        flux = np.where(self._sums[0] > 0, self._sums[0], np.nan)
        mean = self._sums[1] / flux
        mean_square = self._sums[2] / flux
        return {
            "mom0": (self._total * self._width, "Jy/pixel.km/s"),
            "mom1": (self._mean_velocity + mean, "km/s"),
            "mom2": (np.sqrt(np.maximum(mean_square - mean**2, 0.0)), "km/s"),
        }


def polarisation(fluxes: np.ndarray, errors: np.ndarray) -> dict[str, Any]:
    """Return the polarised fractions and the angle, with errors, from those of I, Q, U and V.

    The angle is that of the electric vector, in degrees east of north.
    """
    i, q, u, v = fluxes
    i_error, q_error, u_error, v_error = errors
    linear = np.hypot(q, u)
    # These are the errors along the vector (Q, U), and across it.
    error_along = np.hypot(q_error * q, u_error * u) / linear
    error_across = np.hypot(q_error * u, u_error * q) / linear
    return {
        "fraction": linear / i,
        "fraction_error": np.hypot(error_along, linear * i_error / i) / i,
        "angle": np.degrees(np.arctan2(u, q)) / 2 % 180,
        "angle_error": np.degrees(error_across / linear) / 2,
        "circular": v / i,
        "circular_error": v_error / i,
    }
