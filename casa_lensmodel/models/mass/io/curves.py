"""Critical curves and caustics as the text of region files."""

from __future__ import annotations

import math
from collections.abc import Iterator

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError
from casa_lensmodel.models.mass.critical import curves_and_caustics
from casa_lensmodel.models.mass.lens import Lens

_DS9_FRAMES = {"J2000": "fk5", "ICRS": "icrs", "GALACTIC": "galactic"}
_MOST_CORNERS = 400


def _origin(lens: Lens) -> Direction:
    if not lens.origin:
        raise InputError(
            "regions need a place on the sky; give the lens an 'origin', or a task's result."
        )
    return Direction.parse(lens.origin, "origin")


def _polygons(lens: Lens) -> Iterator[tuple[str, str, list[tuple[float, float]]]]:
    """The name, the colour, and the corners in degrees."""
    origin, (curves, caustics) = _origin(lens), curves_and_caustics(lens)
    for name, colour, lines in (("critical curve", "red", curves), ("caustic", "cyan", caustics)):
        for line in lines:
            corners = (
                origin.shifted(*point) for point in line[: -1 : 1 + len(line) // _MOST_CORNERS]
            )
            yield (
                name,
                colour,
                [(math.degrees(c.longitude) % 360, math.degrees(c.latitude)) for c in corners],
            )


def to_crtf(lens: Lens) -> str:
    lines, frame = ["#CRTFv0"], _origin(lens).frame
    for name, colour, corners in _polygons(lens):
        points = ", ".join(f"[{x:.11f}deg, {y:.11f}deg]" for x, y in corners)
        lines.append(f'poly [{points}] coord={frame}, color={colour}, label="{name}"')
    return "\n".join(lines) + "\n"


def to_ds9(lens: Lens) -> str:
    lines = ["# Region file format: DS9", _DS9_FRAMES.get(_origin(lens).frame, "fk4")]
    for name, colour, corners in _polygons(lens):
        points = ",".join(f"{x:.11f},{y:.11f}" for x, y in corners)
        lines.append(f"polygon({points}) # color={colour} text={{{name}}}")
    return "\n".join(lines) + "\n"
