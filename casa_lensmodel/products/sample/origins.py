"""Runs on one lens whose positions count from different origins."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import Notice
from casa_lensmodel.base.units import ARCSEC
from casa_lensmodel.casa.ms.directions import rotation
from casa_lensmodel.products.sample.columns import Row

_SAME_FIELD_ARCSEC = 60.0
_SAME_ORIGIN_ARCSEC = 1e-5


def origin_notices(rows: Sequence[Row], keys: Sequence[str]) -> list[Notice]:
    """Warn if the table has positions, and two runs on one field count them from other places."""
    if not any(key.endswith(("dra", "ddec")) and not key.startswith("sets.") for key in keys):
        return []
    name_of = {row.result["lens"].get("origin"): row.name for row in reversed(rows) if row.result}
    origins = {
        name: Direction.parse(origin, "origin") for origin, name in name_of.items() if origin
    }
    notices = []
    for (name, origin), (first_name, first_origin) in itertools.combinations(origins.items(), 2):
        east, north, towards = rotation(origin, first_origin)[:, 2] / ARCSEC
        if towards > 0 and _SAME_ORIGIN_ARCSEC < np.hypot(east, north) < _SAME_FIELD_ARCSEC:
            message = (
                f"The positions of {name} count from another origin than those of {first_name}. "
                f"To compare them, add {east:.5f} to its dra and {north:.5f} to its ddec."
            )
            notices.append(Notice("origins_differ", message))
    return notices
