"""The subhaloes that a scan tries."""

from __future__ import annotations

from dataclasses import dataclass

from casa_lensmodel.models.mass.lens import Subhalo
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.mass.profiles.pjaffe import tidal_radius

MASSES = tuple(10.0**power for power in range(5, 12))


@dataclass(frozen=True)
class SubhaloFamily:
    """One shape for each mass. An `rt` of 0 is the tidal radius, and is fitted in a candidate."""

    profile: str
    rt: float
    concentration: float
    theta_e: float
    scales: Scales

    def halo(self, mass: float, dra: float = 0.0, ddec: float = 0.0) -> Subhalo:
        rt = self.rt or tidal_radius(mass, self.theta_e, self.scales)
        return Subhalo(self.profile, mass, dra, ddec, rt, self.concentration)

    @property
    def free(self) -> tuple[str, ...]:
        return ("mass", "dra", "ddec", *["rt"] * (self.profile == "pjaffe" and not self.rt))
