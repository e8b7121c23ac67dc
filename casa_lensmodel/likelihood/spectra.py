"""What is read off the planes of a cube: fluxes, moments and polarisation."""

from __future__ import annotations

from typing import Any

import numpy as np

from casa_lensmodel.likelihood.measurements import Measurements

_CLIP = 3.0  # in sigma


class Fluxes:
    """The lensed and the unlensed flux of any source on the mesh of `mean`, linear in that source.

    As for `mean`, whatever lies outside its detected region is taken to share its magnification.
    """

    def __init__(self, mean: Measurements) -> None:
        photometry = mean.photometry(mean.plane)
        lensed, inside = photometry.lensed_weights, photometry.region
        unlensed = np.where(inside, photometry.source_weights, lensed / mean.magnification)
        self.weights = np.array([lensed, unlensed]).T

    def of(self, source: np.ndarray, draws: np.ndarray) -> dict[str, float]:
        (lensed, unlensed), misses = source @ self.weights, draws @ self.weights
        errors = np.sqrt(np.mean(misses**2, axis=0))
        ratio = lensed / unlensed if abs(unlensed) > _CLIP * errors[1] else np.nan
        return {
            "lensed_flux": lensed, "lensed_flux_error": errors[0],
            "source_flux": unlensed, "source_flux_error": errors[1], "magnification": ratio,
            "magnification_error": np.sqrt(np.mean((misses @ [1, -ratio]) ** 2)) / abs(unlensed),
        }  # fmt: skip


class Moments:
    """Of a cube in Jy/pixel, over km/s. Those of velocity take only what is above 3 sigma."""

    def __init__(self, velocities: np.ndarray, width: float) -> None:
        self._zero, self._offsets, self._width = (
            velocities.mean(),
            velocities - velocities.mean(),
            width,
        )
        self._total, self._sums = np.zeros(1), np.zeros(1)

    def add(self, channel: int, source: np.ndarray, sigma: np.ndarray) -> None:
        powers = self._offsets[channel] ** np.arange(3)
        self._total = self._total + source
        self._sums = self._sums + np.multiply.outer(powers, source * (source > _CLIP * sigma))

    def maps(self) -> dict[str, tuple[np.ndarray, str]]:
        _, mean, squares = self._sums / np.where(self._sums[0] > 0, self._sums[0], np.nan)
        return {
            "mom0": (self._total * self._width, "Jy/pixel.km/s"),
            "mom1": (self._zero + mean, "km/s"),
            "mom2": (np.sqrt(np.maximum(squares - mean**2, 0.0)), "km/s"),
        }


def polarisation(fluxes: np.ndarray, errors: np.ndarray) -> dict[str, Any]:
    """From I, Q, U and V. The angle is that of the electric vector, east of north."""
    i, q, u, v = fluxes
    linear = np.hypot(q, u)
    along, across = (np.hypot(*(errors[1:3] * axis)) / linear for axis in ([q, u], [u, q]))
    return {
        "fraction": linear / i, "fraction_error": np.hypot(along, linear * errors[0] / i) / i,
        "angle": np.degrees(np.arctan2(u, q)) / 2 % 180,
        "angle_error": np.degrees(across / linear) / 2,
        "circular": v / i, "circular_error": errors[3] / i,
    }  # fmt: skip
