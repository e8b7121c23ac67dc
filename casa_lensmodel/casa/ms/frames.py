"""Warn where positions labelled J2000 meet positions labelled ICRS.

CASA converts between the two frames, which differ by up to 23 mas. That is right if the labels
are. But ALMA's early cycles, and many other programs, label ICRS coordinates as J2000.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import Notice
from casa_lensmodel.casa.ms.directions import separation
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet

_CONFUSED = {"J2000", "ICRS"}


def _notice(what: str, origin: Direction, way_out: str) -> Notice:
    """Return the warning that `what` have both labels, with the size of the shift at `origin`."""
    shift_mas = 1e3 * separation(replace(origin, frame="J2000"), replace(origin, frame="ICRS"))
    message = (
        f"{what} are labelled J2000 and ICRS, and converting between those moves one by "
        f"{shift_mas:.0f} mas. That shift is false if both mean ICRS, as ALMA's early data do. "
        f"{way_out}"
    )
    return Notice("frames_differ", message)


def set_frame_notices(sets: Sequence[MeasurementSet], origin: Direction) -> list[Notice]:
    """Warn of fields in both frames, unless the sets' offsets were given or solved for."""
    frames = [{centre.frame for centre in ms.fields.values()} for ms in sets]
    for ms, frames_of_set in zip(sets, frames, strict=True):
        if frames_of_set >= _CONFUSED:
            way_out = "Split the fields into sets of their own, and use offsets='auto'."
            return [_notice(f"The fields of {ms.path.name}", origin, way_out)]
    has_offsets = any(any(ms.instrument.offset) for ms in sets)
    if {origin.frame}.union(*frames) >= _CONFUSED and not has_offsets:
        return [_notice("The sets", origin, "Use offsets='auto' to measure the true shift.")]
    return []


def lens_frame_notices(lens_origin: str, origin: Direction) -> list[Notice]:
    """Warn of a lens whose origin is in the other frame than the data's."""
    if not lens_origin:
        return []
    if {Direction.parse(lens_origin, "lens key 'origin'").frame, origin.frame} != _CONFUSED:
        return []
    way_out = (
        f"If so, write {origin.frame} as the frame in the lens's origin; or fit both sets "
        "together, with offsets='auto'."
    )
    return [_notice("The lens's origin and the data", origin, way_out)]
