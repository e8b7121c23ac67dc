"""Convert a lens to and from lenstronomy's `lens_model_list` and `kwargs_lens`.

lenstronomy's y axis points north, and our key `x_axis` says where its x axis points. Its angles run
from x to y, and our position angles from north to east.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from casa_lensmodel.base.errors import InputError, Notice, customary_spelling
from casa_lensmodel.base.units import positive, to_number
from casa_lensmodel.models.mass.cosmology import DEFAULT_COSMOLOGY
from casa_lensmodel.models.mass.io.halos import HALO_NAMES, from_keywords, to_keywords
from casa_lensmodel.models.mass.io.lenstronomy_settings import (
    ignored_settings,
    physical_keys,
    plane_redshifts,
    with_model_settings,
)
from casa_lensmodel.models.mass.io.losses import (
    core_dropped,
    move_background,
    multipole_radius,
    refuse_other_parameters,
    shear_centre,
)
from casa_lensmodel.models.mass.keys import MULTIPOLES
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales, require_masses
from casa_lensmodel.models.mass.planes import scales_of
from casa_lensmodel.models.mass.profiles.environment import complex_flexions

_POWER_LAWS = ("EPL", "EPL_NUMBA", "PEMD", "SIE", "SIS")
_SHEARS = ("SHEAR", "SHEAR_GAMMA_PSI")
_EXTERNAL = (*_SHEARS, "CONVERGENCE", "FLEXION")
_CENTRE = ("center_x", "center_y")
_PARAMETERS = {
    "EPL": ("theta_E", "gamma", "e1", "e2", *_CENTRE),
    "EPL_NUMBA": ("theta_E", "gamma", "e1", "e2", *_CENTRE),
    "PEMD": ("theta_E", "gamma", "e1", "e2", *_CENTRE),
    "SIE": ("theta_E", "e1", "e2", *_CENTRE),
    "SIS": ("theta_E", *_CENTRE),
    "SHEAR": ("gamma1", "gamma2", "ra_0", "dec_0"),
    "SHEAR_GAMMA_PSI": ("gamma_ext", "psi_ext", "ra_0", "dec_0"),
    "CONVERGENCE": ("kappa", "ra_0", "dec_0"),
    "FLEXION": ("g1", "g2", "g3", "g4", "ra_0", "dec_0"),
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


@dataclass(frozen=True)
class _Profile:
    """One entry of `lens_model_list`, with its entry of `kwargs_lens`."""

    name: str
    keywords: Mapping[str, Any]
    eastward: float = 1.0  # -1 if the x axis points west
    redshift: float = 0.0  # 0 for that of the main galaxy

    def plane(self) -> dict[str, float]:
        """Return our `redshift`, if it has one of its own."""
        return {"redshift": self.redshift} if self.redshift else {}

    def offset_from(self, galaxy: Mapping[str, Any]) -> complex:
        """Return a galaxy's centre, as x + iy from the origin of this external term."""
        x = self.eastward * galaxy["dra"] - self.number("ra_0", 0.0)
        return complex(x, galaxy["ddec"] - self.number("dec_0", 0.0))

    def number(self, key: str, default: float | None = None) -> float:
        """Return the value of a keyword, in lenstronomy's unit."""
        value = self.keywords.get(key, default)
        return to_number(value, f"{key} of {self.name}", _UNITS.get(key, ""))

    def centre(self) -> dict[str, float]:
        """Return our `dra` and `ddec`."""
        return {
            "dra": self.eastward * self.number("center_x", 0.0),
            "ddec": self.number("center_y", 0.0),
        }

    def position_angle(self, spin_two: complex) -> float:
        """Return the position angle, in degrees, of a complex ellipticity or shear."""
        if not spin_two:
            return 0.0
        return self.eastward * (90 - math.degrees(cmath.phase(spin_two)) / 2) % 180


