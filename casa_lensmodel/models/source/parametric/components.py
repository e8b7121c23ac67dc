"""Sources for mocks: sums of Gaussians, and images."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import ndimage

from casa_lensmodel.base.errors import InputError, unknown
from casa_lensmodel.base.units import positive, to_number
from casa_lensmodel.imaging.gaussian import EllipticalGaussian
from casa_lensmodel.models.source.settings import MOCK_SOURCE

_KEYS = ("dra", "ddec", "flux", "fwhm", "q", "pa")
_DEFAULTS = {"dra": 0, "ddec": 0, "flux": None, "fwhm": None, "q": 1, "pa": 0}  # None: required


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

    rows: np.ndarray  # [Gaussian, (dra, ddec, flux, fwhm, q, pa)], in arcsec, Jy and degrees

    @classmethod
    def parse(cls, components: Sequence[Mapping[str, Any]]) -> Gaussians:
        """Return the source that a user's dicts describe, one for each Gaussian."""
        rows = [_parse_row(component, number) for number, component in enumerate(components)]
        return cls(np.array(rows))

    @property
    def _gaussians(self) -> list[_Gaussian]:
        return [
            _Gaussian(np.array([dra, ddec]), flux, EllipticalGaussian(fwhm, q, pa))
            for dra, ddec, flux, fwhm, q, pa in self.rows
        ]

    @property
    def flux(self) -> float:
        return float(np.sum([gaussian.flux for gaussian in self._gaussians]))

    @property
    def detail(self) -> float:
        minor_fwhms = [gaussian.shape.fwhm * gaussian.shape.q for gaussian in self._gaussians]
        return float(min(minor_fwhms)) / MOCK_SOURCE.samples_per_fwhm

    @property
    def corners(self) -> np.ndarray:
        square = MOCK_SOURCE.extent_fwhms * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        return np.concatenate(
            [gaussian.centre + gaussian.shape.fwhm * square for gaussian in self._gaussians]
        )

    def brightness(self, points: np.ndarray) -> np.ndarray:
        total = np.zeros(len(points))
        for gaussian in self._gaussians:
            peak = gaussian.flux / gaussian.shape.area
            total += peak * gaussian.shape.profile(points - gaussian.centre)
        return total


def _parse_row(component: Mapping[str, Any], number: int) -> list[float]:
    """Return the row of `Gaussians` for a user's dict, which is the `number`th of its list."""
    for key in component:
        if key not in _KEYS:
            raise unknown("key of a source component:", key, _KEYS)
    values = {**_DEFAULTS, **component}
    names = {key: f"{key!r} of source component {number}" for key in _KEYS}
    dra = to_number(values["dra"], names["dra"], "arcsec")
    ddec = to_number(values["ddec"], names["ddec"], "arcsec")
    flux = positive(values["flux"], names["flux"], "Jy")
    fwhm = positive(values["fwhm"], names["fwhm"], "arcsec")
    q = positive(values["q"], names["q"], "")
    if q > 1:
        raise InputError(f"{names['q']} is above 1; use 1/q, and turn pa by 90.")
    pa = to_number(values["pa"], names["pa"], "deg")
    return [dra, ddec, flux, fwhm, q, pa]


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
