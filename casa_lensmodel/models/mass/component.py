"""What a mass profile must provide, and the deflection that all circular profiles share."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from casa_lensmodel.models.mass.parameter import Parameter, Values
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.mass.settings import RAYS

AT_CENTRE = 1e-12  # arcsec; a ray this near a galaxy's centre misses it only by rounding

Deflection = tuple[np.ndarray, np.ndarray]  # east and north, each [n], in arcsec


class MassComponent(Protocol):
    """A mass profile. Each module of `profiles/` is one, by having these two names."""

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """The parameters by name, in the order in which they are reported.

        A name has one meaning in all profiles. Those of a subhalo include `POSITION`.
        """

    def deflection(
        self, values: Values, east: np.ndarray, north: np.ndarray, scales: Scales | None, /
    ) -> Deflection:
        """Return the deflection at offsets [n] from the profile's centre, which are in arcsec.

        `scales` holds both redshifts if the profile has a parameter "mass"; else it may be None.
        """


def circular_deflection(
    enclosed_fraction: Callable[[Values, np.ndarray, Scales], np.ndarray],
    values: Values,
    east: np.ndarray,
    north: np.ndarray,
    scales: Scales | None,
) -> Deflection:
    """Return the deflection M(r) / (pi r Sigma_crit) of a circular profile with a "mass".

    `enclosed_fraction(values, radii, scales)` gives the projected mass M(r) over that mass.
    """
    assert scales is not None
    radii = np.maximum(np.hypot(east, north), RAYS.subhalo_centre)
    masses = values.get("mass") * enclosed_fraction(values, radii, scales)
    masses[radii == RAYS.subhalo_centre] = 0.0
    mean_convergence = masses / (math.pi * scales.critical_density * radii**2)
    return east * mean_convergence, north * mean_convergence
