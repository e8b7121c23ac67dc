"""The coreless pseudo-Jaffe profile: kappa is proportional to 1/r - 1/sqrt(r^2 + rt^2)."""

from __future__ import annotations

import math

import numpy as np

from casa_lensmodel.models.mass.component import Deflection, circular_deflection
from casa_lensmodel.models.mass.parameter import (
    MASS,
    POSITION,
    Parameter,
    Values,
    within_factor,
)
from casa_lensmodel.models.mass.physical import Scales

parameters = {
    "mass": MASS,  # the total mass
    **POSITION,
    "rt": Parameter("arcsec", 1e-6, 1e3, within_factor(10.0), logarithmic=True),
}


def deflection(
    values: Values, east: np.ndarray, north: np.ndarray, scales: Scales | None
) -> Deflection:
    """Return the deflection at offsets [n] from the centre, in arcsec."""
    return circular_deflection(enclosed_fraction, values, east, north, scales)


def enclosed_fraction(values: Values, radii: np.ndarray, scales: Scales | None) -> np.ndarray:
    """Return the projected mass within `radii` arcsec, over the total mass."""
    rt = values.get("rt")
    return 2 * radii / (radii + rt + np.hypot(radii, rt))


def tidal_radius(mass: float, theta_e: float, scales: Scales) -> float:
    """Return rt, in arcsec, for a subhalo at the Einstein radius of an isothermal host.

    There rt^2 = b thetaE, where the subhalo's mass is pi b rt times the critical density.
    """
    return (mass * theta_e / (math.pi * scales.critical_density)) ** (1 / 3)
