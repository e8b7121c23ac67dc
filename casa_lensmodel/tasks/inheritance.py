"""A `lens` that is an earlier result: what a task takes from it, and what it only warns of."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..casa.gain_table import was_applied
from ..casa.observation import Observation
from ..errors import Notice
from ..lens.file import read_content, read_lens
from ..lens.model import Lens
from ..lens.physical import Scales


def given_lens(
    given: Mapping[str, Any], *, needs_scales: bool
) -> tuple[Lens | None, Scales | None, Mapping[str, Any], list[Notice]]:
    """The lens, the scales, and the result or the dict that the lens came from."""
    scales = Scales.parse(given["redshifts"], given["cosmology"])
    if not given["lens"]:
        return None, scales, {}, []
    (lens, notices), earlier = read_lens(given["lens"], scales), read_content(given["lens"])
    own = lens.scales.to_dict() if lens.scales else earlier if needs_scales else {}
    if not scales and own.get("redshifts"):
        usual = given["cosmology"] == "Planck18"
        cosmology = own.get("cosmology", "Planck18") if usual else given["cosmology"]
        lens, notices = read_lens(given["lens"], Scales.parse(own["redshifts"], cosmology))
    return lens, lens.scales, earlier, notices


def lost_calibration(
    earlier: Mapping[str, Any], given: Mapping[str, Any], observation: Observation
) -> list[Notice]:
    """What the earlier run applied to the data, and this one does not."""
    notices, sets = [], earlier.get("sets", [])
    had = {
        "pbcor": "primary_beam" in earlier,
        "spectralindex": "spectralindex" in earlier and given.get("specmode") != "cube",
        "fluxscale": len(observation.sets) > 1 and any(each["fluxscale"] != 1 for each in sets),
        "offsets": any(each["dra"] or each["ddec"] for each in sets),
    }
    if lost := [key for key in had if had[key] and not given[key]]:
        message = (
            f"The lens comes from a run with {', '.join(lost)}, which this call lacks. If the data "
            "are the same, give that here too, or the misfit may pass for structure."
        )
        notices.append(Notice("treatment_differs", message))
    table = Path(earlier.get("products", {}).get("gcal", ""))
    if table.name and not (given.get("selfcal") or was_applied(table, observation.sets[0])):
        message = (
            f"The lens was fitted with selfcal, and the set's history shows no applycal of "
            f"{table.name}. Apply it first, or the calibration errors may pass for structure."
        )
        notices.append(Notice("gains_not_applied", message))
    return notices
