"""lensflag: flag by commands, then by measured noise."""

from __future__ import annotations

from typing import Any

from casa_lensmodel.pipeline.flag import flag_sets
from casa_lensmodel.tasks.config import Parameters
from casa_lensmodel.tasks.config.noise import read_flag_config
from casa_lensmodel.tasks.records import record_call, reported


def run(parameters: Parameters) -> dict[str, Any]:
    """Flag the sets, or only count what would be flagged, and return the result."""
    result = flag_sets(read_flag_config(parameters))
    record_call(result.applied_to, "lensflag", parameters)
    return {
        "flagged_before": result.flagged_before,
        "flagged_after": result.flagged_after,
        "by_antenna": result.by_antenna,
        "flagversions": result.versions,
        "warnings": reported(result.notices),
        "products": {"plots": result.plots},
    }
