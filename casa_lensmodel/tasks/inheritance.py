"""A `lens` that is an earlier result: what a task takes from it, and what it only warns of."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.casa.edits.gain_table import was_applied
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.models.mass.cosmology import DEFAULT_COSMOLOGY
from casa_lensmodel.models.mass.io.file import read_content, read_lens_at
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales


def given_lens(
    given: Mapping[str, Any], *, needs_scales: bool
) -> tuple[Lens | None, Scales | None, Mapping[str, Any], list[Notice]]:
    """The lens, the scales, and the result or the dict that the lens came from."""
    redshifts, cosmology = given["redshifts"], given["cosmology"]
    scales = Scales.parse(redshifts, cosmology)
    if not given["lens"]:
        return None, scales, {}, []
    lens, notices = read_lens_at(given["lens"], redshifts, cosmology)
    earlier = read_content(given["lens"])
    if needs_scales and not lens.scales and earlier.get("redshifts"):
        if cosmology == DEFAULT_COSMOLOGY:
            cosmology = earlier.get("cosmology", cosmology)
        lens = replace(lens, scales=Scales.parse(earlier["redshifts"], cosmology))
    return lens, lens.scales, earlier, notices


def lost_calibration(
    earlier: Mapping[str, Any], given: Mapping[str, Any], observation: Observation
) -> list[Notice]:
    """What the earlier run applied to the data, and this one does not."""
    notices = []
    try:
        sets = earlier.get("sets", [])
        had = {
            "pbcor": "primary_beam" in earlier,
            "spectralindex": "spectralindex" in earlier and given.get("specmode") != "cube",
            "fluxscale": len(observation.sets) > 1 and any(each["fluxscale"] != 1 for each in sets),
            "offsets": any(each["dra"] or each["ddec"] for each in sets),
        }
        table = Path(earlier.get("products", {}).get("gcal", ""))
    except (KeyError, TypeError, AttributeError):
        raise InputError(
            "the 'sets' or 'products' of the result given as lens are not as a task writes them; "
            "give the result unedited, or only its 'lens'."
        ) from None
    if lost := [key for key in had if had[key] and not given[key]]:
        message = (
            f"The lens comes from a run with {', '.join(lost)}, which this call lacks. If the data "
            "are the same, give that here too, or the misfit may pass for structure."
        )
        notices.append(Notice("treatment_differs", message))
    if table.name and not (given.get("selfcal") or was_applied(table, observation.sets[0])):
        message = (
            f"The lens was fitted with selfcal, and the set's history shows no applycal of "
            f"{table.name}. Apply it first, or the calibration errors may pass for structure."
        )
        notices.append(Notice("gains_not_applied", message))
    return notices
