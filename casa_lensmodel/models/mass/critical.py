"""Critical curves and caustics."""

from __future__ import annotations

import math

import numpy as np
from contourpy import contour_generator

from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.rays import cast, deflection

_LOG_RADII = np.linspace(np.log(1e-3), np.log(30.0), 260)  # in Einstein radii
_ANGLES = np.linspace(0, 2 * np.pi, 181)
_STEP = 1e-4  # of the radius


def critical_curves(lens: Lens) -> list[np.ndarray]:
    """Where the magnification is infinite; each is [n, (dra, ddec)] in arcsec.

    Those about the main lens come first, outermost first.
    """
    members: list[Lens | Subhalo] = [lens, *lens.galaxies, *lens.subhalos]
    centres, curves = [np.array([each.dra, each.ddec]) for each in members], []
    for k, member in enumerate(members):
        if isinstance(member, Lens):
            size = member.thetaE
        else:
            assert lens.scales is not None
            size = math.sqrt(member.mass / (math.pi * lens.scales.critical_density))
        # A curve is taken from the grid of the first member that it surrounds.
        for curve in _curves_near(lens, centres[k], size):
            inside = [n for n, centre in enumerate(centres) if _winds(curve, centre)]
            if min(inside, default=0) == k:
                curves.append(curve)
    return curves


def _winds(curve: np.ndarray, point: np.ndarray) -> bool:
    angles = np.unwrap(np.arctan2(*(curve - point).T))
    return bool(abs(angles[-1] - angles[0]) > 6)


def _curves_near(lens: Lens, centre: np.ndarray, size: float) -> list[np.ndarray]:
    def place(log_radii: np.ndarray, angles: np.ndarray) -> np.ndarray:
        return centre + (size * np.exp(log_radii) * [np.sin(angles), np.cos(angles)]).T

    def change(half_steps: np.ndarray) -> np.ndarray:
        return deflection(lens, points + half_steps) - deflection(lens, points - half_steps)

    log_radii, angles = np.meshgrid(_LOG_RADII, _ANGLES)
    points = place(log_radii.ravel(), angles.ravel())
    steps = _STEP * size * np.exp(log_radii).reshape(-1, 1)
    (a, b), (c, d) = ((axis - change(steps * axis) / (2 * steps)).T for axis in np.eye(2))
    mean, shear = (a + d) / 2, np.hypot(a - d, b + c) / 2
    # The eigenvalues are followed apart, as their product has a double zero where the curves meet.
    return [
        place(*np.asarray(line).T)
        for values in (mean - shear, mean + shear)
        for line in contour_generator(log_radii, angles, values.reshape(angles.shape)).lines(0.0)
        if len(line) > 2
    ]


def curves_and_caustics(lens: Lens) -> tuple[list[np.ndarray], list[np.ndarray]]:
    curves = critical_curves(lens)
    return curves, [cast(lens, curve) for curve in curves]
