"""The shape of an elliptical Gaussian.

It serves the restoring beam, the sources of mocks, unlensed components and the fits of islands.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))  # of any Gaussian
# A variance is raised to this many arcsec^2, so that any symmetric matrix gives a shape.
_LEAST_VARIANCE = 1e-14


@dataclass(frozen=True)
class EllipticalGaussian:
    """The size, axis ratio and orientation of a Gaussian, without a position or a flux.

    Offsets and covariances have the axes (east, north), in arcsec.
    """

    fwhm: float  # of the major axis, in arcsec
    q: float = 1.0  # the minor axis over the major
    pa: float = 0.0  # the position angle of the major axis, in degrees east of north

    @classmethod
    def from_covariance(cls, covariance: np.ndarray) -> EllipticalGaussian:
        """Return the shape with that covariance ([2, 2], arcsec^2). Its `pa` is from 0 to 180.

        An axis whose variance is not positive, as after a deconvolution, gets a minute width.
        """
        variances, axes = np.linalg.eigh(covariance)
        minor, major = FWHM_PER_SIGMA * np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
        east, north = axes[:, 1]
        return cls(float(major), float(minor / major), math.degrees(math.atan2(east, north)) % 180)

    @property
    def sigma(self) -> float:
        """The standard deviation along the major axis, in arcsec."""
        return self.fwhm / FWHM_PER_SIGMA

    @property
    def area(self) -> float:
        """The integral of the `profile`, in arcsec^2."""
        return 2 * math.pi * self.q * self.sigma**2

    @property
    def _unit_axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The unit vectors along the major and the minor axis."""
        sin = math.sin(math.radians(self.pa))
        cos = math.cos(math.radians(self.pa))
        return np.array([sin, cos]), np.array([cos, -sin])

    @property
    def covariance(self) -> np.ndarray:
        """The covariance matrix [2, 2], in arcsec^2. It is zero for a point, whose `fwhm` is 0."""
        major, minor = self._unit_axes
        axes = self.sigma * np.array([major, self.q * minor])
        return axes.T @ axes

    def profile(self, offsets: np.ndarray) -> np.ndarray:
        """Return the Gaussian at offsets [..., (east, north)] from its centre, where it is 1."""
        major, minor = self._unit_axes
        along = offsets @ (major / self.sigma)
        across = offsets @ (minor / (self.q * self.sigma))
        return np.exp(-(along**2 + across**2) / 2)
