"""The JSON template of the COOLEST standard (Galan et al. 2023). Its x axis points west."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

from ...errors import InputError, Notice
from ...sky import Direction
from ...units import to_number
from ...version import __version__
from ..model import ANGLES, Lens
from .lenstronomy import shear_centre

_ISOTHERMAL = {"theta_E": "thetaE", "q": "q", "phi": "pa", "center_x": "dra", "center_y": "ddec"}
_PROFILES = {
    "PEMD": _ISOTHERMAL | {"gamma": "slope"},
    "SIE": _ISOTHERMAL,
    "ExternalShear": {"gamma_ext": "shear", "phi_ext": "shear_pa"},
}
_NOWHERE = {"ra": "00h00m00s", "dec": "+00d00m00s"}  # the standard's default


def to_coolest(lens: Lens, errors: Mapping[str, Any], redshift: float | None) -> dict[str, Any]:
    def parameter(key: str) -> dict[str, Any]:
        value = -lens.dra if key == "dra" else getattr(lens, key)
        value = 90 - (90 - value) % 180 if key in ANGLES else value
        entry: dict[str, Any] = {"point_estimate": {"value": value}}
        if error := errors.get(key):
            ends = {"percentile_16th": value - error, "percentile_84th": value + error}
            entry["posterior_stats"] = {"mean": value, "median": value} | ends
        return entry

    def entity(kind: str, name: str, profile: str) -> dict[str, Any]:
        parameters = {theirs: parameter(ours) for theirs, ours in _PROFILES[profile].items()}
        model = [{"type": profile, "parameters": parameters}]
        return {"type": kind, "name": name, "redshift": redshift, "mass_model": model}

    place, meta = _NOWHERE, {"creator": f"casa_lensmodel {__version__}"}
    if lens.origin:
        meta["frame"], ra, dec = str(Direction.parse(lens.origin, "origin")).split()
        if meta["frame"] not in ("J2000", "ICRS"):
            raise InputError(
                f"COOLEST cannot hold a lens in the frame {meta['frame']}; model the data in J2000 "
                "or ICRS, to which phaseshift converts them."
            )
        place = {
            "ra": "{}h{}m{}s".format(*ra.split(":")),
            "dec": "{}d{}m{}s".format(*dec.split(".", 2)),
        }
    no_pixels: dict[str, Any] = {
        "field_of_view_x": [0, 0],
        "field_of_view_y": [0, 0],
        "fits_file": {"path": None},
    }
    no_pixels |= {"num_pix_x": 0, "num_pix_y": 0}
    return {
        "standard": "COOLEST", "mode": "MAP", "meta": meta, "coordinates_origin": dict(place),
        "lensing_entities": [
            entity("Galaxy", "lens", "PEMD") | {"light_model": []},
            entity("MassField", "external shear", "ExternalShear"),
        ],
        "observation": {"pixels": no_pixels, "noise": {"type": None}},
        "instrument": {"pixel_size": 1.0, "psf": {"type": None}},  # with no image, any size will do
    }  # fmt: skip


def from_coolest(template: Mapping[str, Any]) -> tuple[dict[str, Any], list[Notice]]:
    """Our lens keys."""
    try:
        return _read(template)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"the COOLEST template lacks a part ({error!r}); give the plain .json file, not the "
            "one that ends in _pyAPI.json."
        ) from None


def _read(template: Mapping[str, Any]) -> tuple[dict[str, Any], list[Notice]]:
    profiles = [each for entity in template["lensing_entities"] for each in entity["mass_model"]]
    kinds = sorted(each["type"] for each in profiles)
    if kinds[kinds[:1] == ["ExternalShear"] :] not in (["PEMD"], ["SIE"]):
        raise InputError(
            f"the COOLEST template has the mass profiles {kinds}; give one PEMD or SIE, and at "
            "most one ExternalShear."
        )
    values: dict[str, Any] = {
        ours: to_number(
            each["parameters"][theirs]["point_estimate"]["value"], f"COOLEST's {theirs}"
        )
        for each in profiles
        for theirs, ours in _PROFILES[each["type"]].items()
    }
    values |= {"dra": -values["dra"], "rcore": 0.0}
    shift = values.get("shear", 0.0) * math.hypot(values["dra"], values["ddec"])
    place, frame = template["coordinates_origin"], (template.get("meta") or {}).get("frame")
    ours = "casa_lensmodel" in str((template.get("meta") or {}).get("creator"))
    notices = [shear_centre(shift)] if shift and not ours else []
    if frame or re.search("[1-9]", place["ra"] + place["dec"]):
        values["origin"] = f"{frame or 'J2000'} {place['ra']} {place['dec']}"
    return values, notices
