"""The point mass."""

from __future__ import annotations

import numpy as np

from casa_lensmodel.models.mass.component import Deflection, circular_deflection
from casa_lensmodel.models.mass.parameter import (
    MASS,
    POSITION,
    Values,
)
from casa_lensmodel.models.mass.physical import Scales

parameters = {"mass": MASS, **POSITION}


def deflection(
    values: Values, east: np.ndarray, north: np.ndarray, scales: Scales | None
) -> Deflection:
    """Return the deflection at offsets [n] from the centre, in arcsec."""
    return circular_deflection(enclosed_fraction, values, east, north, scales)


def enclosed_fraction(values: Values, radii: np.ndarray, scales: Scales) -> np.ndarray:
    """Return the projected mass within `radii` arcsec, over the total mass."""
    return np.ones_like(radii)
