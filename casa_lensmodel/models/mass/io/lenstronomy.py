"""lenstronomy's `lens_model_list` and `kwargs_lens`. Its y axis is north; `x_axis` names its x."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from casa_lensmodel.base.errors import InputError, Notice, customary_spelling
from casa_lensmodel.base.units import positive, to_number
from casa_lensmodel.models.mass.cosmology import DEFAULT_COSMOLOGY
from casa_lensmodel.models.mass.io.halos import HALO_NAMES, from_keywords, to_keywords
from casa_lensmodel.models.mass.io.lenstronomy_settings import (
    ignored_settings,
    physical_keys,
    with_model_settings,
)
from casa_lensmodel.models.mass.io.losses import (
    core_dropped,
    multipole_radius,
    refuse_other_parameters,
    shear_centre,
)
from casa_lensmodel.models.mass.keys import MULTIPOLES
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales

_POWER_LAWS = ("EPL", "EPL_NUMBA", "PEMD", "SIE", "SIS")
_SHEARS = ("SHEAR", "SHEAR_GAMMA_PSI")
_CENTRE = ("center_x", "center_y")
_PARAMETERS = {
    "EPL": ("theta_E", "gamma", "e1", "e2", *_CENTRE),
    "EPL_NUMBA": ("theta_E", "gamma", "e1", "e2", *_CENTRE),
    "PEMD": ("theta_E", "gamma", "e1", "e2", *_CENTRE),
    "SIE": ("theta_E", "e1", "e2", *_CENTRE),
    "SIS": ("theta_E", *_CENTRE),
    "SHEAR": ("gamma1", "gamma2", "ra_0", "dec_0"),
    "SHEAR_GAMMA_PSI": ("gamma_ext", "psi_ext", "ra_0", "dec_0"),
    "MULTIPOLE": ("m", "a_m", "phi_m", "r_E", *_CENTRE),
    "PJAFFE": ("sigma0", "Ra", "Rs", *_CENTRE),
    "NFW": ("Rs", "alpha_Rs", *_CENTRE),
    "POINT_MASS": ("theta_E", *_CENTRE),
}
_KNOWN = tuple(_PARAMETERS)
_UNITS = {"phi_m": "rad", "psi_ext": "rad"} | dict.fromkeys(
    ("theta_E", "a_m", "r_E", "Ra", "Rs", "alpha_Rs", "ra_0", "dec_0", *_CENTRE), "arcsec"
)
_NEGLIGIBLE_CORE = 1e-6  # arcsec
_EASTWARD = {"east": 1.0, "west": -1.0}


def to_lenstronomy(lens: Lens) -> dict[str, Any]:
    # A position angle runs from north to east, and lenstronomy's from x to y.
    shear, parts = -lens.complex_shear.conjugate(), list[tuple[str, dict[str, float]]]()
    for galaxy in (lens, *lens.galaxies):
        shape, centre = -galaxy.ellipticity.conjugate(), _centre(galaxy.dra, galaxy.ddec)
        mass = {"theta_E": galaxy.thetaE, "gamma": galaxy.slope, "e1": shape.real, "e2": shape.imag}
        parts.append(("EPL", mass | centre))
        for name, m in MULTIPOLES.items():
            if size := galaxy.get(name):
                angle = math.radians(90 - galaxy.get(f"{name}_pa"))
                parts.append(("MULTIPOLE", {"m": m, "a_m": size, "phi_m": angle} | centre))
    about = {"ra_0": lens.dra, "dec_0": lens.ddec}
    parts.insert(1, ("SHEAR", {"gamma1": shear.real, "gamma2": shear.imag} | about))
    for halo in lens.subhalos:
        assert lens.scales is not None
        keywords = to_keywords(halo, lens.scales) | _centre(halo.dra, halo.ddec)
        parts.append((HALO_NAMES[halo.profile], keywords))
    model: dict[str, Any] = {"lens_model_list": [name for name, _ in parts]}
    model |= {"kwargs_lens": [keywords for _, keywords in parts], "x_axis": "east"}
    model |= lens.scales.to_dict() if lens.scales else {}
    return model | ({"origin": lens.origin} if lens.origin else {})


def _centre(x: float, y: float) -> dict[str, float]:
    return {"center_x": x, "center_y": y}


def from_lenstronomy(model: Mapping[str, Any]) -> tuple[dict[str, Any], list[Notice]]:
    """Our lens keys. The first power law is the main one."""
    model = with_model_settings(model)
    names, keywords = model.get("lens_model_list", ()), model.get("kwargs_lens", ())
    listed = isinstance(names, list | tuple) and isinstance(keywords, list | tuple)
    if not (
        listed and len(names) == len(keywords) and all(isinstance(k, Mapping) for k in keywords)
    ):
        raise InputError("give lens_model_list beside kwargs_lens, with one dict for each name.")
    masses, shears = (
        [k for k, name in enumerate(names) if name in group] for group in (_POWER_LAWS, _SHEARS)
    )
    if not masses or len(shears) > 1 or any(name not in _KNOWN for name in names):
        raise InputError(
            f"lens_model_list is {list(names)}; give a power law, at most one shear, and nothing "
            f"but {', '.join(_KNOWN)}."
        )
    for name, parameters in zip(names, keywords, strict=True):
        refuse_other_parameters(name, parameters, _PARAMETERS[name])
    x_axis = customary_spelling(model.get("x_axis", "east"), _EASTWARD)
    if x_axis not in list(_EASTWARD):
        raise InputError(f"x_axis is {x_axis!r}; give 'east' or 'west'.")
    eastward, notices = _EASTWARD[x_axis], ignored_settings(model)

    def number(k: int, key: str, default: float | None = None) -> float:
        return to_number(keywords[k].get(key, default), f"{key} of {names[k]}", _UNITS.get(key, ""))

    def angle(twice: complex) -> float:
        return eastward * (90 - math.degrees(cmath.phase(twice)) / 2) % 180 if twice else 0.0

    def place(k: int) -> dict[str, float]:
        return {"dra": eastward * number(k, "center_x", 0.0), "ddec": number(k, "center_y", 0.0)}

    def power_law(k: int) -> dict[str, Any]:
        shape = 0j if names[k] == "SIS" else complex(number(k, "e1"), number(k, "e2"))
        return place(k) | {
            "thetaE": number(k, "theta_E"), "q": (1 - abs(shape)) / (1 + abs(shape)), "rcore": 0.0,
            "slope": 2.0 if names[k] in ("SIE", "SIS") else number(k, "gamma"), "pa": angle(shape),
        }  # fmt: skip

    galaxies, halos = list(map(power_law, masses)), []
    physical = physical_keys(model)
    scales = Scales.parse(
        physical.get("redshifts", ()), physical.get("cosmology", DEFAULT_COSMOLOGY)
    )
    for k, name in enumerate(names):
        if name == "MULTIPOLE":
            key = f"m{number(k, 'm'):g}"
            host = next((each for each in galaxies if place(k).items() <= each.items()), None)
            if host is None or key in host or key not in MULTIPOLES:
                raise InputError(
                    "give each MULTIPOLE the centre of a power law, and an m of 1, 3 or 4, once."
                )
            pa = eastward * (90 - math.degrees(number(k, "phi_m")))
            host |= {key: number(k, "a_m"), f"{key}_pa": pa}
            # The potential of order 1 holds log(r / r_E), so r_E adds a constant deflection.
            if key == "m1" and (radius := number(k, "r_E", 1.0)) != 1:
                radius = positive(radius, "r_E of MULTIPOLE")
                notices.append(multipole_radius(radius, abs(host[key] * math.log(radius)) / 2))
        elif name in HALO_NAMES.values():
            halos.append(place(k) | from_keywords(name, partial(number, k), scales))
            if name == "PJAFFE" and number(k, "Ra") > _NEGLIGIBLE_CORE:
                notices.append(core_dropped(number(k, "Ra")))
    values: dict[str, Any] = galaxies[0] | {"galaxies": galaxies[1:], "subhalos": halos} | physical
    values["origin"] = model.get("origin", "")
    x, y = eastward * values["dra"], values["ddec"]
    for k in shears:
        if names[k] == "SHEAR":
            shear = complex(number(k, "gamma1"), number(k, "gamma2"))
        else:
            shear = cmath.rect(number(k, "gamma_ext"), 2 * number(k, "psi_ext"))
        values |= {"shear": abs(shear), "shear_pa": angle(shear)}
        if shift := abs(shear) * math.hypot(
            number(k, "ra_0", 0.0) - x, number(k, "dec_0", 0.0) - y
        ):
            notices.append(shear_centre(shift))
    if "x_axis" not in model:
        message = (
            "lenstronomy's x axis is taken to point east. If it points west the lens is mirrored; "
            "say which with 'x_axis': 'east' or 'west' beside kwargs_lens."
        )
        notices.append(Notice("axis_assumed", message))
    return values, notices
