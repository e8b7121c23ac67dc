"""Coordinates on the source plane that follow the lens.

Most changes of a lens shift or rescale the whole source plane, and leave the images nearly as they
were. A source that is held in arcsec must follow such a change exactly, along a thin and curved
valley. So it is held in a frame that has the centre and the size of a few rays through the images.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.rays import cast


@dataclass(frozen=True)
class Frame:
    """A lens, with the origin and the unit of length of its source plane, in arcsec."""

    lens: Lens
    centre: np.ndarray  # (dra, ddec)
    size: float

    def of(self, positions: np.ndarray) -> np.ndarray:
        """Return source-plane positions [..., (dra, ddec)], given in arcsec, in this frame."""
        return (positions - self.centre) / self.size

    def in_arcsec(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the positions, in arcsec, of coordinates [..., 2] in this frame."""
        return self.centre + self.size * coordinates

    def rays(self, points: np.ndarray) -> np.ndarray:
        """Return where the rays through the sky positions `points` [n, 2] land, in this frame."""
        return self.of(cast(self.lens, points))


@dataclass(frozen=True)
class Anchors:
    """Sky positions on the lensed images, whose rays define the frame."""

    points: np.ndarray  # [n, (dra, ddec)], in arcsec
    weights: np.ndarray  # [n], of sum 1

    def frame(self, lens: Lens) -> Frame:
        """Return the frame whose origin is the mean ray, and whose unit is the rays' rms radius."""
        rays = cast(lens, self.points)
        centre = self.weights @ rays
        offsets = rays - centre
        size = math.sqrt(self.weights @ np.einsum("ij,ij->i", offsets, offsets))
        return Frame(lens, centre, size)
