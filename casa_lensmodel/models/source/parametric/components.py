"""Sources for mocks: sums of Gaussians, Sersic profiles, discs, images and cubes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import ndimage, special

from casa_lensmodel.imaging.gaussian import EllipticalGaussian
from casa_lensmodel.models.source.composite.quadrature import sunflower
from casa_lensmodel.models.source.settings import MOCK_SOURCE

SERSIC_SOFTENING = 0.01  # of the cusp, in half-light radii
_SQUARE = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])


class Source(Protocol):
    """A known surface brightness in the source plane, from which a mock can be rendered."""

    @property
    def flux(self) -> float:
        """The total flux, in Jy."""

    @property
    def detail(self) -> float:
        """The widest spacing of samples that resolves it, in arcsec."""

    @property
    def corners(self) -> np.ndarray:
        """Points that enclose it, in arcsec: [n, (dra, ddec)]."""

    def brightness(self, points: np.ndarray) -> np.ndarray:
        """Return the surface brightness in Jy/arcsec^2, at points [n, (dra, ddec)] in arcsec."""


@dataclass(frozen=True)
class _Gaussian:
    """One Gaussian of a source."""

    centre: np.ndarray  # (dra, ddec), in arcsec
    flux: float  # in Jy
    shape: EllipticalGaussian


@dataclass(frozen=True)
class Gaussians:
    """A `Source` that is a sum of elliptical Gaussians."""

    parts: tuple[_Gaussian, ...]

    @classmethod
    def of(cls, components: Sequence[Mapping[str, Any]]) -> Gaussians:
        """Return the sum of Gaussian components, as `parse_component` completes them."""
        parts = [
            _Gaussian(
                np.array([component["dra"], component["ddec"]]),
                component["flux"],
                EllipticalGaussian(component["fwhm"], component["q"], component["pa"]),
            )
            for component in components
        ]
        return cls(tuple(parts))

    @property
    def flux(self) -> float:
        return float(np.sum([gaussian.flux for gaussian in self.parts]))

    @property
    def detail(self) -> float:
        minor_fwhms = [gaussian.shape.fwhm * gaussian.shape.q for gaussian in self.parts]
        return float(min(minor_fwhms)) / MOCK_SOURCE.samples_per_fwhm

    @property
    def corners(self) -> np.ndarray:
        square = MOCK_SOURCE.extent_fwhms * _SQUARE
        return np.concatenate(
            [gaussian.centre + gaussian.shape.fwhm * square for gaussian in self.parts]
        )

    def brightness(self, points: np.ndarray) -> np.ndarray:
        total = np.zeros(len(points))
        for gaussian in self.parts:
            peak = gaussian.flux / gaussian.shape.area
            total += peak * gaussian.shape.profile(points - gaussian.centre)
        return total


@dataclass(frozen=True)
class Sersic:
    """The brightness exp(-b (r^2 + s^2)^(1 / 2n)), where s is `SERSIC_SOFTENING`.

    r is the elliptical radius over `radius`, and b puts half of the unsoftened flux within r = 1.
    """

    centre: np.ndarray  # (dra, ddec), in arcsec
    flux: float  # to infinity, in Jy
    radius: float  # the half-light semi-major axis, in arcsec
    n: float
    q: float
    pa: float  # of the major axis, in degrees east of north

    @classmethod
    def of(cls, component: Mapping[str, Any]) -> Sersic:
        """Return the profile of a component, as `parse_component` completes it."""
        values = {key: component[key] for key in ("flux", "radius", "n", "q", "pa")}
        return cls(np.array([component["dra"], component["ddec"]]), **values)

    @property
    def _b(self) -> float:
        return float(special.gammaincinv(2 * self.n, 0.5))

    def _exponent(self, r: np.ndarray | float) -> np.ndarray:
        return self._b * np.hypot(r, SERSIC_SOFTENING) ** (1 / self.n)

    def _tail(self, r: float) -> float:
        """Return the integral of the profile beyond r, over that of the whole unsoftened one."""
        return float(special.gammaincc(2 * self.n, self._exponent(r)))

    def share_beyond(self, reach: float) -> float:
        """Return the share of the flux outside the ellipse of semi-major axis `reach` arcsec."""
        return self._tail(reach / self.radius) / self._tail(0.0)

    def reach(self, share: float) -> float:
        """Return the semi-major axis, in arcsec, beyond which lies that share of the flux."""
        exponent = special.gammainccinv(2 * self.n, share * self._tail(0.0))
        return self.radius * math.sqrt((exponent / self._b) ** (2 * self.n) - SERSIC_SOFTENING**2)

    def corners(self, reach: float) -> np.ndarray:
        """Return points [4, (dra, ddec)] that enclose the ellipse of semi-major axis `reach`."""
        return self.centre + _SQUARE * reach * np.linalg.norm(self._axes, axis=0) / self.radius

    @property
    def _axes(self) -> np.ndarray:
        """The semi-axes of the half-light ellipse, as [(major, minor), (dra, ddec)] in arcsec."""
        sin = math.sin(math.radians(self.pa))
        cos = math.cos(math.radians(self.pa))
        return self.radius * np.array([[sin, cos], [self.q * cos, -self.q * sin]])

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """Return points [n, (dra, ddec)] that sample the profile, and their fluxes."""
        unit_points, shares = sunflower(self.n, MOCK_SOURCE.disc_points)
        return self.centre + unit_points @ self._axes, self.flux * shares

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """Return points [..., (dra, ddec)] in the axes where the half-light ellipse is r = 1."""
        return (points - self.centre) @ np.linalg.inv(self._axes)

    def brightness(self, points: np.ndarray) -> np.ndarray:
        """Return the surface brightness in Jy/arcsec^2, at points [..., (dra, ddec)] in arcsec."""
        unsoftened = math.pi * math.gamma(2 * self.n + 1) / self._b ** (2 * self.n)
        area = self.q * self.radius**2 * unsoftened * self._tail(0.0)
        r = np.linalg.norm(self.scaled(points), axis=-1)
        return self.flux / area * np.exp(-self._exponent(r))


@dataclass(frozen=True)
class MockDisc:
    """A rotating disc, by its `keys` as `parse_component` completes them."""

    keys: Mapping[str, Any]

    @property
    def light(self) -> Sersic:
        """Its light, summed over velocity, so that its flux is in Jy km/s."""
        return Sersic.of({**self.keys, "q": math.cos(math.radians(self.keys["inclination"]))})


@dataclass(frozen=True)
class Pixels:
    """A `Source` that is an image, interpolated linearly.

    The pixel (i, j) lies at `corner + (i, j) @ axes`.
    """

    values: np.ndarray  # [i, j], in Jy/pixel
    axes: np.ndarray  # the steps of one pixel, in arcsec: [(i, j), (dra, ddec)]
    corner: np.ndarray  # (dra, ddec) of the first pixel, in arcsec

    @property
    def flux(self) -> float:
        return float(self.values.sum())

    @property
    def detail(self) -> float:
        return float(np.linalg.norm(self.axes, axis=1).min())

    @property
    def corners(self) -> np.ndarray:
        nonzero = np.argwhere(self.values)
        # The interpolation spreads each pixel as far as its neighbours.
        low_i, low_j = nonzero.min(axis=0) - 1
        high_i, high_j = nonzero.max(axis=0) + 1
        indices = np.array([[low_i, low_j], [low_i, high_j], [high_i, low_j], [high_i, high_j]])
        return self.corner + indices @ self.axes

    def brightness(self, points: np.ndarray) -> np.ndarray:
        indices = (points - self.corner) @ np.linalg.inv(self.axes)
        values = ndimage.map_coordinates(self.values, indices.T, order=1, mode="grid-constant")
        return values / abs(np.linalg.det(self.axes))


@dataclass(frozen=True)
class PixelCube:
    """An image for each of some channels. Its `axes` and `corner` are as in `Pixels`."""

    values: np.ndarray  # [i, j, channel], in Jy/pixel
    axes: np.ndarray
    corner: np.ndarray
    frequencies: np.ndarray  # of the channels' middles, in Hz
    frame: str  # of those, such as "LSRK"

    @property
    def edges_hz(self) -> np.ndarray:
        """The frequencies between the channels, and at the two ends."""
        extended = np.pad(self.frequencies, 1, "reflect", reflect_type="odd")
        return (extended[1:] + extended[:-1]) / 2

    @property
    def outline(self) -> Pixels:
        """An image that has light wherever any channel has."""
        return Pixels(np.abs(self.values).max(axis=2), self.axes, self.corner)

    def mixed(self, shares: np.ndarray) -> Pixels:
        """Return the sum of the channels, each times its share."""
        return Pixels(self.values @ shares, self.axes, self.corner)
