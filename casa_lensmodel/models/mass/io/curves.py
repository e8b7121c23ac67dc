"""Critical curves and caustics as the text of region files."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError
from casa_lensmodel.models.mass.critical import curves_and_caustics
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.settings import CRITICAL_CURVES

_DS9_FRAMES = {"J2000": "fk5", "ICRS": "icrs", "GALACTIC": "galactic"}


@dataclass(frozen=True)
class _Polygon:
    """One critical curve or caustic, as a region."""

    label: str
    colour: str
    corners: list[tuple[float, float]]  # longitude and latitude, in degrees


def _origin(lens: Lens) -> Direction:
    if not lens.origin:
        raise InputError(
            "regions need a place on the sky; give the lens an 'origin', or a task's result."
        )
    return Direction.parse(lens.origin, "origin")


def _polygons(lens: Lens) -> list[_Polygon]:
    """Return the critical curves, and then the caustics."""
    origin = _origin(lens)
    curves, caustics = curves_and_caustics(lens)
    polygons = [_Polygon("critical curve", "red", _corners(line, origin)) for line in curves]
    polygons += [_Polygon("caustic", "cyan", _corners(line, origin)) for line in caustics]
    return polygons


def _corners(line: np.ndarray, origin: Direction) -> list[tuple[float, float]]:
    """Return a closed line of offsets, thinned and without its repeated end, in degrees."""
    stride = 1 + len(line) // CRITICAL_CURVES.max_region_corners
    directions = [origin.shifted(*point) for point in line[:-1:stride]]
    return [
        (math.degrees(direction.longitude) % 360, math.degrees(direction.latitude))
        for direction in directions
    ]


def to_crtf(lens: Lens) -> str:
    """Return the text of a region file for CASA and CARTA."""
    frame = _origin(lens).frame
    lines = ["#CRTFv0"]
    for polygon in _polygons(lens):
        points = ", ".join(f"[{x:.11f}deg, {y:.11f}deg]" for x, y in polygon.corners)
        style = f'color={polygon.colour}, label="{polygon.label}"'
        lines.append(f"poly [{points}] coord={frame}, {style}")
    return "\n".join(lines) + "\n"


def to_ds9(lens: Lens) -> str:
    """Return the text of a region file for DS9."""
    lines = ["# Region file format: DS9", _DS9_FRAMES.get(_origin(lens).frame, "fk4")]
    for polygon in _polygons(lens):
        points = ",".join(f"{x:.11f},{y:.11f}" for x, y in polygon.corners)
        lines.append(f"polygon({points}) # color={polygon.colour} text={{{polygon.label}}}")
    return "\n".join(lines) + "\n"
