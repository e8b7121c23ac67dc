"""Pixels for showing the source."""

from __future__ import annotations

import math

import numpy as np

from .mesh import Mesh

_MARGIN = 1.5
_FEWEST_PIXELS, _MOST_PIXELS = 64, 1024


def source_window(mesh: Mesh, region: np.ndarray) -> tuple[np.ndarray, int, float]:
    """The centre, the side in pixels and the cell of a square about the vertices of `region`.

    A pixel is about half the usual spacing of the vertices there.
    """
    points = mesh.points[: mesh.nvertices][region]
    spacing = mesh.size * math.sqrt(np.median(mesh.areas[region]))
    span = _MARGIN * float(np.ptp(points, axis=0).max()) + 8 * spacing
    side = min(max(2 * math.ceil(span / spacing), _FEWEST_PIXELS), _MOST_PIXELS)
    return (points.min(axis=0) + points.max(axis=0)) / 2, side, float(f"{span / side:.2g}")
