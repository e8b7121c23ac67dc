"""External shear, with the potential psi = (shear/2) r^2 cos 2(phi - shear_pa).

`shear` and `shear_pa` are the strength and the direction that follow eq. 18 of Powell et al.
(2021). The shear is centred on the main galaxy.
"""

from __future__ import annotations

import math

import numpy as np

from casa_lensmodel.models.mass.component import Deflection
from casa_lensmodel.models.mass.parameter import (
    Parameter,
    Start,
    Values,
)
from casa_lensmodel.models.mass.physical import Scales


def _strength_prior(start: Start) -> tuple[float, float]:
    return 0.0, max(0.4, start.value * 1.5)


parameters = {
    "shear": Parameter("", 0.0, 0.95, _strength_prior, large_change=0.5),
    "shear_pa": Parameter("deg", period=180.0),
}


def deflection(
    values: Values, east: np.ndarray, north: np.ndarray, scales: Scales | None = None
) -> Deflection:
    """Return the deflection at offsets [n] from the galaxy's centre, in arcsec."""
    twice_angle = 2 * math.radians(values.get("shear_pa"))
    plus = values.get("shear") * math.cos(twice_angle)
    cross = values.get("shear") * math.sin(twice_angle)
    return cross * north - plus * east, cross * east + plus * north
