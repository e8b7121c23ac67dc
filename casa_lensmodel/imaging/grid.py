"""The image-plane grid."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Grid:
    """Square pixels in a tangent plane; index i runs east and j north.

    Visibilities on this grid are phased to the tangent point, which lies at pixel `reference`.
    Lenses count their offsets from an origin that may be elsewhere: seen from there, the tangent
    point is at `offset_arcsec`, and the grid's north at position angle `rotation_rad`.
    """

    shape: tuple[int, int]
    cell_arcsec: float
    reference: tuple[float, float]
    offset_arcsec: tuple[float, float] = (0.0, 0.0)
    rotation_rad: float = 0.0

    @property
    def unit_axes(self) -> np.ndarray:
        """The unit vectors along the indices i and j, as [(i, j), (dra, ddec)]."""
        sin = math.sin(self.rotation_rad)
        cos = math.cos(self.rotation_rad)
        return np.array([[cos, -sin], [sin, cos]])

    @property
    def pixel_axes(self) -> np.ndarray:
        """The steps of one pixel along i and along j, in arcsec, as [(i, j), (dra, ddec)].

        So a lag of [..., (i, j)] pixels spans `lag @ pixel_axes` on the sky.
        """
        return self.cell_arcsec * self.unit_axes

    def positions(self, indices: np.ndarray) -> np.ndarray:
        """Return (dra, ddec) from the origin, in arcsec, of the pixels [..., (i, j)]."""
        return (indices - self.reference) @ self.pixel_axes + self.offset_arcsec

    def all_positions(self) -> np.ndarray:
        """Return (dra, ddec) of every pixel, in arcsec, as [nx * ny, 2]."""
        return self.positions(np.indices(self.shape).reshape(2, -1).T)

    def indices(self, positions: np.ndarray) -> np.ndarray:
        """Return the fractional pixels (i, j) of positions [..., (dra, ddec)] in arcsec."""
        to_pixels = self.unit_axes.T / self.cell_arcsec
        return (positions - self.offset_arcsec) @ to_pixels + self.reference

    def misses(self, positions: np.ndarray) -> np.ndarray:
        """Return which of the positions [n, 2] lie more than a pixel off the grid."""
        index = self.indices(positions)
        return ((index < -1.5) | (index > np.array(self.shape) + 0.5)).any(axis=1)

    def thinned(self, factor: int) -> Grid:
        """Return the grid of the pixels [::factor, ::factor]."""
        nx, ny = self.shape
        i, j = self.reference
        return replace(
            self,
            shape=(math.ceil(nx / factor), math.ceil(ny / factor)),
            cell_arcsec=self.cell_arcsec * factor,
            reference=(i / factor, j / factor),
        )


def bounding_box(mask: np.ndarray) -> tuple[slice, slice]:
    """Return the smallest slices that hold every true pixel of a mask that is not empty."""
    rows = np.flatnonzero(mask.any(axis=1))
    columns = np.flatnonzero(mask.any(axis=0))
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