def to_lenstronomy(lens: Lens) -> dict[str, Any]:
    """Return the lens as a lenstronomy model whose x axis points east."""
    profiles = []
    for galaxy in (lens, *lens.galaxies):
        profiles += _galaxy_profiles(galaxy)
    profiles[1:1] = _external_profiles(lens)
    for halo in lens.subhalos:
        centre = {"center_x": halo.dra, "center_y": halo.ddec}
        keywords = to_keywords(halo, scales_of(lens, halo)) | centre
        profiles.append(_Profile(HALO_NAMES[halo.profile], keywords, redshift=halo.redshift))
    model: dict[str, Any] = {
        "lens_model_list": [profile.name for profile in profiles],
        "kwargs_lens": [profile.keywords for profile in profiles],
        "x_axis": "east",
    }
    if lens.scales:
        model |= lens.scales.to_dict()
    if lens.scales and lens.has_planes:
        z_lens, z_source = lens.scales.redshifts
        redshifts = [profile.redshift or z_lens for profile in profiles]
        model |= {"multi_plane": True, "lens_redshift_list": redshifts, "z_source": z_source}
    if lens.origin:
        model["origin"] = lens.origin
    return model


def _external_profiles(lens: Lens) -> list[_Profile]:
    """Return the shear, and the sheet and the flexion if they are not zero."""
    centre = {"ra_0": lens.dra, "dec_0": lens.ddec}
    shear = -lens.complex_shear.conjugate()
    profiles = [_Profile("SHEAR", {"gamma1": shear.real, "gamma2": shear.imag} | centre)]
    if lens.kappa_ext:
        profiles.append(_Profile("CONVERGENCE", {"kappa": lens.kappa_ext} | centre))
    if lens.flexion_f or lens.flexion_g:
        # These are the potential's third derivatives, from all along x to all along y.
        first, second = complex_flexions(lens)
        derivatives = {
            "g1": (3 * first.imag - second.imag) / 2,
            "g2": (first.real - second.real) / 2,
            "g3": (first.imag + second.imag) / 2,
            "g4": (3 * first.real + second.real) / 2,
        }
        profiles.append(_Profile("FLEXION", derivatives | centre))
    return profiles


def _galaxy_profiles(galaxy: Lens) -> list[_Profile]:
    """Return a galaxy's power law, and its multipoles that are not zero."""
    centre = {"center_x": galaxy.dra, "center_y": galaxy.ddec}
    shape = -galaxy.ellipticity.conjugate()
    mass = {"theta_E": galaxy.thetaE, "gamma": galaxy.slope, "e1": shape.real, "e2": shape.imag}
    profiles = [_Profile("EPL", mass | centre, redshift=galaxy.redshift)]
    for name, m in MULTIPOLES.items():
        amplitude = galaxy.get(name)
        if amplitude:
            angle = math.radians(90 - galaxy.get(f"{name}_pa"))
            keywords = {"m": m, "a_m": amplitude, "phi_m": angle}
            profiles.append(_Profile("MULTIPOLE", keywords | centre, redshift=galaxy.redshift))
    return profiles


