"""Convert subhaloes to and from lenstronomy's angular parameters."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from scipy import optimize

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.models.mass.lens import Subhalo
from casa_lensmodel.models.mass.physical import Scales, require_masses
from casa_lensmodel.models.mass.profiles import nfw

# lenstronomy's name for each of our profiles that it has.
HALO_NAMES = {"pjaffe": "PJAFFE", "nfw": "NFW", "point": "POINT_MASS", "truncated": "PJAFFE"}
_NO_CORE = 1e-8  # arcsec; the least that lenstronomy takes
# The projected mass of an NFW profile within its scale radius, in the unit of `mass_in_sphere`.
_PROJECTED_WITHIN_RS = 1 - math.log(2)


def to_keywords(halo: Subhalo, scales: Scales | None) -> dict[str, float]:
    """Return lenstronomy's keywords for a subhalo, other than its centre."""
    if halo.profile not in HALO_NAMES:
        raise InputError(
            f"the export to lenstronomy cannot hold a subhalo of the profile {halo.profile!r}; "
            f"remove it from the lens, or use one of {', '.join(HALO_NAMES)}."
        )
    if halo.profile == "truncated":
        return _pseudo_jaffe(halo.get("thetaE") ** 2, halo.rt)
    assert scales is not None
    theta_e_squared = halo.mass / (math.pi * scales.critical_density)  # as of a point mass
    if halo.profile == "pjaffe":
        return _pseudo_jaffe(theta_e_squared, halo.rt)
    if halo.profile == "nfw":
        rs = nfw.scale_radius(halo, scales)
        within_r200 = nfw.mass_in_sphere(halo.concentration)
        return {"Rs": rs, "alpha_Rs": theta_e_squared * _PROJECTED_WITHIN_RS / (within_r200 * rs)}
    return {"theta_E": math.sqrt(theta_e_squared)}


def _pseudo_jaffe(theta_e_squared: float, rt: float) -> dict[str, float]:
    return {"sigma0": theta_e_squared / (2 * _NO_CORE * rt), "Ra": _NO_CORE, "Rs": rt}


def from_keywords(
    name: str, number: Callable[[str], float], scales: Scales | None
) -> dict[str, Any]:
    """Return our keys, other than the centre, for lenstronomy's profile `name`.

    `number` returns the value of one of its keywords.
    """
    scales = require_masses(scales, f"the mass of {name} needs redshifts", " beside kwargs_lens")
    mass_unit = math.pi * scales.critical_density  # within an Einstein radius of 1 arcsec
    if name == "POINT_MASS":
        return {"profile": "point", "mass": mass_unit * number("theta_E") ** 2}
    rs = number("Rs")
    if rs <= 0 or (name == "PJAFFE" and number("Ra") > 1e-3 * rs):
        raise InputError(f"give {name} a positive Rs, and no core.")
    if name == "PJAFFE":
        mass = 2 * mass_unit * number("sigma0") * max(number("Ra"), _NO_CORE) * rs
        return {"profile": "pjaffe", "mass": mass, "rt": rs}
    scale_mass = mass_unit * number("alpha_Rs") * rs / _PROJECTED_WITHIN_RS  # 4 pi rho_s r_s^3
    contrast = 3 * scale_mass / (800 * math.pi * scales.cosmic_density * rs**3)
    allowed = nfw.parameters["concentration"]
    try:
        concentration = optimize.brentq(
            lambda c: c**3 / nfw.mass_in_sphere(c) - contrast, allowed.low, allowed.high
        )
    except ValueError:
        raise InputError("NFW's concentration is not from 0.1 to 1e4; check alpha_Rs.") from None
    mass = scale_mass * nfw.mass_in_sphere(concentration)
    return {"profile": "nfw", "mass": mass, "concentration": concentration}
