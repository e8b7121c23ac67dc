"""The untruncated profile of Navarro, Frenk & White, projected as by Bartelmann (1996)."""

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
    "mass": MASS,  # M200c, within which the mean density is 200 times the critical one
    **POSITION,
    "concentration": Parameter("", 0.1, 1e4, within_factor(10.0), logarithmic=True),
}


def deflection(
    values: Values, east: np.ndarray, north: np.ndarray, scales: Scales | None
) -> Deflection:
    """Return the deflection at offsets [n] from the centre, in arcsec."""
    return circular_deflection(enclosed_fraction, values, east, north, scales)


def enclosed_fraction(values: Values, radii: np.ndarray, scales: Scales) -> np.ndarray:
    """Return the projected mass within `radii` arcsec, over M200c."""
    x = radii / scale_radius(values, scales)
    root = np.maximum(np.sqrt(np.abs((1 - x) * (1 + x))), 1e-30)
    log_half_x = np.log(x / 2)
    projected = log_half_x + np.where(x < 1, np.arcsinh(root / x), np.arctan(root)) / root
    # Near the centre the two terms cancel, so their series is used.
    projected = np.where(x < 1e-3, -(x**2) / 2 * (log_half_x + 0.5), projected)
    return projected / mass_in_sphere(values.get("concentration"))


def mass_in_sphere(x: float) -> float:
    """Return the mass within a sphere of `x` scale radii, in units of 4 pi rho_s r_s^3."""
    return math.log1p(x) - x / (1 + x)


def scale_radius(values: Values, scales: Scales) -> float:
    """Return the scale radius r_s, in arcsec."""
    r200 = (3 * values.get("mass") / (800 * math.pi * scales.cosmic_density)) ** (1 / 3)
    return r200 / values.get("concentration")
