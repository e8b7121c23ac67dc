"""Subhaloes in lenstronomy's angular parameters."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from scipy import optimize

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.models.mass.lens import Subhalo
from casa_lensmodel.models.mass.physical import Scales, require_masses
from casa_lensmodel.models.mass.profiles.nfw import scale_radius

HALO_NAMES = {"pjaffe": "PJAFFE", "nfw": "NFW", "point": "POINT_MASS"}
_NO_CORE = 1e-8  # arcsec; the least that lenstronomy takes
_WITHIN_RS = 1 - math.log(2)


def _nfw_mass(concentration: float) -> float:
    return math.log1p(concentration) - concentration / (1 + concentration)


def to_keywords(halo: Subhalo, scales: Scales) -> dict[str, float]:
    area = halo.mass / (math.pi * scales.critical_density)
    if halo.profile == "pjaffe":
        return {"sigma0": area / (2 * _NO_CORE * halo.rt), "Ra": _NO_CORE, "Rs": halo.rt}
    if halo.profile == "nfw":
        rs = scale_radius(halo, scales)
        return {"Rs": rs, "alpha_Rs": area * _WITHIN_RS / (_nfw_mass(halo.concentration) * rs)}
    return {"theta_E": math.sqrt(area)}


def from_keywords(
    name: str, number: Callable[[str], float], scales: Scales | None
) -> dict[str, Any]:
    """The inverse; `number` reads a keyword."""
    scales = require_masses(scales, f"the mass of {name} needs redshifts", " beside kwargs_lens")
    unit = math.pi * scales.critical_density
    if name == "POINT_MASS":
        return {"profile": "point", "mass": unit * number("theta_E") ** 2}
    if (rs := number("Rs")) <= 0 or (name == "PJAFFE" and number("Ra") > 1e-3 * rs):
        raise InputError(f"give {name} a positive Rs, and no core.")
    if name == "PJAFFE":
        mass = 2 * unit * number("sigma0") * max(number("Ra"), _NO_CORE) * rs
        return {"profile": "pjaffe", "mass": mass, "rt": rs}
    mass = unit * number("alpha_Rs") * rs / _WITHIN_RS
    contrast = 3 * mass / (800 * math.pi * scales.cosmic_density * rs**3)
    try:
        c = optimize.brentq(lambda c: c**3 / _nfw_mass(c) - contrast, 0.1, 1e4)
    except ValueError:
        raise InputError("NFW's concentration is not from 0.1 to 1e4; check alpha_Rs.") from None
    return {"profile": "nfw", "mass": mass * _nfw_mass(c), "concentration": c}
