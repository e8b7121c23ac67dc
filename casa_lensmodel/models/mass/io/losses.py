"""Refuse, or warn of, what the import of another program's lens cannot carry over."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.models.mass.physical import Scales

# A parameter that a profile lacks changes nothing if it has the value that the profile implies.
_IMPLIED = {"gamma": 2.0, "e1": 0.0, "e2": 0.0, "s_scale": 0.0}


def refuse_other_parameters(
    profile: str, values: Mapping[str, Any], known: Collection[str]
) -> None:
    """Refuse a profile with a parameter that the import would drop."""
    for key, value in values.items():
        if key not in known and (key not in _IMPLIED or value != _IMPLIED[key]):
            raise InputError(
                f"{profile} has no parameter {key!r}; remove it, or name the profile that has it. "
                f"Those of {profile} are {', '.join(known)}."
            )


def shear_centre(shift: float) -> Notice:
    """Return the warning that a shear about another centre moves the source by `shift` arcsec."""
    message = (
        "The other program centres the shear or the sheet elsewhere than on the lens. The images "
        f"are the same, but its source plane is shifted from ours by {shift:.2g} arcsec."
    )
    return Notice("shear_centre", message)


def move_background(
    values: Mapping[str, Any], scales: Scales | None, east: float, north: float
) -> None:
    """Make up, in the lens keys `values`, for a uniform deflection that the main plane has lost.

    The rays then arrive elsewhere in each further plane, so its members are moved with them.
    """
    z_lens = scales.redshifts[0] if scales else None
    if not (scales and z_lens):
        return
    for member in (*values["galaxies"], *values.get("subhalos", ())):
        if member.get("redshift", 0.0) > z_lens:
            share = scales.share(z_lens, member["redshift"])
            member["dra"] += share * east
            member["ddec"] += share * north


def multipole_radius(radius: float, shift: float) -> Notice:
    """Return the warning that another r_E of order 1 moves the source by `shift` arcsec."""
    message = (
        f"The multipole of order 1 has r_E={radius:g}, and ours is 1 arcsec. The images are the "
        f"same, but lenstronomy's source plane is shifted from ours by {shift:.2g} arcsec."
    )
    return Notice("multipole_radius", message)


def core_dropped(radius: float) -> Notice:
    """Return the warning that a pseudo-Jaffe core of `radius` arcsec is left out."""
    message = (
        f"The import ignores the core of a PJAFFE, Ra={radius:g} arcsec. The total mass is kept, "
        "but within some ten times Ra of its centre the deflections are too large."
    )
    return Notice("import_ignored", message)
