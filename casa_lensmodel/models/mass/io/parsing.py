"""A lens from a user's dict."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError, Notice, unknown
from casa_lensmodel.models.mass.cosmology import DEFAULT_COSMOLOGY
from casa_lensmodel.models.mass.keys import GALAXY_KEYS, MAIN_KEYS, checked_value, require_key
from casa_lensmodel.models.mass.lens import HALO_SHAPES, MEMBERS, Lens, Subhalo, einstein_radius
from casa_lensmodel.models.mass.physical import Scales

OTHER_KEYS = ("origin", *MEMBERS, "redshifts", "cosmology")
_MOST_MEMBERS = 1000


def parse_lens(values: Mapping[str, Any]) -> tuple[Lens, list[Notice]]:
    notices: list[Notice] = []
    for key in values:
        require_key(key, (*MAIN_KEYS, *OTHER_KEYS), "lens")
    lens = _power_law({k: x for k, x in values.items() if k not in OTHER_KEYS}, "", notices)
    if (origin := values.get("origin", "")) != "":
        Direction.parse(origin, "lens key 'origin'", needs_frame=True)
    galaxies = []
    for prefix, galaxy in _members(values, "galaxies"):
        for key in galaxy:
            require_key(key, GALAXY_KEYS, "lens")
        galaxies.append(_power_law(galaxy, prefix, notices))
    halos = tuple(_subhalo(halo, prefix) for prefix, halo in _members(values, "subhalos"))
    scales = Scales.parse(values.get("redshifts", ()), values.get("cosmology", DEFAULT_COSMOLOGY))
    lens = replace(lens, origin=origin, galaxies=tuple(galaxies), subhalos=halos, scales=scales)
    return lens, notices


def _members(values: Mapping[str, Any], kind: str) -> list[tuple[str, Mapping[str, Any]]]:
    members = values.get(kind, [])
    if not isinstance(members, list | tuple) or not all(isinstance(m, Mapping) for m in members):
        raise InputError(f"lens key {kind!r} is {members!r}; give a list of dicts.")
    if len(members) > _MOST_MEMBERS:
        raise InputError(f"lens key {kind!r} has over {_MOST_MEMBERS} members; give fewer.")
    return [(f"{kind}.{k}.", member) for k, member in enumerate(members)]


def _subhalo(values: Mapping[str, Any], prefix: str) -> Subhalo:
    if (profile := str(values.get("profile")).strip().lower()) not in HALO_SHAPES:
        raise unknown(f"{prefix}profile", values.get("profile"), HALO_SHAPES)
    keys = ("mass", "dra", "ddec", *HALO_SHAPES[profile])
    for key in values:
        require_key(key, ("profile", *keys), "lens")
    if missing := [key for key in keys if key not in values]:
        raise InputError(
            f"the lens lacks {prefix + missing[0]!r}; give a {profile} subhalo {', '.join(keys)}."
        )
    return Subhalo(profile, **{key: checked_value(prefix + key, values[key]) for key in keys})


def _power_law(values: Mapping[str, Any], prefix: str, notices: list[Notice]) -> Lens:
    given: dict[str, Any] = {key: checked_value(prefix + key, x) for key, x in values.items()}
    kappa0, what = given.pop("kappa0", None), f"lens's {prefix[:-1]}" if prefix else "lens"
    if "thetaE" not in given:
        if kappa0 is None:
            raise InputError(f"the {what} has no size; give 'thetaE' (arcsec) or 'kappa0'.")
        given["thetaE"] = einstein_radius(kappa0, given.get("slope", 2.0), given.get("q", 1.0))
    lens = Lens(**given)
    if kappa0 is not None and not math.isclose(kappa0, lens.kappa0, rel_tol=1e-4):
        message = (
            f"The {what} has both thetaE and kappa0, and they disagree. thetaE={lens.thetaE:g} is "
            f"used, which means kappa0={lens.kappa0:g}, not {kappa0:g}. To set kappa0, remove "
            "thetaE."
        )
        notices.append(Notice("kappa0_ignored", message))
    return lens
