"""Masses and lengths, from the redshifts and one of astropy's cosmologies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import InputError, unknown
from ..units import ARCSEC
from .model import Lens


@dataclass(frozen=True)
class Scales:
    critical_density: float  # solar masses per square arcsec
    lens_parsecs: float  # per arcsec
    source_parsecs: float

    @classmethod
    def parse(cls, redshifts: Sequence[float], cosmology: str) -> Scales | None:
        """None without redshifts."""
        if not redshifts and cosmology == "Planck18":
            return None
        from astropy import constants
        from astropy.cosmology import realizations

        if cosmology not in realizations.available:
            raise unknown("cosmology", cosmology, realizations.available)
        if not redshifts:
            return None
        if len(redshifts) != 2 or not 0 < redshifts[0] < redshifts[1] < math.inf:
            raise InputError(
                f"redshifts is {redshifts!r}; give [lens, source], with 0 < lens < source."
            )
        universe = getattr(realizations, cosmology)
        to_lens, to_source = universe.angular_diameter_distance(redshifts)
        between = to_source - to_lens * (1 + redshifts[0]) / (1 + redshifts[1])  # all are flat
        density = constants.c**2 / (4 * math.pi * constants.G) * to_lens * to_source / between
        parsecs = (float(each.to_value("pc")) * ARCSEC for each in (to_lens, to_source))
        return cls(float(density.to_value("solMass")) * ARCSEC**2, *parsecs)

    def einstein_mass(self, lens: Lens) -> float:
        """Within the ellipse of area pi thetaE^2, where the mean convergence is 1 if coreless."""
        core, power = math.sqrt(lens.q) * lens.rcore / lens.thetaE, 3 - lens.slope
        convergence = math.hypot(1, core) ** power - core**power
        return math.pi * lens.thetaE**2 * convergence * self.critical_density

    def of(self, lens: Lens) -> dict[str, float]:
        """The keys that a result gains."""
        return {
            "einstein_mass": self.einstein_mass(lens),
            "einstein_radius_pc": lens.thetaE * self.lens_parsecs,
            "source_pc_per_arcsec": self.source_parsecs,
        }
