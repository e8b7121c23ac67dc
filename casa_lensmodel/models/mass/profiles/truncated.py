"""The pseudo-Jaffe profile with an angular size in place of its mass, so it needs no redshifts.

Its `thetaE` is the Einstein radius of a point that has its total mass.
"""

from __future__ import annotations

import numpy as np

from casa_lensmodel.models.mass.component import Deflection
from casa_lensmodel.models.mass.parameter import POSITION, Values
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.mass.profiles import pjaffe, powerlaw
from casa_lensmodel.models.mass.settings import RAYS

parameters = {"thetaE": powerlaw.parameters["thetaE"], **POSITION, "rt": pjaffe.parameters["rt"]}


def deflection(
    values: Values, east: np.ndarray, north: np.ndarray, scales: Scales | None = None
) -> Deflection:
    """Return the deflection at offsets [n] from the centre, in arcsec."""
    radii = np.maximum(np.hypot(east, north), RAYS.subhalo_centre)
    enclosed = pjaffe.enclosed_fraction(values, radii, scales)
    mean_convergence = (values.get("thetaE") / radii) ** 2 * enclosed
    return east * mean_convergence, north * mean_convergence
