"""Critical curves and caustics."""

from __future__ import annotations

import numpy as np
from contourpy import contour_generator

from .model import Lens
from .rays import cast

_LOG_RADII = np.linspace(np.log(1e-3), np.log(30.0), 260)  # in Einstein radii
_ANGLES = np.linspace(0, 2 * np.pi, 181)
_STEP = 1e-4  # of the radius


def _points(lens: Lens, log_radii: np.ndarray, angles: np.ndarray) -> np.ndarray:
    radii = lens.thetaE * np.exp(log_radii)
    return np.column_stack([lens.dra + radii * np.sin(angles), lens.ddec + radii * np.cos(angles)])


def critical_curves(lens: Lens) -> list[np.ndarray]:
    """Where the magnification is infinite, outermost first; each is [n, (dra, ddec)] in arcsec."""
    log_radii, angles = np.meshgrid(_LOG_RADII, _ANGLES)
    points = _points(lens, log_radii.ravel(), angles.ravel())
    steps = _STEP * lens.thetaE * np.exp(log_radii).reshape(-1, 1)
    (a, b), (c, d) = (
        ((cast(lens, points + steps * axis) - cast(lens, points - steps * axis)) / (2 * steps)).T
        for axis in np.eye(2)
    )
    mean, shear = (a + d) / 2, np.hypot(a - d, b + c) / 2
    # The eigenvalues are followed apart, as their product has a double zero where the curves meet.
    return [
        _points(lens, *np.asarray(line).T)
        for values in (mean - shear, mean + shear)
        for line in contour_generator(log_radii, angles, values.reshape(angles.shape)).lines(0.0)
        if len(line) > 2
    ]


def curves_and_caustics(lens: Lens) -> tuple[list[np.ndarray], list[np.ndarray]]:
    curves = critical_curves(lens)
    return curves, [cast(lens, curve) for curve in curves]
