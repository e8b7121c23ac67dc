"""lensflag: flag by commands, then by measured noise."""

from __future__ import annotations

import logging
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ..casa import flagging
from ..casa.columns import require_writable
from ..casa.flagging import FlagCounts
from ..casa.measurement_set import MeasurementSet
from ..casa.weight_backups import require_whole_weights
from ..errors import InputError, Notice
from ..units import positive
from .noise_job import NoiseJob, log_by_antenna
from .records import record_call, reported

log = logging.getLogger(__name__)

_HEAVY = 0.2


def run(given: dict[str, Any]) -> dict[str, Any]:
    commands, applying = flagging.parse_commands(given["commands"]), given["action"] == "apply"
    maxsigma = positive(given["maxsigma"], "maxsigma", "Jy") if given["maxsigma"] else 0.0
    if 0 < given["outlier"] <= 1:
        raise InputError(f"outlier={given['outlier']} would flag half the data or more; try 5.")
    job = NoiseJob("lensflag", given)
    for ms in job.sets:
        require_whole_weights(ms)
        if applying:
            require_writable(ms.path, ", or use action='calculate'")

    before, after = np.zeros(2), np.zeros(2)
    by_antenna: defaultdict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    notices: list[Notice] = []
    versions: list[str] = []
    for k, ms in enumerate(job.sets):
        before += FlagCounts.of(ms).total
        with job.scratch(ms) as scratch:
            counts = _flag(
                job,
                k,
                scratch,
                given | {"commands": commands, "maxsigma": maxsigma},
                notices,
                versions,
            )
        after += counts.total
        for name, pair in zip(ms.antenna_names, counts.by_antenna.T, strict=True):
            by_antenna[name] += pair

    fractions = {name: flagged / cells for name, (flagged, cells) in by_antenna.items() if cells}
    log.info("Flagged: %.3f%% before, %.3f%% after", *(100 * a / b for a, b in (before, after)))
    log_by_antenna("the fraction flagged", fractions)
    if (share := (after[0] - before[0]) / max(before[1] - before[0], 1)) > _HEAVY:
        undo = f" flagmanager restores the version {versions[0]!r}." if versions else ""
        message = (
            f"This flags {share:.0%} of the data that were left. Check the figure and the limits."
        )
        notices.append(Notice("heavy_flagging", message + undo))
    record_call(job.sets if applying else [], "lensflag", given)
    return {
        "flagged_before": before[0] / before[1],
        "flagged_after": after[0] / after[1],
        "by_antenna": fractions,
        "flagversions": versions,
        "warnings": reported(notices),
        "products": job.products,
    }


def _flag(
    job: NoiseJob,
    k: int,
    scratch: Path,
    given: dict[str, Any],
    notices: list[Notice],
    versions: list[str],
) -> FlagCounts:
    """Set k. The noise is measured after the commands, so what they flag does not count."""
    ms: MeasurementSet = job.sets[k]
    applying, commands = given["action"] == "apply", given["commands"]
    cutting = bool(given["maxsigma"] or given["outlier"])

    def keep_version() -> None:
        if applying and given["flagbackup"]:
            versions.append(flagging.save_version(ms))

    if commands:
        ms = ms if applying else flagging.trial_copy(ms, scratch)
        keep_version()
        notices += flagging.run_commands(ms, commands)
    counts = FlagCounts.of(ms)
    try:
        survey, _ = job.survey(k, ms, scratch)
    except InputError as error:
        if not commands:
            raise
        left = "maxsigma and outlier do nothing" if cutting else "there is no figure"
        notices.append(Notice("unmeasured", f"The commands ran, but {left}, as {error}"))
        return counts
    if cutting:
        notices += survey.notices
        if not commands:
            keep_version()
        flagging.cut_on_noise(survey, given["maxsigma"], given["outlier"], counts, write=applying)
    return counts
