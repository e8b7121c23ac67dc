"""The coreless pseudo-Jaffe profile: kappa is proportional to 1/r - 1/sqrt(r^2 + rt^2)."""

from __future__ import annotations

import math

import numpy as np

from casa_lensmodel.models.mass.lens import Subhalo
from casa_lensmodel.models.mass.physical import Scales


def enclosed(halo: Subhalo, radii: np.ndarray, scales: Scales) -> np.ndarray:
    """The projected mass within `radii` arcsec, over the total mass."""
    return 2 * radii / (radii + halo.rt + np.hypot(radii, halo.rt))


def tidal_radius(mass: float, theta_e: float, scales: Scales) -> float:
    """In arcsec, at the Einstein radius of an isothermal host: rt^2 = b thetaE, where the mass is
    pi b rt times the critical density.
    """
    return (mass * theta_e / (math.pi * scales.critical_density)) ** (1 / 3)