def from_lenstronomy(model: Mapping[str, Any]) -> tuple[dict[str, Any], list[Notice]]:
    """Return our lens keys for a model, and any warnings. Its first power law is the main one."""
    model = with_model_settings(model)
    profiles = _checked_profiles(model)
    notices = ignored_settings(model)
    main = next(k for k, profile in enumerate(profiles) if profile.name in _POWER_LAWS)
    redshifts = plane_redshifts(model)
    physical = physical_keys(model, redshifts[main] if redshifts else None)
    scales = Scales.parse(
        physical.get("redshifts", ()), physical.get("cosmology", DEFAULT_COSMOLOGY)
    )
    if len(set(redshifts)) > 1:
        scales = require_masses(scales, "several planes need redshifts", " or z_source")
        profiles = _in_planes(profiles, redshifts, scales)
    galaxies = [_power_law(profile) for profile in profiles if profile.name in _POWER_LAWS]
    halos = []
    for profile in profiles:
        if profile.name == "MULTIPOLE":
            _add_multipole(profile, galaxies, notices)
        elif profile.name in HALO_NAMES.values():
            halos.append(_halo(profile, scales, notices))
    values: dict[str, Any] = galaxies[0] | {"galaxies": galaxies[1:], "subhalos": halos} | physical
    values["origin"] = model.get("origin", "")
    for profile in profiles:
        if profile.name in _EXTERNAL:
            _add_external(profile, values, scales, notices)
    if "x_axis" not in model:
        message = (
            "lenstronomy's x axis is taken to point east. If it points west the lens is mirrored; "
            "say which with 'x_axis': 'east' or 'west' beside kwargs_lens."
        )
        notices.append(Notice("axis_assumed", message))
    return values, notices


def _in_planes(profiles: list[_Profile], redshifts: list[float], scales: Scales) -> list[_Profile]:
    """Return the profiles with their redshifts, and refuse what cannot lie where it does."""
    z_lens, z_source = scales.redshifts
    placed = []
    for profile, redshift in zip(profiles, redshifts, strict=True):
        if z_source and not 0 < redshift < z_source:
            raise InputError(
                f"{profile.name} is at the redshift {redshift:g}, which is not in front of the "
                "source; remove it."
            )
        if redshift != z_lens and profile.name in _EXTERNAL:
            raise InputError(
                f"{profile.name} is at the redshift {redshift:g}, but our external terms lie in "
                f"the plane of the first power law, at {z_lens:g}; list a power law of its plane "
                "first."
            )
        if (
            profile.name == "MULTIPOLE"
            and profile.number("m") == 1
            and profile.number("r_E", 1.0) != 1
        ):
            raise InputError("with several planes, give a MULTIPOLE of order 1 an r_E of 1.")
        placed.append(replace(profile, redshift=0.0 if redshift == z_lens else redshift))
    return placed


def _halo(profile: _Profile, scales: Scales | None, notices: list[Notice]) -> dict[str, Any]:
    """Return our keys for a subhalo."""
    if scales and profile.redshift:
        scales = scales.at(profile.redshift)
    keys = profile.centre() | profile.plane() | from_keywords(profile.name, profile.number, scales)
    if profile.name == "PJAFFE" and profile.number("Ra") > _NEGLIGIBLE_CORE:
        notices.append(core_dropped(profile.number("Ra")))
    return keys


def _checked_profiles(model: Mapping[str, Any]) -> list[_Profile]:
    """Return the profiles of a model, and refuse any that we cannot hold."""
    names = model.get("lens_model_list", ())
    kwargs_lens = model.get("kwargs_lens", ())
    if not (
        isinstance(names, list | tuple)
        and isinstance(kwargs_lens, list | tuple)
        and len(names) == len(kwargs_lens)
        and all(isinstance(keywords, Mapping) for keywords in kwargs_lens)
    ):
        raise InputError("give lens_model_list beside kwargs_lens, with one dict for each name.")
    has_power_law = any(name in _POWER_LAWS for name in names)
    external = ["SHEAR" if name in _SHEARS else name for name in names if name in _EXTERNAL]
    is_repeated = len(set(external)) < len(external)
    if not has_power_law or is_repeated or any(name not in _KNOWN for name in names):
        raise InputError(
            f"lens_model_list is {list(names)}; give a power law, at most one shear, sheet and "
            f"flexion, and nothing but {', '.join(_KNOWN)}."
        )
    for name, keywords in zip(names, kwargs_lens, strict=True):
        refuse_other_parameters(name, keywords, _PARAMETERS[name])
    x_axis = customary_spelling(model.get("x_axis", "east"), _EASTWARD)
    if x_axis not in list(_EASTWARD):  # a list, as the user's value may not be hashable
        raise InputError(f"x_axis is {x_axis!r}; give 'east' or 'west'.")
    return [
        _Profile(name, keywords, _EASTWARD[x_axis])
        for name, keywords in zip(names, kwargs_lens, strict=True)
    ]


