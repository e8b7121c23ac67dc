"""What a lenstronomy model says besides its profiles: planes, redshifts and the cosmology.

Nothing is dropped in silence. A setting is carried over, or cannot change the deflections, or is
refused; one that we do not know gives a warning.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.units import to_number

# The settings that the import carries over.
_READ = (
    "lens_model_list",
    "kwargs_lens",
    "x_axis",
    "origin",
    "redshifts",
    "cosmology",
    "cosmo",
    "multi_plane",
    "lens_redshift_list",
    "z_lens",
    "z_source",
    "z_lens_convention",
    "z_source_convention",
)
# These describe light, or numerics, or are checked where they matter.
_HARMLESS = re.compile(
    r"light|point_source|kwargs_(source|ps|extinction|numerics|psf|data)$|tracer|optical_depth"
    r"|interp|use_jax|cosmology_model|observed_convention_index|fixed_magnification_list"
    r"|additional_images_list|source_redshift_list"
)
# These change the deflections in ways that we cannot convert.
_REFUSED = (
    "decouple_multi_plane",
    "kwargs_multiplane_model",
    "distance_ratio_sampling",
    "cosmology_sampling",
)


def with_model_settings(model: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that are not None, with any `kwargs_model` merged into them."""
    settings = {key: value for key, value in model.items() if value is not None}
    if isinstance(settings.get("kwargs_model"), Mapping):
        for key, value in settings.pop("kwargs_model").items():
            if value is not None and settings.setdefault(key, value) != value:
                raise InputError(f"kwargs_model has another {key} than the model; remove one.")
    return settings


def plane_redshifts(settings: Mapping[str, Any]) -> list[float]:
    """Return the redshift of each profile of a multi-plane model, or none for another model."""
    redshifts = _numbers(settings, "lens_redshift_list")
    if not settings.get("multi_plane"):
        if len(set(redshifts)) > 1 and "multi_plane" not in settings:
            raise InputError(
                f"the lenstronomy model has the redshifts {sorted(set(redshifts))}; say with "
                "multi_plane whether they are planes of their own, or all the mass is in one plane."
            )
        return []
    if len(redshifts) != len(settings["lens_model_list"]):
        raise InputError(
            "the model is multi_plane; give its lens_redshift_list too, with one for each profile."
        )
    if len(set(redshifts)) > 1 and settings.get("observed_convention_index"):
        raise InputError(
            "the model has observed_convention_index, but our places are those before lensing; "
            "convert it with LensModel.lens_model.observed2flat_convention."
        )
    return redshifts


def physical_keys(settings: Mapping[str, Any], main_plane: float | None) -> dict[str, Any]:
    """Return our `redshifts` and `cosmology`. A multi-plane model gives its `main_plane`."""
    for key in _REFUSED:
        if settings.get(key):
            raise InputError(f"the model has {key}, which we cannot convert; give one without it.")
    if any(factor != 1 for factor in _numbers(settings, "source_deflection_scaling_list")):
        raise InputError(
            "the model scales its deflections by source_deflection_scaling_list; give the lens as "
            "the source of these data sees it."
        )
    redshifts = [main_plane or _lens_redshift(settings), _source_redshift(settings)]
    keys: dict[str, Any] = {}
    if "redshifts" in settings:
        ours = settings["redshifts"]
        keys["redshifts"] = ours
        if isinstance(ours, list) and _disagree(redshifts, ours):
            raise InputError(
                f"redshifts is {ours}, but lenstronomy's own keys give {redshifts}; remove one."
            )
    elif any(redshifts):
        keys["redshifts"] = redshifts
    for name in ("cosmology", "cosmo"):
        if name in settings and keys.setdefault("cosmology", settings[name]) != settings[name]:
            raise InputError("the model has both cosmology and cosmo, which differ; remove one.")
    return keys


def _disagree(first: list[Any], second: list[Any]) -> bool:
    """Say whether two lists of redshifts differ in one that both know."""
    return any(a and b and a != b for a, b in zip(first, second, strict=False))


def ignored_settings(settings: Mapping[str, Any]) -> list[Notice]:
    """Return a warning of the settings that we do not know, as they might change the lens."""
    ignored = []
    for key, value in settings.items():
        is_set = any(value) if isinstance(value, list) else bool(value)
        is_read = key in _READ or key == "source_deflection_scaling_list"
        if is_set and not is_read and not _HARMLESS.search(str(key)):
            ignored.append(str(key))
    if not ignored:
        return []
    message = (
        f"The import ignores {', '.join(ignored)} of the lenstronomy model. Compare raytrace with "
        "lenstronomy's ray_shooting, or remove what has no effect on the lens."
    )
    return [Notice("import_ignored", message)]


def _numbers(settings: Mapping[str, Any], key: str) -> list[float]:
    """Return the numbers of a setting, which may be absent, one number or a list."""
    values = settings.get(key, [])
    if not isinstance(values, list):
        values = [values]
    return [to_number(value, key) for value in values if value is not None]


def _lens_redshift(settings: Mapping[str, Any]) -> float | None:
    """Return the redshift of a model of one plane, or None if it gives none."""
    planes = set(_numbers(settings, "lens_redshift_list"))
    z_lens = _agreed(settings, "z_lens", "z_lens_convention")
    if z_lens is None and len(planes) == 1:
        return planes.pop()
    return z_lens


def _source_redshift(settings: Mapping[str, Any]) -> float | None:
    return _agreed(settings, "z_source", "z_source_convention", "source_redshift_list")


def _agreed(settings: Mapping[str, Any], *keys: str) -> float | None:
    """Return the one redshift that the keys give. Where they differ, lenstronomy rescales."""
    redshifts = {z for key in keys for z in _numbers(settings, key)}
    if len(redshifts) > 1:
        named = " and ".join(key for key in keys if key in settings)
        raise InputError(
            f"{named} of the model hold the redshifts {sorted(redshifts)}, between which "
            "lenstronomy rescales the deflections; give a model for one lens and one source."
        )
    return redshifts.pop() if redshifts else None
