"""Critical curves, on which the Jacobian of the lens equation is singular, and their caustics."""

from __future__ import annotations

import numpy as np
from contourpy import contour_generator

from casa_lensmodel.models.mass.images import sky_centres
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.rays import cast
from casa_lensmodel.models.mass.settings import CRITICAL_CURVES
from casa_lensmodel.models.mass.tracer import Tracer

_LOG_RADII = np.linspace(
    np.log(CRITICAL_CURVES.min_radius), np.log(CRITICAL_CURVES.max_radius), CRITICAL_CURVES.nradii
)
_ANGLES = np.linspace(0, 2 * np.pi, CRITICAL_CURVES.nangles)


def curves_and_caustics(lens: Lens) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the critical curves, and the caustic of each in the source plane."""
    curves = critical_curves(lens)
    return curves, [cast(lens, curve) for curve in curves]


def critical_curves(lens: Lens) -> list[np.ndarray]:
    """Return the curves of infinite magnification; each is [n, (dra, ddec)] in arcsec.

    Those about the main lens come first, outermost first.
    """
    tracer = Tracer(lens)
    members, centres = zip(*sky_centres(lens), strict=True)
    curves = []
    for number, member in enumerate(members):
        # A curve is taken from the grid of the first member that it surrounds.
        for curve in _curves_near(tracer, centres[number], tracer.einstein_radius(member)):
            surrounded = [k for k, centre in enumerate(centres) if _surrounds(curve, centre)]
            if min(surrounded, default=0) == number:
                curves.append(curve)
    return curves


def _surrounds(curve: np.ndarray, point: np.ndarray) -> bool:
    angles = np.unwrap(np.arctan2(*(curve - point).T))
    return bool(abs(angles[-1] - angles[0]) > CRITICAL_CURVES.full_turn)


def _curves_near(tracer: Tracer, centre: np.ndarray, size: float) -> list[np.ndarray]:
    """Return the critical curves on a polar grid about `centre`, with radii in units of `size`.

    The two eigenvalues are followed apart, as their product has a double zero where curves meet.
    """

    def positions(log_radii: np.ndarray, angles: np.ndarray) -> np.ndarray:
        return centre + (size * np.exp(log_radii) * [np.sin(angles), np.cos(angles)]).T

    def eigenvalue_parts(
        log_radii: np.ndarray, angles: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        steps = CRITICAL_CURVES.relative_step * size * np.exp(log_radii)
        return _mean_and_discriminant(tracer.jacobian(positions(log_radii, angles), steps))

    log_radii, angles = np.meshgrid(_LOG_RADII, _ANGLES)
    mean, discriminant = eigenvalue_parts(log_radii.ravel(), angles.ravel())
    half_gap = np.sqrt(np.maximum(discriminant, 0.0))
    curves = []
    for real_part in (mean - half_gap, mean + half_gap):
        contours = contour_generator(log_radii, angles, real_part.reshape(angles.shape))
        for line in map(np.asarray, contours.lines(0.0)):
            # Where the eigenvalues are complex, a real part of 0 does not make them vanish.
            _, line_discriminant = eigenvalue_parts(*line.T)
            is_real = line_discriminant > -CRITICAL_CURVES.complex_tolerance
            if np.count_nonzero(is_real) > 2:
                curves.append(positions(*line[is_real].T))
    return curves


def _mean_and_discriminant(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return m and d, each [n], such that Jacobians [n, 2, 2] have the eigenvalues m +- sqrt(d)."""
    (xx, xy), (yx, yy) = jacobian.transpose(1, 2, 0)
    shear = np.hypot(xx - yy, xy + yx) / 2
    rotation = (xy - yx) / 2  # 0 if the Jacobian is symmetric
    return (xx + yy) / 2, shear**2 - rotation**2
