"""The subhaloes that a scan tries."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from casa_lensmodel.models.mass.lens import Subhalo
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.mass.profiles.pjaffe import tidal_radius

# The masses of the templates, in solar masses. Their ratios must all be the same.
MASSES = tuple(10.0**power for power in range(5, 12))


@dataclass(frozen=True)
class SubhaloFamily:
    """The subhaloes of one profile, with one shape for each mass.

    `rt` is the truncation radius in arcsec. If it is 0, the maps take the tidal radius at the
    Einstein radius `theta_e` of the main lens, and each candidate's own `rt` is fitted.
    """

    profile: str
    rt: float
    concentration: float
    theta_e: float
    scales: Scales

    def halo(self, mass: float, dra: float = 0.0, ddec: float = 0.0) -> Subhalo:
        """Return the subhalo of this mass, in solar masses, at these offsets in arcsec."""
        rt = self.rt or tidal_radius(mass, self.theta_e, self.scales)
        return Subhalo(self.profile, mass, dra, ddec, rt, self.concentration)

    def like(self, perturber: Subhalo) -> Subhalo:
        """Return the subhalo that has the total mass and the place of a "truncated" one."""
        mass = math.pi * perturber.get("thetaE") ** 2 * self.scales.critical_density
        halo = self.halo(mass, perturber.dra, perturber.ddec)
        return replace(halo, rt=self.rt or perturber.rt)

    @property
    def free(self) -> tuple[str, ...]:
        """The keys of a candidate that are fitted."""
        if self.profile == "pjaffe" and not self.rt:
            return ("mass", "dra", "ddec", "rt")
        return ("mass", "dra", "ddec")
