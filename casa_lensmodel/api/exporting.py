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
from casa_lensmodel.models.mass.io.coolest import to_coolest
from casa_lensmodel.models.mass.io.curves import to_crtf, to_ds9
from casa_lensmodel.models.mass.io.file import LensLike, read_content, read_lens
from casa_lensmodel.models.mass.io.lenstronomy import to_lenstronomy
from casa_lensmodel.models.mass.keys import MULTIPOLES, split
from casa_lensmodel.models.mass.physical import Scales

FORMATS = ("coolest", "lenstronomy", "crtf", "ds9")


def export_lens(
    lens: LensLike, format: str, path: str | os.PathLike[str] = "", *, overwrite: bool = False
) -> Any:
    """The lens as a dict for "coolest" or "lenstronomy"; or its critical curves and caustics as
    the text of a "crtf" or "ds9" region file. With a `path`, that is written too.

    `lens` is a dict, a task's result, or the path of a `.lens.json` file.
    """
    format = choose("format", format, FORMATS)
    model, notices = read_lens(lens)
    messages = [notice.message for notice in notices]
    exported: Any
    if format in ("crtf", "ds9"):
        exported = text = to_crtf(model) if format == "crtf" else to_ds9(model)
    else:
        result = read_content(lens)
        result = result if isinstance(result, Mapping) else {}
        if not model.scales and result.get("redshifts"):
            cosmology = result.get("cosmology", DEFAULT_COSMOLOGY)
            model = replace(model, scales=Scales.parse(result["redshifts"], cosmology))
        if format == "lenstronomy":
            exported = to_lenstronomy(model)
        else:
            exported = to_coolest(model, _errors(result))
            if model.scales and "cosmology" not in exported:
                messages.append("COOLEST holds only a FlatLambdaCDM, so the cosmology is left out.")
        text = json.dumps(exported, indent=2) + "\n"
        lost = [
            key for key in model.keys_in_use if split(key)[1] in (*MULTIPOLES, "mass")
        ]  # fmt: skip
        if lost and format == "coolest":
            messages.append(
                f"COOLEST cannot hold {', '.join(key.removesuffix('.mass') for key in lost)}, so "
                "the exported lens lacks them. The format 'lenstronomy' holds them all."
            )
        if rcore := max(galaxy.rcore for galaxy in (model, *model.galaxies)):
            messages.append(
                f"The exported power law has no core. Without rcore={rcore:g} arcsec, its "
                "deflections differ by about that much. A lens with rcore=0 is exported exactly."
            )
    if os.fspath(path):
        try:
            with user_path(path).open("w" if overwrite else "x") as file:
                file.write(text)
        except OSError as error:
            way_out = (
                "use overwrite=True (in a shell, --overwrite), or "
                if isinstance(error, FileExistsError)
                else ""
            )
            raise InputError(
                f"cannot write {path} ({error.strerror}); {way_out}choose another path."
            ) from None
    for message in messages:
        warnings.warn(message, stacklevel=2)
    return exported


def _errors(result: Mapping[str, Any]) -> dict[str, float]:
    errors = to_builtin(result.get("errors") or {}, finite=True)
    if not isinstance(errors, Mapping):
        raise InputError(f"the result's errors are {errors!r}; give a dict, by lens key.")
    return {key: to_number(error, f"the error of {key}") for key, error in errors.items() if error}
