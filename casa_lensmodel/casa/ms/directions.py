"""Move directions, grids and lenses between origins and frames, with CASA's conversions."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.units import ARCSEC
from casa_lensmodel.casa.ms.settings import POINTING
from casa_lensmodel.casa.startup import tools
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.models.mass.lens import Lens

# Above this latitude, a direction is converted by way of two points this far to either side.
_NEAR_POLE = math.radians(89.9)
_ASIDE_ARCSEC = 1000.0


def converted(direction: Direction, frame: str) -> Direction:
    """Return the same point of the sky in another frame."""
    if direction.frame == frame:
        return direction
    result = _converted_by_casa(direction, frame)
    if max(abs(direction.latitude), abs(result.latitude)) < _NEAR_POLE:
        return result
    # CASA takes a latitude from its sine, which near a pole is out by 3 mas or more. The middle of
    # two points to either side is not.
    sides = (direction.shifted(east, 0.0) for east in (-_ASIDE_ARCSEC, _ASIDE_ARCSEC))
    middle = np.sum([_converted_by_casa(side, frame).basis[2] for side in sides], axis=0)
    return Direction.along(frame, middle)


def _converted_by_casa(direction: Direction, frame: str) -> Direction:
    """Return the direction in another frame, just as CASA's measures tool gives it."""
    measures = tools().measures()
    longitude = {"value": direction.longitude, "unit": "rad"}
    latitude = {"value": direction.latitude, "unit": "rad"}
    measure = measures.measure(measures.direction(direction.frame, longitude, latitude), frame)
    return Direction(frame, measure["m0"]["value"], measure["m1"]["value"])


def rotation(source: Direction, target: Direction) -> np.ndarray:
    """Return the matrix that takes (east, north, towards) about `source` to those of `target`."""
    if source == target:
        return np.eye(3)
    basis = source.basis
    if source.frame != target.frame:
        towards = converted(source, target.frame).basis[2]
        # North differs between frames, so a point an arcminute to the north is converted too.
        northern_point = converted(source.shifted(0.0, 60.0), target.frame).basis[2]
        east = np.cross(northern_point, towards)
        east /= np.linalg.norm(east)
        basis = np.array([east, np.cross(towards, east), towards])
    return target.basis @ basis.T


def separation(first: Direction, second: Direction) -> float:
    """Return the angle between two directions, in arcsec."""
    east, north, towards = rotation(first, second)[:, 2]
    return math.atan2(math.hypot(east, north), towards) / ARCSEC


def _seen_from(origin: Direction, point: Direction) -> tuple[tuple[float, float], float]:
    """Return the offsets of `point` in arcsec, and the position angle of its north in radians."""
    matrix = rotation(point, origin)
    if matrix[2, 2] < math.cos(math.radians(POINTING.farthest_offset_degrees)):
        raise InputError(
            f"{point} is {separation(point, origin) / 3600:.1f} degrees from the phase centre, "
            f"{origin}. Check the field, and the phasecenter, mask or lens origin that you gave."
        )
    offset = (float(matrix[0, 2] / ARCSEC), float(matrix[1, 2] / ARCSEC))
    return offset, math.atan2(matrix[0, 1], matrix[1, 1])


def moved(lens: Lens, origin: Direction) -> Lens:
    """Return the same lens on the sky, with its offsets counted from `origin`."""
    if lens.origin in ("", str(origin)):
        return replace(lens, origin=str(origin))
    old_origin = Direction.parse(lens.origin, "lens key 'origin'")
    (dra, ddec), _ = _seen_from(origin, old_origin.shifted(lens.dra, lens.ddec))
    _, turn_radians = _seen_from(origin, old_origin)
    shifted = lens.shifted(dra - lens.dra, ddec - lens.ddec, math.degrees(turn_radians))
    return replace(shifted, origin=str(origin))


@dataclass(frozen=True)
class SkyGrid:
    """A grid and its tangent point: the pixels that `tclean` makes for that `phasecenter`."""

    grid: Grid
    centre: Direction

    @classmethod
    def at(
        cls, centre: Direction, shape: tuple[int, int], cell_arcsec: float, origin: Direction
    ) -> SkyGrid:
        """Return the grid about `centre`, whose offsets count from `origin` and in its frame."""
        centre = converted(centre, origin.frame)
        # A CASA image runs west, with its reference at pixel n // 2; a Grid runs east.
        reference = (shape[0] - 1 - shape[0] // 2, shape[1] // 2)
        offset_arcsec, rotation_rad = _seen_from(origin, centre)
        return cls(Grid(shape, cell_arcsec, reference, offset_arcsec, rotation_rad), centre)
