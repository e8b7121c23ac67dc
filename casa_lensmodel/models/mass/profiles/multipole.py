"""Deflection by multipoles: kappa = a cos m(phi - pa) / (2 r).

For m = 1 the potential is (a/2) r log(r / 1 arcsec) cos(phi - pa), as in lenstronomy. Another unit
in the logarithm would only shift the source plane.
"""

from __future__ import annotations

import cmath
import math

import numpy as np

from casa_lensmodel.models.mass.keys import MULTIPOLES
from casa_lensmodel.models.mass.lens import AT_CENTRE, Lens


def deflection(lens: Lens, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Deflections east and north, at offsets from the lens centre; all in arcsec."""
    radii = np.maximum(np.hypot(east, north), AT_CENTRE)
    outward, total = (north + 1j * east) / radii, np.zeros(len(east), complex)
    for name, m in MULTIPOLES.items():
        if size := getattr(lens, name):
            axis = cmath.rect(1, math.radians(getattr(lens, f"{name}_pa")))
            wave = (outward / axis) ** m
            if m == 1:
                total += size / 2 * (axis * np.log(radii) + outward * wave.real)
            else:
                total += size / (1 - m * m) * outward * (wave.real - 1j * m * wave.imag)
    total[radii == AT_CENTRE] = 0
    return total.imag, total.real
