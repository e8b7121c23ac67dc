"""The JSON template of the COOLEST standard (Galan et al. 2023). Its x axis points west."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.units import to_number
from casa_lensmodel.models.mass.cosmology import DEFAULT_COSMOLOGY, to_astropy
from casa_lensmodel.models.mass.io.halos import HALO_NAMES
from casa_lensmodel.models.mass.io.losses import (
    move_background,
    refuse_other_parameters,
    shear_centre,
)
from casa_lensmodel.models.mass.io.parsing import parse_lens
from casa_lensmodel.models.mass.keys import AMPLITUDES, split, wrapped
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.mass.profiles import shear
from casa_lensmodel.version import __version__

# Our key for each parameter of each of the standard's profiles.
_ISOTHERMAL = {"theta_E": "thetaE", "q": "q", "phi": "pa", "center_x": "dra", "center_y": "ddec"}
_PROFILES = {
    "PEMD": _ISOTHERMAL | {"gamma": "slope"},
    "SIE": _ISOTHERMAL,
    "ExternalShear": {"gamma_ext": "shear", "phi_ext": "shear_pa"},
    "ConvergenceSheet": {"kappa_s": "kappa_ext"},
}
_EXTERNAL = {"ExternalShear", "ConvergenceSheet"}
_NOWHERE = {"ra": "00h00m00s", "dec": "+00d00m00s"}  # the standard's default


def to_coolest(lens: Lens, errors: Mapping[str, Any]) -> dict[str, Any]:
    """Return the template of the power laws and the shear, with any `errors` by lens key.

    The standard has no multipoles or flexion, nor our subhaloes' profiles; see `coolest_losses`.
    """
    z_lens, z_source = lens.scales.redshifts if lens.scales else (None, None)
    lens = _about_origin(lens)

    def entity(kind: str, name: str, profile: str, prefix: str = "") -> dict[str, Any]:
        parameters = {
            their_key: _parameter(lens, prefix + key, errors)
            for their_key, key in _PROFILES[profile].items()
        }
        mass_model = [{"type": profile, "parameters": parameters}]
        redshift = lens.get(f"{prefix}redshift") or z_lens
        entry = {"type": kind, "name": name, "redshift": redshift, "mass_model": mass_model}
        if kind == "Galaxy":
            entry["light_model"] = []
        return entry

    entities = [
        entity("Galaxy", "lens", "PEMD"),
        entity("MassField", "external shear", "ExternalShear"),
    ]
    if lens.kappa_ext:
        entities.append(entity("MassField", "sheet", "ConvergenceSheet"))
    for number in range(len(lens.galaxies)):
        entities.append(entity("Galaxy", f"galaxy {number}", "PEMD", f"galaxies.{number}."))
    if lens.has_planes:  # Their deflections depend on where the source is.
        empty: dict[str, Any] = {"mass_model": [], "light_model": []}
        entities.append({"type": "Galaxy", "name": "source", "redshift": z_source} | empty)

    meta = {"creator": f"casa_lensmodel {__version__}"}
    origin = dict(_NOWHERE)
    if lens.origin:
        meta["frame"], origin = _frame_and_coordinates(lens.origin)
    no_pixels = {
        "field_of_view_x": [0, 0],
        "field_of_view_y": [0, 0],
        "fits_file": {"path": None},
        "num_pix_x": 0,
        "num_pix_y": 0,
    }
    template: dict[str, Any] = {
        "standard": "COOLEST",
        "mode": "MAP",
        "meta": meta,
        "coordinates_origin": origin,
        "lensing_entities": entities,
        "observation": {"pixels": no_pixels, "noise": {"type": None}},
        "instrument": {"pixel_size": 1.0, "psf": {"type": None}},  # with no image, any size will do
    }
    cosmology = coolest_cosmology(lens.scales) if lens.scales else None
    if cosmology:
        template["cosmology"] = cosmology
    return template


def _uniform_deflection(values: Mapping[str, Any]) -> np.ndarray:
    """Return by how much a shear and a sheet about the origin deflect more than ours."""
    lens = Lens(1.0, **{key: values.get(key, 0.0) for key in ("shear", "shear_pa", "kappa_ext")})
    centre = np.array([[values["dra"]], [values["ddec"]]])
    return np.ravel(shear.deflection(lens, *centre)) + lens.kappa_ext * centre[:, 0]


def _about_origin(lens: Lens) -> Lens:
    """Return the lens with its further planes moved to suit a shear and a sheet on the origin."""
    if not lens.has_planes:
        return lens
    values = lens.to_dict()
    move_background({"galaxies": []} | values, lens.scales, *-_uniform_deflection(values))
    return parse_lens(values)[0]


def coolest_losses(lens: Lens) -> list[str]:
    """Return the warning, if one is due, that names the parts which `to_coolest` leaves out."""
    lost = [key for key in lens.keys_in_use if split(key)[1] in AMPLITUDES]
    lost += [f"subhalos.{number}" for number in range(len(lens.subhalos))]
    if not lost:
        return []
    message = f"COOLEST cannot hold {', '.join(lost)}, so the exported lens lacks them."
    if all(halo.profile in HALO_NAMES for halo in lens.subhalos):
        message += " The format 'lenstronomy' holds them all."
    return [message]


def _parameter(lens: Lens, key: str, errors: Mapping[str, Any]) -> dict[str, Any]:
    """Return the standard's entry for one key, with its error if there is one."""
    # The standard's x points west, and its angles lie in (-90, 90].
    value = -lens.get(key) if key.endswith("dra") else -wrapped(key, -lens.get(key))
    entry: dict[str, Any] = {"point_estimate": {"value": value}}
    error = errors.get(key)
    if error:
        entry["posterior_stats"] = {
            "mean": value,
            "median": value,
            "percentile_16th": value - error,
            "percentile_84th": value + error,
        }
    return entry