def _power_law(profile: _Profile) -> dict[str, Any]:
    """Return our keys for one of the `_POWER_LAWS`, none of which has a core."""
    shape = 0j if profile.name == "SIS" else complex(profile.number("e1"), profile.number("e2"))
    return (
        profile.centre()
        | profile.plane()
        | {
            "thetaE": profile.number("theta_E"),
            "q": (1 - abs(shape)) / (1 + abs(shape)),
            "rcore": 0.0,
            "slope": 2.0 if profile.name in ("SIE", "SIS") else profile.number("gamma"),
            "pa": profile.position_angle(shape),
        }
    )


def _add_multipole(
    profile: _Profile, galaxies: list[dict[str, Any]], notices: list[Notice]
) -> None:
    """Add a multipole to the keys of the first galaxy that has the same centre."""
    key = f"m{profile.number('m'):g}"
    centre = profile.centre()
    in_plane = [galaxy for galaxy in galaxies if galaxy.get("redshift", 0.0) == profile.redshift]
    hosts = [galaxy for galaxy in in_plane if centre.items() <= galaxy.items()]
    if not hosts or key in hosts[0] or key not in MULTIPOLES:
        raise InputError(
            "give each MULTIPOLE the centre of a power law, and an m of 1, 3 or 4, once."
        )
    pa = profile.eastward * (90 - math.degrees(profile.number("phi_m")))
    amplitude = profile.number("a_m")
    hosts[0].update({key: amplitude, f"{key}_pa": pa})
    # The potential of order 1 holds log(r / r_E), so r_E adds a constant deflection.
    if key == "m1" and profile.number("r_E", 1.0) != 1:
        radius = positive(profile.number("r_E"), "r_E of MULTIPOLE")
        notices.append(multipole_radius(radius, abs(amplitude * math.log(radius)) / 2))


def _add_external(
    profile: _Profile, values: dict[str, Any], scales: Scales | None, notices: list[Notice]
) -> None:
    """Add an external term to the lens keys `values`, about the centre of the main galaxy.

    A shear or a sheet about another centre differs from ours by a uniform deflection.
    """
    offset = profile.offset_from(values)
    if profile.name == "FLEXION":
        if offset:
            raise InputError("give FLEXION the centre of the first power law as ra_0 and dec_0.")
        values |= _flexions(profile)
        return
    if profile.name == "CONVERGENCE":
        values["kappa_ext"] = profile.number("kappa")
        uniform = values["kappa_ext"] * offset
    else:
        if profile.name == "SHEAR":
            shear = complex(profile.number("gamma1"), profile.number("gamma2"))
        else:
            shear = cmath.rect(profile.number("gamma_ext"), 2 * profile.number("psi_ext"))
        values["shear"] = abs(shear)
        values["shear_pa"] = profile.position_angle(shear)
        uniform = shear * offset.conjugate()
    if uniform:
        notices.append(shear_centre(abs(uniform)))
        move_background(values, scales, profile.eastward * uniform.real, uniform.imag)


def _flexions(profile: _Profile) -> dict[str, float]:
    """Return our keys for the third derivatives of a potential."""
    xxx, xxy, xyy, yyy = (profile.number(f"g{number}") for number in range(1, 5))
    first = complex(xxy + yyy, profile.eastward * (xxx + xyy)) / 2
    second = complex(yyy - 3 * xxy, profile.eastward * (3 * xyy - xxx)) / 2
    return {
        "flexion_f": abs(first),
        "flexion_f_pa": math.degrees(cmath.phase(first)),
        "flexion_g": abs(second),
        "flexion_g_pa": math.degrees(cmath.phase(second)) / 3,
    }
