"""The choice of a grid of pixels on which to show the source."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.models.source.pixellated.mesh import Mesh


@dataclass(frozen=True)
class RasterSettings:
    """The tuned constants of the source's image. All were chosen by judgement."""

    # Its side is this many times the extent of the vertices, plus this many of their spacings.
    extent_factor: float = 1.5
    margin_spacings: int = 8
    # The limits on the number of pixels on a side.
    min_pixels: int = 64
    max_pixels: int = 1024


SETTINGS = RasterSettings()


def source_window(mesh: Mesh, region: np.ndarray) -> tuple[np.ndarray, int, float]:
    """Return the centre, the side in pixels and the cell of a square about the vertices `region`.

    The centre and the cell are in arcsec. The cell is about half the usual spacing of the vertices
    there, rounded to two digits.
    """
    points = mesh.points[: mesh.nvertices][region]
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    spacing = mesh.size * math.sqrt(np.median(mesh.areas[region]))
    extent = float(np.ptp(points, axis=0).max())
    span = SETTINGS.extent_factor * extent + SETTINGS.margin_spacings * spacing
    side = min(max(2 * math.ceil(span / spacing), SETTINGS.min_pixels), SETTINGS.max_pixels)
    return centre, side, float(f"{span / side:.2g}")
