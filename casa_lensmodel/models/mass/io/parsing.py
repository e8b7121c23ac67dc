"""Check a user's dict, and make a lens of it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError, Notice, unknown
from casa_lensmodel.models.mass.cosmology import DEFAULT_COSMOLOGY
from casa_lensmodel.models.mass.keys import (
    GALAXY_KEYS,
    MAIN_KEYS,
    checked_value,
    range_of,
    require_key,
)
from casa_lensmodel.models.mass.lens import MEMBERS, Lens, Subhalo
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.mass.profiles.powerlaw import einstein_radius
from casa_lensmodel.models.mass.registry import SUBHALO_PROFILES

OTHER_KEYS = ("origin", *MEMBERS, "redshifts", "cosmology")
_MAX_MEMBERS = 1000  # of each kind; a limit on input, chosen by judgement


def parse_lens(values: Mapping[str, Any]) -> tuple[Lens, list[Notice]]:
    """Return the lens that a dict of lens keys describes, and any warnings about it."""
    notices: list[Notice] = []
    for key in values:
        require_key(key, (*MAIN_KEYS, *OTHER_KEYS), "lens")
    main_values = {key: value for key, value in values.items() if key not in OTHER_KEYS}
    lens = _galaxy(main_values, "", notices)
    origin = values.get("origin", "")
    if origin != "":
        Direction.parse(origin, "lens key 'origin'", needs_frame=True)
    galaxies = []
    for prefix, galaxy in _members(values, "galaxies"):
        for key in galaxy:
            require_key(key, GALAXY_KEYS, "lens")
        galaxies.append(_galaxy(galaxy, prefix, notices))
    halos = tuple(_subhalo(halo, prefix) for prefix, halo in _members(values, "subhalos"))
    scales = Scales.parse(values.get("redshifts", ()), values.get("cosmology", DEFAULT_COSMOLOGY))
    lens = replace(lens, origin=origin, galaxies=tuple(galaxies), subhalos=halos, scales=scales)
    return lens, notices


def require_in_front(lens: Lens) -> None:
    """Refuse a lens with a member that is not in front of the source."""
    if not (lens.has_planes and lens.scales):
        return
    z_source = lens.scales.redshifts[1]
    for key in lens.keys:
        if key.endswith("redshift") and z_source and lens.get(key) >= z_source:
            raise InputError(
                f"lens key {key!r} is {lens.get(key):g}, but the source is at {z_source:g}; only "
                "what lies in front of it can lens it."
            )


def _members(values: Mapping[str, Any], kind: str) -> list[tuple[str, Mapping[str, Any]]]:
    """Return the prefix, such as "subhalos.0.", and the dict of each member of one kind."""
    members = values.get(kind, [])
    if not isinstance(members, list | tuple) or not all(isinstance(m, Mapping) for m in members):
        raise InputError(f"lens key {kind!r} is {members!r}; give a list of dicts.")
    if len(members) > _MAX_MEMBERS:
        raise InputError(f"lens key {kind!r} has over {_MAX_MEMBERS} members; give fewer.")
    return [(f"{kind}.{k}.", member) for k, member in enumerate(members)]


def _subhalo(values: Mapping[str, Any], prefix: str) -> Subhalo:
    """Return a subhalo, which must have a value for every parameter of its profile."""
    profile = str(values.get("profile")).strip().lower()
    if profile not in SUBHALO_PROFILES:
        raise unknown(f"{prefix}profile", values.get("profile"), SUBHALO_PROFILES)
    _require_sound_profile(profile)
    keys = tuple(SUBHALO_PROFILES[profile].parameters)
    for key in values:
        require_key(key, ("profile", *keys, "redshift"), "lens")
    missing = [key for key in keys if key not in values]
    if missing:
        raise InputError(
            f"the lens lacks {prefix + missing[0]!r}; give a {profile} subhalo {', '.join(keys)}."
        )
    numbers = {key: checked_value(prefix + key, values[key]) for key in values if key != "profile"}
    return Subhalo.from_values(profile, numbers)


def _require_sound_profile(profile: str) -> None:
    """Refuse a profile whose author has broken a rule of `MassComponent.parameters`."""
    parameters = SUBHALO_PROFILES[profile].parameters
    if not {"dra", "ddec"} <= parameters.keys():
        raise TypeError(f"the profile {profile!r} has no centre; add POSITION to its parameters.")
    for name, parameter in parameters.items():
        if range_of(name) != parameter:
            raise TypeError(
                f"the profile {profile!r} describes {name!r} otherwise than another profile does; "
                "share that one's Parameter, or choose another name."
            )
        if not (parameter.default_prior or parameter.period):
            raise TypeError(f"{name!r} of the profile {profile!r} needs a default_prior.")


def _galaxy(values: Mapping[str, Any], prefix: str, notices: list[Notice]) -> Lens:
    """Return one galaxy, whose size is `thetaE` or `kappa0`. Warnings are added to `notices`."""
    numbers: dict[str, Any] = {
        key: checked_value(prefix + key, value) for key, value in values.items()
    }
    kappa0 = numbers.pop("kappa0", None)
    subject = f"lens's {prefix.removesuffix('.')}" if prefix else "lens"
    if "thetaE" not in numbers:
        if kappa0 is None:
            raise InputError(f"the {subject} has no size; give 'thetaE' (arcsec) or 'kappa0'.")
        slope = numbers.get("slope", Lens.slope)
        numbers["thetaE"] = einstein_radius(kappa0, slope, numbers.get("q", Lens.q))
    lens = Lens(**numbers)
    if kappa0 is not None and not math.isclose(kappa0, lens.kappa0, rel_tol=1e-4):
        message = (
            f"The {subject} has both thetaE and kappa0, and they disagree. thetaE={lens.thetaE:g} "
            f"is used, which means kappa0={lens.kappa0:g}, not {kappa0:g}. To set kappa0, remove "
            "thetaE."
        )
        notices.append(Notice("kappa0_ignored", message))
    return lens