def _frame_and_coordinates(origin: str) -> tuple[str, dict[str, str]]:
    """Return the frame of a lens's origin, and its coordinates as the standard writes them."""
    frame, ra, dec = str(Direction.parse(origin, "origin")).split()
    if frame not in ("J2000", "ICRS"):
        raise InputError(
            f"COOLEST cannot hold a lens in the frame {frame}; model the data in J2000 "
            "or ICRS, to which phaseshift converts them."
        )
    coordinates = {
        "ra": "{}h{}m{}s".format(*ra.split(":")),
        "dec": "{}d{}m{}s".format(*dec.split(".", 2)),
    }
    return frame, coordinates


def coolest_cosmology(scales: Scales) -> dict[str, Any] | None:
    """Return the standard's cosmology, which is a FlatLambdaCDM; None for any other kind."""
    universe = to_astropy(scales.cosmology)
    if type(universe).__name__ != "FlatLambdaCDM":
        return None
    return {
        "H0": float(universe.H0.value),
        "Om0": float(universe.Om0),
        "astropy_name": "FlatLambdaCDM",
    }


def from_coolest(template: Mapping[str, Any]) -> tuple[dict[str, Any], list[Notice]]:
    """Return a template's lens keys, and any warnings. Its first power law is the main one."""
    try:
        return _read(template)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"the COOLEST template lacks a part ({error!r}); give the plain .json file, not the "
            "one that ends in _pyAPI.json."
        ) from None


def _read(template: Mapping[str, Any]) -> tuple[dict[str, Any], list[Notice]]:
    """Do the work of `from_coolest`, which reports any part that is missing."""
    galaxies = []
    external: dict[str, Any] = {}
    for profile, redshift in _checked_profiles(template):
        keys = _our_keys(profile)
        if profile["type"] in _EXTERNAL:
            external |= keys
        else:
            galaxies.append(keys | {"dra": -keys["dra"], "rcore": 0.0, "redshift": redshift})
    z_lens = next((galaxy["redshift"] for galaxy in galaxies if galaxy["redshift"]), None)
    for galaxy in galaxies:
        if galaxy["redshift"] in (z_lens, None):
            del galaxy["redshift"]
    values: dict[str, Any] = galaxies[0] | external | {"galaxies": galaxies[1:]}

    origin = template["coordinates_origin"]
    meta = template.get("meta") or {}
    frame = meta.get("frame")
    if frame or re.search("[1-9]", origin["ra"] + origin["dec"]):
        values["origin"] = f"{frame or 'J2000'} {origin['ra']} {origin['dec']}"

    notices: list[Notice] = []
    values |= _physical_keys(template, z_lens, notices)
    # The standard centres the external terms on the origin, and we centre them on the main galaxy.
    uniform = _uniform_deflection(values)
    if uniform.any() and "casa_lensmodel" not in str(meta.get("creator")):
        notices.append(shear_centre(math.hypot(*uniform)))
    if any("redshift" in galaxy for galaxy in galaxies):
        scales = Scales.parse(
            values.get("redshifts", ()), values.get("cosmology", DEFAULT_COSMOLOGY)
        )
        if not (scales and scales.has_masses):
            raise InputError(
                "the COOLEST template has galaxies in several planes; give the first its redshift, "
                "and list one source behind them all, with its redshift."
            )
        move_background(values, scales, *uniform)
    return values, notices


