"""Masses and lengths, from the redshifts and a cosmology."""

from __future__ import annotations

import copy
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.units import ARCSEC, to_number
from casa_lensmodel.models.mass.cosmology import Cosmology, parse_cosmology, to_astropy
from casa_lensmodel.models.mass.parameter import Values


@dataclass(frozen=True)
class Scales:
    """The factors that turn angles into lengths and convergences into masses.

    One of the two redshifts may be None, for unknown. Whatever needs it is then 0.
    """

    critical_density: float  # solar masses per square arcsec
    lens_parsecs: float  # per arcsec
    source_parsecs: float  # per arcsec
    cosmic_density: float = 0.0  # critical at the lens's redshift; solar masses per cubic arcsec
    redshifts: Sequence[float | None] = ()
    cosmology: Cosmology = field(default="", hash=False)

    @classmethod
    def parse(cls, redshifts: Any, cosmology: Any) -> Scales | None:
        """Return the scales, or None if no redshift is known."""
        z_lens, z_source = _parse_redshifts(redshifts)
        cosmology = parse_cosmology(cosmology)
        if z_lens is None and z_source is None:
            return None
        return _scales(z_lens, z_source, json.dumps(cosmology))

    @property
    def has_masses(self) -> bool:
        """Whether both redshifts are known, as any mass needs."""
        return self.critical_density > 0

    def to_dict(self) -> dict[str, Any]:
        """Return the redshifts and the cosmology, as users give them."""
        return {"redshifts": list(self.redshifts), "cosmology": copy.deepcopy(self.cosmology)}

    def at(self, redshift: float) -> Scales:
        """Return the scales of a lens at another redshift, for the same source."""
        return _scales(redshift, self.redshifts[1], json.dumps(self.cosmology))

    def share(self, near: float, far: float) -> float:
        """Return a deflection at the redshift `near` for light from `far`, over the source's."""
        from_far = _scales(near, far, json.dumps(self.cosmology))
        return self.at(near).critical_density / from_far.critical_density

    def einstein_mass(self, lens: Values) -> float:
        """Return the solar masses of the power law within the ellipse of area pi thetaE^2.

        The mean convergence there is 1 if the lens has no core. If a redshift is unknown, the
        result is NaN.
        """
        if not self.has_masses:
            return math.nan
        theta_e = lens.get("thetaE")
        core = math.sqrt(lens.get("q")) * lens.get("rcore") / theta_e
        power = 3 - lens.get("slope")
        convergence = math.hypot(1, core) ** power - core**power
        return math.pi * theta_e**2 * convergence * self.critical_density

    def of(self, lens: Values) -> dict[str, Any]:
        """Return the keys that a result gains: those that the known redshifts allow."""
        keys = self.to_dict()
        if self.has_masses:
            keys["einstein_mass"] = self.einstein_mass(lens)
        if self.lens_parsecs:
            keys["einstein_radius_pc"] = lens.get("thetaE") * self.lens_parsecs
        if self.source_parsecs:
            keys["source_pc_per_arcsec"] = self.source_parsecs
        return keys


def require_masses(scales: Scales | None, need: str, where: str = "") -> Scales:
    """Return the scales if they have both redshifts. `need` begins the message if not."""
    if scales is None:
        raise InputError(f"{need}; give redshifts=[lens, source]{where}.")
    if not scales.has_masses:
        raise InputError(
            f"{need}, of both the lens and the source, and those given are "
            f"{list(scales.redshifts)}; give an estimate of the unknown one."
        )
    return scales


def _parse_redshifts(redshifts: Any) -> tuple[float | None, float | None]:
    """Return the redshifts of the lens and the source, with None for one that is unknown."""
    values = to_builtin(redshifts)
    if values == []:
        return None, None
    if isinstance(values, list) and len(values) == 2:
        z_lens, z_source = map(_redshift, values)
        known = [z for z in (z_lens, z_source) if z is not None]
        are_positive = all(z > 0 for z in known)
        are_in_order = len(known) < 2 or known[0] < known[1]
        if are_positive and are_in_order:
            return z_lens, z_source
    raise InputError(
        f"redshifts is {values!r}; give [lens, source], with 0 < lens < source, and None for one "
        "that is unknown."
    )


def _redshift(value: Any) -> float | None:
    """Return a redshift as a number, or None if it is unknown, which a table marks with NaN."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    return to_number(value, "one of redshifts")


@lru_cache(256)
def _scales(z_lens: float | None, z_source: float | None, cosmology_json: str) -> Scales:
    """Return the scales. The cosmology comes as JSON, so that the cache can hash it."""
    from astropy import constants, units

    cosmology = json.loads(cosmology_json)
    universe = to_astropy(cosmology)
    to_lens = _parsecs(universe, z_lens)
    to_source = _parsecs(universe, z_source)
    critical_density = 0.0
    cosmic_density = 0.0
    if z_lens and z_source:
        between = _parsecs_between(universe, z_lens, z_source)
        per_parsec = (constants.c**2 / (4 * math.pi * constants.G)).to_value("solMass / pc")
        critical_density = per_parsec * to_lens * to_source / between * ARCSEC**2
        volume = (to_lens * ARCSEC * units.pc) ** 3
        cosmic_density = (universe.critical_density(z_lens) * volume).to_value("solMass")
    return Scales(
        critical_density=float(critical_density),
        lens_parsecs=to_lens * ARCSEC,
        source_parsecs=to_source * ARCSEC,
        cosmic_density=float(cosmic_density),
        redshifts=(z_lens, z_source),
        cosmology=cosmology,
    )


def _parsecs(universe: Any, z: float | None) -> float:
    """Return the angular diameter distance in parsecs, or 0 for an unknown redshift."""
    if z is None:
        return 0.0
    try:
        distance = float(universe.angular_diameter_distance(z).to_value("pc"))
    except (TypeError, ArithmeticError):
        distance = math.nan
    if not 0 < distance < math.inf:
        raise InputError(f"the cosmology gives no distance to redshift {z:g}; check its densities.")
    return distance


def _parsecs_between(universe: Any, z_lens: float, z_source: float) -> float:
    """Return the angular diameter distance from the lens to the source, for any curvature."""
    near, far = universe.comoving_distance([z_lens, z_source]).to_value("pc")
    transverse = far - near
    if universe.Ok0:
        radius = universe.hubble_distance.to_value("pc") / math.sqrt(abs(universe.Ok0))
        sine = math.sinh if universe.Ok0 > 0 else math.sin
        transverse = radius * sine(transverse / radius)
    return float(transverse / (1 + z_source))
