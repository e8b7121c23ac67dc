"""lensflag: flag by commands, then by measured noise."""

from __future__ import annotations

import logging
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..casa import flagging
from ..casa.columns import require_writable
from ..casa.flagging import FlagCounts
from ..casa.measurement_set import MeasurementSet
from ..casa.noise_survey import NoiseSurvey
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

    before = np.sum([FlagCounts.of(ms).total for ms in job.sets], axis=0)
    sets, counts, versions, notices = _flag(job, given, commands, maxsigma)
    after = np.sum([each.total for each in counts], axis=0)
    by_antenna: defaultdict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for ms, each in zip(sets, counts, strict=True):
        for name, pair in zip(ms.antenna_names, each.by_antenna.T, strict=True):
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
    job: NoiseJob, given: dict[str, Any], commands: list[Any], maxsigma: float
) -> tuple[list[MeasurementSet], list[FlagCounts], list[str], list[Notice]]:
    """The sets as flagged, their counts, and the names of the saved versions."""
    applying = given["action"] == "apply"
    cutting = bool(maxsigma or given["outlier"])
    notices: list[Notice] = []
    with ExitStack() as stack:
        scratches = [stack.enter_context(job.scratch(ms)) for ms in job.sets]
        sets, versions = job.sets, []
        # The noise is measured after the commands, so that what they flag does not count. With no
        # commands, every set is measured before any is changed.
        surveys = {} if commands else _surveys(job, sets, scratches, None)
        if applying and given["flagbackup"] and (commands or cutting):
            versions = [flagging.save_version(ms) for ms in sets]
        if commands:
            sets = sets if applying else list(map(flagging.trial_copy, sets, scratches))
            notices += [notice for ms in sets for notice in flagging.run_commands(ms, commands)]
            surveys = _surveys(job, sets, scratches, notices)
        counts = [FlagCounts.of(ms) for ms in sets]
        for k, survey in surveys.items():
            notices += [each for each in survey.notices if cutting or each.code != "source_leakage"]
            if cutting:
                flagging.cut_on_noise(survey, maxsigma, given["outlier"], counts[k], write=applying)
    return sets, counts, versions, notices


def _surveys(
    job: NoiseJob, sets: list[MeasurementSet], scratches: list[Path], notices: list[Notice] | None
) -> dict[int, NoiseSurvey]:
    """Given `notices`, a set that cannot be measured adds to them and is no error."""
    surveys = {}
    for k, (ms, scratch) in enumerate(zip(sets, scratches, strict=True)):
        try:
            surveys[k] = job.survey(k, ms, scratch)[0]
        except InputError as error:
            if notices is None:
                raise
            message = f"The commands ran, but there is no figure and no cut on noise, as {error}"
            notices.append(Notice("unmeasured", message))
    return surveys
