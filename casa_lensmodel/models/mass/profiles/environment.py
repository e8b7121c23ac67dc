"""What the surroundings of a lens add besides the shear: a uniform sheet, and third-order terms.

About the centre of the main galaxy, their potential is

    psi = kappa_ext r^2 / 2 + F r^3 cos(phi - F_pa) / 4 + G r^3 cos 3(phi - G_pa) / 12.

F is the gradient of the convergence and G that of the shear, each per arcsec. They are the first
and the second flexion of Bacon et al. (2006).
"""

from __future__ import annotations

import cmath
import math

import numpy as np

from casa_lensmodel.models.mass.component import Deflection
from casa_lensmodel.models.mass.parameter import Parameter, Start, Values
from casa_lensmodel.models.mass.physical import Scales

FLEXIONS = ("flexion_f", "flexion_g")


def _sheet_prior(start: Start) -> tuple[float, float]:
    return min(-0.2, start.value - 0.1), max(0.4, start.value + 0.1)


def _flexion_prior(start: Start) -> tuple[float, float]:
    reach = max(0.3 / start.main_thetaE, 1.5 * abs(start.value))
    return -reach, reach


parameters = {
    "kappa_ext": Parameter("", -1.0, 0.95, _sheet_prior),
    "flexion_f": Parameter("", default_prior=_flexion_prior),
    "flexion_f_pa": Parameter("deg", period=360.0),
    "flexion_g": Parameter("", default_prior=_flexion_prior),
    "flexion_g_pa": Parameter("deg", period=120.0),
}


def complex_flexions(values: Values) -> tuple[complex, complex]:
    """Return F exp(i F_pa) and G exp(3i G_pa)."""
    first = cmath.rect(values.get("flexion_f"), math.radians(values.get("flexion_f_pa")))
    second = cmath.rect(values.get("flexion_g"), 3 * math.radians(values.get("flexion_g_pa")))
    return first, second


def deflection(
    values: Values, east: np.ndarray, north: np.ndarray, scales: Scales | None = None
) -> Deflection:
    """Return the deflection at offsets [n] from the main galaxy's centre, in arcsec."""
    # Vectors are complex, north + i east, so that a phase is a position angle.
    z = north + 1j * east
    first, second = complex_flexions(values)
    third_order = first.conjugate() * z**2 + 2 * first * z * z.conj() + second * z.conj() ** 2
    total = values.get("kappa_ext") * z + third_order / 4
    return total.imag, total.real
