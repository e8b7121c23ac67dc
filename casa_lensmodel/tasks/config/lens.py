"""Read a task's `lens`. If that is an earlier result, take from it what the call leaves open."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.models.mass.cosmology import DEFAULT_COSMOLOGY
from casa_lensmodel.models.mass.io.file import read_content, read_lens_at
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.pipeline.lens_uncertainty import LensUncertainty
from casa_lensmodel.pipeline.opening import GivenLens
from casa_lensmodel.products.lens_file import is_edited
from casa_lensmodel.tasks.config import Parameters


def read_given_lens(parameters: Parameters, *, inherits_redshifts: bool) -> GivenLens:
    """Return the lens with its scales. It `inherits_redshifts` from its result, if it has none."""
    redshifts = parameters["redshifts"]
    cosmology = parameters["cosmology"]
    scales = Scales.parse(redshifts, cosmology)
    if not parameters["lens"]:
        return GivenLens(None, scales)
    lens, notices = read_lens_at(parameters["lens"], redshifts, cosmology)
    earlier = read_content(parameters["lens"])
    if inherits_redshifts and not lens.scales and earlier.get("redshifts"):
        if cosmology == DEFAULT_COSMOLOGY:
            cosmology = earlier.get("cosmology", cosmology)
        lens = replace(lens, scales=Scales.parse(earlier["redshifts"], cosmology))
    try:
        notices += _lost_instrument_notices(earlier, parameters)
        gain_table = Path(earlier.get("products", {}).get("gcal", ""))
    except (KeyError, TypeError, AttributeError):
        raise InputError(
            "the 'sets' or 'products' of the result given as lens are not as a task writes them; "
            "give the result unedited, or only its 'lens'."
        ) from None
    table = gain_table if gain_table.name else None
    return GivenLens(lens, lens.scales, earlier, table, notices, _uncertainty(earlier, lens))


def _uncertainty(earlier: Mapping[str, Any], lens: Lens) -> LensUncertainty | None:
    """Return the uncertainty that an earlier result holds, or None if it has been edited."""
    # Without `excursions`, as in release 0.1.0, only a file's digest can show an edit.
    if "excursions" not in earlier and is_edited(earlier):
        return None
    try:
        return LensUncertainty.of_result(earlier, lens)
    except (LookupError, TypeError, ValueError, AttributeError):
        return None


def _lost_instrument_notices(earlier: Mapping[str, Any], parameters: Parameters) -> list[Notice]:
    """Warn of what the earlier run applied to the data, and this one does not."""
    sets = earlier.get("sets", [])
    has_several_sets = isinstance(parameters["vis"], list) and len(parameters["vis"]) > 1
    was_used = {
        "pbcor": "primary_beam" in earlier,
        "spectralindex": "spectralindex" in earlier and parameters.get("specmode") != "cube",
        "fluxscale": has_several_sets and any(of_set["fluxscale"] != 1 for of_set in sets),
        "offsets": any(of_set["dra"] or of_set["ddec"] for of_set in sets),
    }
    lost = [name for name in was_used if was_used[name] and not parameters[name]]
    if not lost:
        return []
    message = (
        f"The lens comes from a run with {', '.join(lost)}, which this call lacks. If the data "
        "are the same, give that here too, or the misfit may pass for structure."
    )
    return [Notice("treatment_differs", message)]
