"""Deflection by external shear: psi = (shear/2) r^2 cos 2(phi - shear_pa)."""

from __future__ import annotations

import math

import numpy as np

from casa_lensmodel.models.mass.lens import Lens


def deflection(lens: Lens, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Deflections east and north, at offsets from the lens centre; all in arcsec."""
    twice = 2 * math.radians(lens.shear_pa)
    plus, cross = lens.shear * math.cos(twice), lens.shear * math.sin(twice)
    return cross * north - plus * east, cross * east + plus * north
