"""Move directions, grids and lenses between origins and frames, with CASA's conversions."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.units import ARCSEC
from casa_lensmodel.casa.startup import tools
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.models.mass.lens import Lens

_NEAR_POLE = math.radians(89.9)
_ASIDE_ARCSEC = 1000.0


def converted(direction: Direction, frame: str) -> Direction:
    """The same point of the sky in another frame."""
    if direction.frame == frame:
        return direction
    found = _measured(direction, frame)
    if max(abs(direction.latitude), abs(found.latitude)) < _NEAR_POLE:
        return found
    # CASA takes a latitude from its sine, which near a pole is out by 3 mas or more. The middle of
    # two points to either side is not.
    sides = (direction.shifted(east, 0.0) for east in (-_ASIDE_ARCSEC, _ASIDE_ARCSEC))
    middle = np.sum([_measured(side, frame).basis[2] for side in sides], axis=0)
    return Direction.along(frame, middle)


def _measured(direction: Direction, frame: str) -> Direction:
    measures = tools().measures()
    angles = (
        {"value": value, "unit": "rad"} for value in (direction.longitude, direction.latitude)
    )
    found = measures.measure(measures.direction(direction.frame, *angles), frame)
    return Direction(frame, found["m0"]["value"], found["m1"]["value"])


def rotation(source: Direction, target: Direction) -> np.ndarray:
    """The matrix that takes (east, north, towards) components about `source` to `target`'s."""
    if source == target:
        return np.eye(3)
    basis = source.basis
    if source.frame != target.frame:
        towards = converted(source, target.frame).basis[2]
        east = np.cross(converted(source.shifted(0.0, 60.0), target.frame).basis[2], towards)
        east /= np.linalg.norm(east)
        basis = np.array([east, np.cross(towards, east), towards])
    return target.basis @ basis.T


def separation(first: Direction, second: Direction) -> float:
    """In arcsec."""
    east, north, towards = rotation(first, second)[:, 2]
    return math.atan2(math.hypot(east, north), towards) / ARCSEC


def _seen_from(origin: Direction, point: Direction) -> tuple[tuple[float, float], float]:
    """The offsets of `point` in arcsec, and the position angle of its north in radians."""
    matrix = rotation(point, origin)
    if matrix[2, 2] < math.cos(math.radians(5)):
        raise InputError(
            f"{point} is {separation(point, origin) / 3600:.1f} degrees from the phase centre, "
            f"{origin}. Check the field, and the phasecenter, mask or lens origin that you gave."
        )
    offset = (float(matrix[0, 2] / ARCSEC), float(matrix[1, 2] / ARCSEC))
    return offset, math.atan2(matrix[0, 1], matrix[1, 1])


def moved(lens: Lens, origin: Direction) -> Lens:
    """The same lens on the sky, with its offsets counted from `origin`."""
    if lens.origin in ("", str(origin)):
        return replace(lens, origin=str(origin))
    old = Direction.parse(lens.origin, "lens key 'origin'")
    (dra, ddec), _ = _seen_from(origin, old.shifted(lens.dra, lens.ddec))
    turn = math.degrees(_seen_from(origin, old)[1])
    return replace(lens.shifted(dra - lens.dra, ddec - lens.ddec, turn), origin=str(origin))


@dataclass(frozen=True)
class SkyGrid:
    """A grid and its tangent point: the pixels that `tclean` makes for that `phasecenter`."""

    grid: Grid
    centre: Direction

    @classmethod
    def at(
        cls, centre: Direction, shape: tuple[int, int], cell_arcsec: float, origin: Direction
    ) -> SkyGrid:
        centre = converted(centre, origin.frame)
        # A CASA image runs west, with its reference at pixel n // 2; a Grid runs east.
        reference = (shape[0] - 1 - shape[0] // 2, shape[1] // 2)
        return cls(Grid(shape, cell_arcsec, reference, *_seen_from(origin, centre)), centre)
