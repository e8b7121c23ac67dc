"""Give a lens to other programs."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.errors import InputError, choose
from casa_lensmodel.base.text import user_path
from casa_lensmodel.base.units import to_number
from casa_lensmodel.models.mass.cosmology import DEFAULT_COSMOLOGY
from casa_lensmodel.models.mass.io.coolest import coolest_losses, to_coolest
from casa_lensmodel.models.mass.io.curves import to_crtf, to_ds9
from casa_lensmodel.models.mass.io.file import LensLike, read_content, read_lens
from casa_lensmodel.models.mass.io.lenstronomy import to_lenstronomy
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales

FORMATS = ("coolest", "lenstronomy", "crtf", "ds9")


def export_lens(
    lens: LensLike, format: str, path: str | os.PathLike[str] = "", *, overwrite: bool = False
) -> Any:
    """Return the lens in another program's format. With a `path`, write it there too.

    `lens` is a dict, a task's result, or the path of a `.lens.json` file. The formats "coolest" and
    "lenstronomy" give the lens as a dict. The formats "crtf" and "ds9" give its critical curves and
    caustics, as the text of a region file.
    """
    format = choose("format", format, FORMATS)
    model, notices = read_lens(lens)
    messages = [notice.message for notice in notices]
    exported: Any
    if format in ("crtf", "ds9"):
        text = to_crtf(model) if format == "crtf" else to_ds9(model)
        exported = text
    else:
        content = read_content(lens)
        result = content if isinstance(content, Mapping) else {}
        model = _with_scales_of(result, model)
        if format == "lenstronomy":
            exported = to_lenstronomy(model)
        else:
            exported = to_coolest(model, _errors(result))
            messages += _coolest_warnings(model, exported)
        text = json.dumps(exported, indent=2) + "\n"
        messages += _core_losses(model)
    if os.fspath(path):
        _write(path, text, overwrite)
    for message in messages:
        warnings.warn(message, stacklevel=2)
    return exported


def _with_scales_of(result: Mapping[str, Any], lens: Lens) -> Lens:
    """Return the lens with the result's redshifts and cosmology, if it has none of its own."""
    if lens.scales or not result.get("redshifts"):
        return lens
    cosmology = result.get("cosmology", DEFAULT_COSMOLOGY)
    return replace(lens, scales=Scales.parse(result["redshifts"], cosmology))


def _coolest_warnings(lens: Lens, exported: Mapping[str, Any]) -> list[str]:
    """Return a warning for each part of the lens that COOLEST cannot hold."""
    messages = []
    if lens.scales and "cosmology" not in exported:
        messages.append("COOLEST holds only a FlatLambdaCDM, so the cosmology is left out.")
    return messages + coolest_losses(lens)


def _core_losses(lens: Lens) -> list[str]:
    """Return a warning if any galaxy has a core, which the exported power law lacks."""
    rcore = max(galaxy.rcore for galaxy in (lens, *lens.galaxies))
    if not rcore:
        return []
    message = (
        f"The exported power law has no core. Without rcore={rcore:g} arcsec, its "
        "deflections differ by about that much. A lens with rcore=0 is exported exactly."
    )
    return [message]


def _write(path: str | os.PathLike[str], text: str, overwrite: bool) -> None:
    try:
        with user_path(path).open("w" if overwrite else "x") as file:
            file.write(text)
    except OSError as error:
        way_out = "choose another path"
        if isinstance(error, FileExistsError):
            way_out = f"use overwrite=True (in a shell, --overwrite), or {way_out}"
        raise InputError(f"cannot write {path} ({error.strerror}); {way_out}.") from None


def _errors(result: Mapping[str, Any]) -> dict[str, float]:
    """Return the result's errors by lens key, without those that are zero or unknown."""
    errors = to_builtin(result.get("errors") or {}, finite=True)
    if not isinstance(errors, Mapping):
        raise InputError(f"the result's errors are {errors!r}; give a dict, by lens key.")
    return {key: to_number(error, f"the error of {key}") for key, error in errors.items() if error}