def _redshift(entity: Mapping[str, Any]) -> float | None:
    if not entity.get("redshift"):
        return None
    return to_number(entity["redshift"], "COOLEST's redshift")


def _checked_profiles(template: Mapping[str, Any]) -> list[tuple[Mapping[str, Any], float | None]]:
    """Return all the mass profiles with their redshifts, and refuse any that we cannot hold."""
    placed = [
        (profile, _redshift(entity))
        for entity in template["lensing_entities"]
        for profile in entity["mass_model"]
    ]
    profiles = [profile for profile, _ in placed]
    kinds = [profile["type"] for profile in profiles]
    is_repeated = any(kinds.count(kind) > 1 for kind in _EXTERNAL)
    if set(kinds) - set(_PROFILES) or is_repeated or set(kinds) <= _EXTERNAL:
        raise InputError(
            f"the COOLEST template has the mass profiles {kinds}; give one or more PEMD or SIE, "
            "and at most one ExternalShear and one ConvergenceSheet."
        )
    for profile in profiles:
        values = {
            key: entry["point_estimate"]["value"] for key, entry in profile["parameters"].items()
        }
        refuse_other_parameters(profile["type"], values, _PROFILES[profile["type"]])
    return placed


def _our_keys(profile: Mapping[str, Any]) -> dict[str, Any]:
    """Return a profile's values under our keys, with x still pointing west."""
    values = {}
    for their_key, key in _PROFILES[profile["type"]].items():
        value = profile["parameters"][their_key]["point_estimate"]["value"]
        values[key] = to_number(value, f"COOLEST's {their_key}")
    return values


def _physical_keys(
    template: Mapping[str, Any], z_lens: float | None, notices: list[Notice]
) -> dict[str, Any]:
    """Return our `redshifts` and `cosmology`, for a main galaxy at `z_lens`."""
    if not z_lens:
        return {}
    # The redshifts of each kind of entity.
    galaxies = set()
    external = set()
    sources = set()
    for entity in template["lensing_entities"]:
        kinds = {profile["type"] for profile in entity["mass_model"]}
        if redshift := _redshift(entity):
            if not kinds:
                sources.add(redshift)
            elif kinds <= _EXTERNAL:
                external.add(redshift)
            else:
                galaxies.add(redshift)
    if external - {z_lens}:
        message = (
            f"The import ignores the redshift of the template's shear or sheet, "
            f"{(external - {z_lens}).pop():g}, and takes it as acting in the plane of the lens, at "
            f"{z_lens:g}."
        )
        notices.append(Notice("import_ignored", message))
    behind = [z for z in sources if z > max(galaxies)]
    z_source = behind[0] if len(behind) == 1 else None
    return {"redshifts": [z_lens, z_source], "cosmology": _cosmology(template)}


def _cosmology(template: Mapping[str, Any]) -> Any:
    """Return the template's cosmology as we take it, or the default if it has none."""
    cosmology = template.get("cosmology")
    if not cosmology:
        return DEFAULT_COSMOLOGY
    name = cosmology.get("astropy_name", "FlatLambdaCDM")
    if name != "FlatLambdaCDM":
        raise InputError(f"the COOLEST template's cosmology is a {name}; give a FlatLambdaCDM.")
    return {"H0": cosmology["H0"], "Om0": cosmology["Om0"]}
