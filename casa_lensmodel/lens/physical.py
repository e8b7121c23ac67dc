"""Masses and lengths, from the redshifts and one of astropy's cosmologies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from ..errors import InputError, unknown
from ..plain import plain
from ..units import ARCSEC

if TYPE_CHECKING:
    from .model import Lens


@dataclass(frozen=True)
class Scales:
    critical_density: float  # solar masses per square arcsec
    lens_parsecs: float  # per arcsec
    source_parsecs: float
    cosmic_density: float = 0.0  # critical at the lens's redshift; solar masses per cubic arcsec
    redshifts: Sequence[float] = ()
    cosmology: str = ""

    @classmethod
    def parse(cls, redshifts: Any, cosmology: Any) -> Scales | None:
        """None without redshifts."""
        values = plain(redshifts)
        pair = isinstance(values, list) and [type(z) in (int, float) for z in values] == [True] * 2
        if values != [] and not (pair and 0 < values[0] < values[1] < math.inf):
            raise InputError(
                f"redshifts is {redshifts!r}; give [lens, source], with 0 < lens < source."
            )
        if not values and cosmology == "Planck18":
            return None
        return _scales(tuple(map(float, values)), str(cosmology))

    def to_dict(self) -> dict[str, Any]:
        return {"redshifts": list(self.redshifts), "cosmology": self.cosmology}

    def einstein_mass(self, lens: Lens) -> float:
        """Within the ellipse of area pi thetaE^2, where the mean convergence is 1 if coreless."""
        core, power = math.sqrt(lens.q) * lens.rcore / lens.thetaE, 3 - lens.slope
        convergence = math.hypot(1, core) ** power - core**power
        return math.pi * lens.thetaE**2 * convergence * self.critical_density

    def of(self, lens: Lens) -> dict[str, Any]:
        """The keys that a result gains."""
        return self.to_dict() | {
            "einstein_mass": self.einstein_mass(lens),
            "einstein_radius_pc": lens.thetaE * self.lens_parsecs,
            "source_pc_per_arcsec": self.source_parsecs,
        }


@lru_cache(16)
def _scales(redshifts: tuple[float, ...], cosmology: str) -> Scales | None:
    from astropy import constants
    from astropy.cosmology import realizations

    if cosmology not in realizations.available:
        raise unknown("cosmology", cosmology, realizations.available)
    if not redshifts:
        return None
    universe = getattr(realizations, cosmology)
    to_lens, to_source = universe.angular_diameter_distance(redshifts)
    between = to_source - to_lens * (1 + redshifts[0]) / (1 + redshifts[1])  # all are flat
    density = constants.c**2 / (4 * math.pi * constants.G) * to_lens * to_source / between
    cosmic = universe.critical_density(redshifts[0]) * (to_lens * ARCSEC) ** 3
    return Scales(
        float(density.to_value("solMass")) * ARCSEC**2, float(to_lens.to_value("pc")) * ARCSEC,
        float(to_source.to_value("pc")) * ARCSEC, float(cosmic.to_value("solMass")), redshifts,
        cosmology,
    )  # fmt: skip
