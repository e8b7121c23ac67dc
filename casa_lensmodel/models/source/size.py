"""The centroid, the half-light radius and the brightness temperature of any source.

A source is given as points in the source plane, each with a flux. The fluxes may be noisy, and some
may be negative. None is clipped, as that would turn noise into light and enlarge the source.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import constants

from casa_lensmodel.base.units import ARCSEC, LIGHT_SPEED

_JANSKY = 1e-26  # W / m^2 / Hz
# A point is at least this wide, as a fraction of the farthest one's distance.
_LEAST_WIDTH = 1e-7


def centroid(points: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
    """Return the flux-weighted mean of `points` ([n, 2]), or NaNs if their flux is not positive."""
    total = fluxes.sum()
    if not total > 0:
        return np.full(2, np.nan)
    return fluxes @ points / total


def half_light_radius(
    points: np.ndarray, fluxes: np.ndarray, centre: np.ndarray, widths: np.ndarray | float = 0.0
) -> float:
    """Return the radius of the circle about `centre` that holds half of the flux, in arcsec.

    `points` is [n, 2]. Each stands for a patch that is `widths` across, and its flux is spread over
    that range of radii, so the radius changes smoothly with the fluxes and the centre. Noise can
    make the enclosed flux cross one half several times. The result is therefore the total length
    of the radii at which it is under one half. It is NaN if the flux is not positive.
    """
    total = fluxes.sum()
    if not (total > 0 and np.isfinite(centre).all()):
        return math.nan
    distances = np.hypot(*(points - centre).T)
    half_widths = np.maximum(widths, _LEAST_WIDTH * distances.max()) / 2
    if not half_widths.all():
        return 0.0
    inner = np.maximum(distances - half_widths, 0.0)
    outer = distances + half_widths

    # The enclosed fraction of the flux is linear between the edges of the patches.
    edges = np.concatenate([inner, outer])
    order = edges.argsort()
    radii = edges[order]
    steps = np.diff(radii)
    slope_of_patch = fluxes / total / (outer - inner)
    slopes = np.concatenate([slope_of_patch, -slope_of_patch])[order].cumsum()[:-1]
    enclosed = np.concatenate([[0.0], np.cumsum(slopes * steps)])

    low = np.minimum(enclosed[:-1], enclosed[1:])
    high = np.maximum(enclosed[:-1], enclosed[1:])
    share_under_half = (high <= 0.5).astype(float)
    crosses = (low < 0.5) & (high > 0.5)
    share_under_half[crosses] = (0.5 - low[crosses]) / (high - low)[crosses]
    return float(radii[0] + share_under_half @ steps)


def brightness_temperature(flux: float, radius: float, frequency_hz: float) -> float:
    """Return the mean Rayleigh-Jeans temperature within the half-light circle, in K, as observed.

    `flux` is the whole unlensed flux in Jy, and `radius` the half-light radius in arcsec. The
    result is NaN if the source has no size.
    """
    if not radius > 0:
        return math.nan
    intensity = _JANSKY * flux / 2 / (math.pi * (radius * ARCSEC) ** 2)
    return intensity * LIGHT_SPEED**2 / (2 * constants.k * frequency_hz**2)
