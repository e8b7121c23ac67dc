"""The untruncated profile of Navarro, Frenk & White, projected as by Bartelmann (1996)."""

from __future__ import annotations

import math

import numpy as np

from casa_lensmodel.models.mass.lens import Subhalo
from casa_lensmodel.models.mass.physical import Scales


def scale_radius(halo: Subhalo, scales: Scales) -> float:
    """In arcsec."""
    return (3 * halo.mass / (800 * math.pi * scales.cosmic_density)) ** (1 / 3) / halo.concentration


def enclosed(halo: Subhalo, radii: np.ndarray, scales: Scales) -> np.ndarray:
    """The projected mass within `radii` arcsec, over M200c."""
    x, c = radii / scale_radius(halo, scales), halo.concentration
    root, logs = np.maximum(np.sqrt(np.abs((1 - x) * (1 + x))), 1e-30), np.log(x / 2)
    within = logs + np.where(x < 1, np.arcsinh(root / x), np.arctan(root)) / root
    within = np.where(x < 1e-3, -(x**2) / 2 * (logs + 0.5), within)  # there the two terms cancel
    return within / (math.log1p(c) - c / (1 + c))
