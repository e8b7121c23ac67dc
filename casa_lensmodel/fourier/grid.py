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
    def _axes(self) -> np.ndarray:
        sin, cos = math.sin(self.rotation_rad), math.cos(self.rotation_rad)
        return np.array([[cos, -sin], [sin, cos]])

    def positions(self, indices: np.ndarray) -> np.ndarray:
        """(dra, ddec) from the origin, in arcsec, of pixels [..., (i, j)]."""
        return (indices - self.reference) @ (self.cell_arcsec * self._axes) + self.offset_arcsec

    def all_positions(self) -> np.ndarray:
        """(dra, ddec) of every pixel, as [nx * ny, 2]."""
        return self.positions(np.indices(self.shape).reshape(2, -1).T)

    def indices(self, positions: np.ndarray) -> np.ndarray:
        """The inverse of `positions`."""
        return (positions - self.offset_arcsec) @ (self._axes.T / self.cell_arcsec) + self.reference

    def misses(self, positions: np.ndarray) -> np.ndarray:
        """Which positions lie more than a pixel off the grid."""
        index = self.indices(positions)
        return ((index < -1.5) | (index > np.array(self.shape) + 0.5)).any(axis=1)

    def thinned(self, factor: int) -> Grid:
        """The pixels [::factor, ::factor]."""
        (nx, ny), (i, j) = self.shape, self.reference
        return replace(
            self,
            shape=(-(-nx // factor), -(-ny // factor)),
            cell_arcsec=self.cell_arcsec * factor,
            reference=(i / factor, j / factor),
        )


def bounding_box(mask: np.ndarray) -> tuple[slice, slice]:
    """The smallest slices that hold every true pixel of a mask that has one."""
    rows, columns = np.flatnonzero(mask.any(axis=1)), np.flatnonzero(mask.any(axis=0))
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
