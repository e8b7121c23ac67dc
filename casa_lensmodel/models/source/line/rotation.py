"""The velocities of a thin disc in circular rotation, as in Rizzo et al. (2018).

    v = systemic + vmax (2 / pi) atan(r / turnover) sin(inclination) cos(phi)

Here r and phi are polar coordinates in the plane of the disc, with phi = 0 on the receding side.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

_GRAVITY = 4.30091e-3  # in pc (km/s)^2 for each solar mass


def rotation_speed(disc: Mapping[str, float], radii: np.ndarray | float) -> np.ndarray:
    """Return the speed in km/s at radii in arcsec, for the keys of a `disc`."""
    return disc["vmax"] * 2 / math.pi * np.arctan(radii / disc["turnover"])


def line_of_sight_velocity(disc: Mapping[str, float], points: np.ndarray) -> np.ndarray:
    """Return the velocity in km/s at source-plane points [n, (dra, ddec)] in arcsec."""
    east, north = (points - (disc["dra"], disc["ddec"])).T
    pa, inclination = math.radians(disc["pa"]), math.radians(disc["inclination"])
    along = east * math.sin(pa) + north * math.cos(pa)
    across = (east * math.cos(pa) - north * math.sin(pa)) / math.cos(inclination)
    radii = np.sqrt(along**2 + across**2) + 1e-12
    return disc["systemic"] + rotation_speed(disc, radii) * math.sin(inclination) * along / radii


def derived_keys(disc: Mapping[str, float], parsecs_per_arcsec: float) -> dict[str, float]:
    """Return what papers quote of a disc. It has no mass if `parsecs_per_arcsec` is 0.

    The dynamical mass is r v^2 / G at twice the half-light radius, with no support by pressure.
    """
    keys = {
        "vmax_sini": disc["vmax"] * math.sin(math.radians(disc["inclination"])),
        "v_over_sigma": disc["vmax"] / disc["dispersion"],
    }
    if parsecs_per_arcsec:
        radius = 2 * disc["radius"]
        speed = float(rotation_speed(disc, radius))
        keys["dynamical_mass"] = radius * parsecs_per_arcsec * speed**2 / _GRAVITY
    return keys
