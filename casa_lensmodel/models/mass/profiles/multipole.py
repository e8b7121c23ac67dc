"""Multipoles of a galaxy: kappa = a cos m(phi - pa) / (2 r), with the amplitude a in arcsec.

For m = 1 the potential is (a/2) r log(r / 1 arcsec) cos(phi - pa), as in lenstronomy. Another unit
in the logarithm would only shift the source plane.
"""

from __future__ import annotations

import cmath
import math

import numpy as np

from casa_lensmodel.models.mass.component import AT_CENTRE, Deflection
from casa_lensmodel.models.mass.parameter import (
    Parameter,
    Start,
    Values,
)
from casa_lensmodel.models.mass.physical import Scales

ORDERS = {"m1": 1, "m3": 3, "m4": 4}  # by the name of the amplitude


def _amplitude_prior(start: Start) -> tuple[float, float]:
    reach = max(0.2 * start.galaxy_thetaE, 1.5 * abs(start.value))
    return -reach, reach


parameters = {
    "m1": Parameter("arcsec", default_prior=_amplitude_prior),
    "m1_pa": Parameter("deg", period=360.0),
    "m3": Parameter("arcsec", default_prior=_amplitude_prior),
    "m3_pa": Parameter("deg", period=120.0),
    "m4": Parameter("arcsec", default_prior=_amplitude_prior),
    "m4_pa": Parameter("deg", period=90.0),
}


def deflection(
    values: Values, east: np.ndarray, north: np.ndarray, scales: Scales | None = None
) -> Deflection:
    """Return the deflection at offsets [n] from the galaxy's centre, in arcsec."""
    radii = np.maximum(np.hypot(east, north), AT_CENTRE)
    # Vectors are complex, north + i east, so that a phase is a position angle.
    outward = (north + 1j * east) / radii
    total = np.zeros(len(east), complex)
    for name, m in ORDERS.items():
        amplitude = values.get(name)
        if not amplitude:
            continue
        axis = cmath.rect(1, math.radians(values.get(f"{name}_pa")))
        wave = (outward / axis) ** m
        if m == 1:
            total += amplitude / 2 * (axis * np.log(radii) + outward * wave.real)
        else:
            total += amplitude / (1 - m * m) * outward * (wave.real - 1j * m * wave.imag)
    total[radii == AT_CENTRE] = 0
    return total.imag, total.real
