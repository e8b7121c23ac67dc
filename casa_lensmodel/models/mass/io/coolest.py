"""The JSON template of the COOLEST standard (Galan et al. 2023). Its x axis points west."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.units import to_number
from casa_lensmodel.models.mass.cosmology import DEFAULT_COSMOLOGY, to_astropy
from casa_lensmodel.models.mass.io.losses import refuse_other_parameters, shear_centre
from casa_lensmodel.models.mass.keys import wrapped
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.version import __version__

_ISOTHERMAL = {"theta_E": "thetaE", "q": "q", "phi": "pa", "center_x": "dra", "center_y": "ddec"}
_PROFILES = {
    "PEMD": _ISOTHERMAL | {"gamma": "slope"},
    "SIE": _ISOTHERMAL,
    "ExternalShear": {"gamma_ext": "shear", "phi_ext": "shear_pa"},
}
_NOWHERE = {"ra": "00h00m00s", "dec": "+00d00m00s"}  # the standard's default


def to_coolest(lens: Lens, errors: Mapping[str, Any]) -> dict[str, Any]:
    """The power laws and the shear; the standard has no multipoles, nor our subhaloes' forms."""
    redshift = lens.scales.redshifts[0] if lens.scales else None

    def parameter(key: str) -> dict[str, Any]:
        value = -lens.get(key) if key.endswith("dra") else -wrapped(key, -lens.get(key))
        entry: dict[str, Any] = {"point_estimate": {"value": value}}
        if error := errors.get(key):
            ends = {"percentile_16th": value - error, "percentile_84th": value + error}
            entry["posterior_stats"] = {"mean": value, "median": value} | ends
        return entry

    def entity(kind: str, name: str, profile: str, prefix: str = "") -> dict[str, Any]:
        parameters = {theirs: parameter(prefix + key) for theirs, key in _PROFILES[profile].items()}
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
    template = {
        "standard": "COOLEST", "mode": "MAP", "meta": meta, "coordinates_origin": dict(place),
        "lensing_entities": [
            entity("Galaxy", "lens", "PEMD") | {"light_model": []},
            entity("MassField", "external shear", "ExternalShear"),
            *(
                entity("Galaxy", f"galaxy {k}", "PEMD", f"galaxies.{k}.") | {"light_model": []}
                for k in range(len(lens.galaxies))
            ),
        ],
        "observation": {"pixels": no_pixels, "noise": {"type": None}},
        "instrument": {"pixel_size": 1.0, "psf": {"type": None}},  # with no image, any size will do
    }  # fmt: skip
    if lens.scales and (cosmology := coolest_cosmology(lens.scales)):
        template["cosmology"] = cosmology
    return template


def coolest_cosmology(scales: Scales) -> dict[str, Any] | None:
    """Return the standard's cosmology, which is a FlatLambdaCDM; None for any other kind."""
    universe = to_astropy(scales.cosmology)
    if type(universe).__name__ != "FlatLambdaCDM":
        return None
    hubble, matter = float(universe.H0.value), float(universe.Om0)
    return {"H0": hubble, "Om0": matter, "astropy_name": "FlatLambdaCDM"}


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
    kinds = [each["type"] for each in profiles]
    shears = kinds.count("ExternalShear")
    if set(kinds) - set(_PROFILES) or shears > 1 or shears == len(kinds):
        raise InputError(
            f"the COOLEST template has the mass profiles {kinds}; give one or more PEMD or SIE, "
            "and at most one ExternalShear."
        )
    for each in profiles:
        given = {key: x["point_estimate"]["value"] for key, x in each["parameters"].items()}
        refuse_other_parameters(each["type"], given, _PROFILES[each["type"]])
    parts: list[dict[str, Any]] = [
        {
            ours: to_number(each["parameters"][key]["point_estimate"]["value"], f"COOLEST's {key}")
            for key, ours in _PROFILES[each["type"]].items()
        }
        for each in profiles
    ]
    values, *galaxies = (p | {"dra": -p["dra"], "rcore": 0.0} for p in parts if "dra" in p)
    values |= next((part for part in parts if "shear" in part), {}) | {"galaxies": galaxies}
    shift = values.get("shear", 0.0) * math.hypot(values["dra"], values["ddec"])
    place, frame = template["coordinates_origin"], (template.get("meta") or {}).get("frame")
    ours = "casa_lensmodel" in str((template.get("meta") or {}).get("creator"))
    notices = [shear_centre(shift)] if shift and not ours else []
    if frame or re.search("[1-9]", place["ra"] + place["dec"]):
        values["origin"] = f"{frame or 'J2000'} {place['ra']} {place['dec']}"
    return values | _physical_keys(template, notices), notices


def _physical_keys(template: Mapping[str, Any], notices: list[Notice]) -> dict[str, Any]:
    """Return our `redshifts` and `cosmology`, for a template that has one lens plane."""
    galaxies, shears, sources = set(), set(), set()
    for entity in template["lensing_entities"]:
        kinds = {profile["type"] for profile in entity["mass_model"]}
        if not entity.get("redshift"):
            continue
        redshift = to_number(entity["redshift"], "COOLEST's redshift")
        if not kinds:
            sources.add(redshift)
        elif kinds == {"ExternalShear"}:
            shears.add(redshift)
        else:
            galaxies.add(redshift)
    if len(galaxies) > 1:
        raise InputError(
            f"the COOLEST template has galaxies at the redshifts {sorted(galaxies)}, and all of "
            "our mass is in one plane; give a model of a single plane."
        )
    if not galaxies:
        return {}
    (z_lens,) = galaxies
    if shears - galaxies:
        message = (
            f"The import ignores the redshift of the template's shear, {shears.pop():g}, and takes "
            f"it as acting in the plane of the lens, at {z_lens:g}."
        )
        notices.append(Notice("import_ignored", message))
    behind = [z for z in sources if z > z_lens]
    z_source = behind[0] if len(behind) == 1 else None
    return {"redshifts": [z_lens, z_source], "cosmology": _cosmology(template)}


def _cosmology(template: Mapping[str, Any]) -> Any:
    if not (cosmology := template.get("cosmology")):
        return DEFAULT_COSMOLOGY
    if (name := cosmology.get("astropy_name", "FlatLambdaCDM")) != "FlatLambdaCDM":
        raise InputError(f"the COOLEST template's cosmology is a {name}; give a FlatLambdaCDM.")
    return {"H0": cosmology["H0"], "Om0": cosmology["Om0"]}
