"""Sources for mocks: sums of Gaussians, and images."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import ndimage

from casa_lensmodel.base.errors import InputError, unknown
from casa_lensmodel.base.units import positive, to_number

_KEYS = ("dra", "ddec", "flux", "fwhm", "q", "pa")


class Source(Protocol):
    @property
    def flux(self) -> float:
        """In Jy."""

    @property
    def detail(self) -> float:
        """The widest spacing of samples that resolves it, in arcsec."""

    @property
    def corners(self) -> np.ndarray:
        """Points [n, 2] that enclose it."""

    def brightness(self, points: np.ndarray) -> np.ndarray:
        """In Jy/arcsec^2, at [n, (dra, ddec)]."""


@dataclass(frozen=True)
class Gaussians:
    """Each row is dra, ddec, flux, fwhm, q and pa, in arcsec, Jy and degrees."""

    rows: np.ndarray

    @classmethod
    def parse(cls, components: Sequence[Mapping[str, Any]]) -> Gaussians:
        rows = []
        for number, given in enumerate(components):
            for key in given.keys() - _KEYS:
                raise unknown("key of a source component:", key, _KEYS)
            values = {"dra": 0, "ddec": 0, "q": 1, "pa": 0, "flux": None, "fwhm": None, **given}
            names = {key: f"{key!r} of source component {number}" for key in _KEYS}
            row = [to_number(values[key], names[key], "arcsec") for key in ("dra", "ddec")]
            units = {"flux": "Jy", "fwhm": "arcsec", "q": ""}
            row += [positive(values[key], names[key], unit) for key, unit in units.items()]
            if row[-1] > 1:
                raise InputError(f"{names['q']} is above 1; use 1/q, and turn pa by 90.")
            rows.append([*row, to_number(values["pa"], names["pa"], "deg")])
        return cls(np.array(rows))

    @property
    def flux(self) -> float:
        return float(self.rows[:, 2].sum())

    @property
    def detail(self) -> float:
        return float((self.rows[:, 3] * self.rows[:, 4]).min()) / 5

    @property
    def corners(self) -> np.ndarray:
        square = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        return np.concatenate([row[:2] + 2 * row[3] * square for row in self.rows])

    def brightness(self, points: np.ndarray) -> np.ndarray:
        total = np.zeros(len(points))
        for dra, ddec, flux, fwhm, q, pa in self.rows:
            sin, cos = math.sin(math.radians(pa)), math.cos(math.radians(pa))
            along = (points - (dra, ddec)) @ [[sin, cos / q], [cos, -sin / q]]
            sharpness = 4 * math.log(2) / fwhm**2
            total += flux * sharpness / (math.pi * q) * np.exp(-sharpness * (along**2).sum(axis=1))
        return total


@dataclass(frozen=True)
class Pixels:
    """Jy/pixel at the offsets corner + index @ axes, interpolated linearly."""

    values: np.ndarray
    axes: np.ndarray
    corner: np.ndarray

    @property
    def flux(self) -> float:
        return float(self.values.sum())

    @property
    def detail(self) -> float:
        return float(np.linalg.norm(self.axes, axis=1).min())

    @property
    def corners(self) -> np.ndarray:
        lit = np.argwhere(self.values)
        (a, b), (c, d) = lit.min(axis=0) - 1, lit.max(axis=0) + 1
        return self.corner + np.array([[a, b], [a, d], [c, b], [c, d]]) @ self.axes

    def brightness(self, points: np.ndarray) -> np.ndarray:
        index = (points - self.corner) @ np.linalg.inv(self.axes)
        values = ndimage.map_coordinates(self.values, index.T, order=1, mode="grid-constant")
        return values / abs(np.linalg.det(self.axes))
