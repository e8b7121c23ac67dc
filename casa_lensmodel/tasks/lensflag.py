"""lensflag: flag by commands, then by measured noise."""

from __future__ import annotations

import logging
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.units import positive
from casa_lensmodel.casa.edits import flagging
from casa_lensmodel.casa.edits.columns import reserve
from casa_lensmodel.casa.edits.flag_trials import adopt_flags, trial_copy
from casa_lensmodel.casa.edits.flag_versions import require_version_room, saved_version
from casa_lensmodel.casa.edits.flagging import FlagCounts
from casa_lensmodel.casa.edits.weight_backups import require_whole_weights
from casa_lensmodel.casa.ms.access import UnreadableColumn
from casa_lensmodel.casa.ms.disk import NoRoom
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.passes.noise_survey import NoiseSurvey
from casa_lensmodel.tasks.noise_job import NoiseJob, log_by_antenna
from casa_lensmodel.tasks.records import record_call, reported

log = logging.getLogger(__name__)

_HEAVY = 0.2


def run(given: dict[str, Any]) -> dict[str, Any]:
    commands, applying = flagging.parse_commands(given["commands"]), given["action"] == "apply"
    maxsigma = positive(given["maxsigma"], "maxsigma", "Jy") if given["maxsigma"] else 0.0
    if 0 < given["outlier"] <= 1:
        raise InputError(f"outlier={given['outlier']} would flag half the data or more; try 5.")
    saving = applying and given["flagbackup"] and bool(commands or maxsigma or given["outlier"])
    job = NoiseJob("lensflag", given)
    for ms in job.sets:
        if applying:
            reserve(ms, ", or use action='calculate'")
        require_whole_weights(ms)
        if commands or saving:
            flagging.require_casa_opens(ms)
        if saving:
            require_version_room(ms)

    before = np.sum([FlagCounts.of(ms).total for ms in job.sets], axis=0)
    counts, versions, notices = _flag(job, given, commands, maxsigma)
    after = np.sum([each.total for each in counts], axis=0)
    by_antenna: defaultdict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for ms, each in zip(job.sets, counts, strict=True):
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
) -> tuple[list[FlagCounts], list[str], list[Notice]]:
    """Return the counts of each set as flagged, and the names of the saved versions.

    Every set is tried before any is changed, so a refusal changes none.
    """
    applying, cutting = given["action"] == "apply", bool(maxsigma or given["outlier"])
    counts, trials, versions, notices = [], [], [], []
    with ExitStack() as stack:
        for k, ms in enumerate(job.sets):
            notices += ms.selection.notices(ms.path)
            scratch = stack.enter_context(job.scratch(ms))
            trial = trial_copy(ms, scratch) if commands or (applying and cutting) else None
            if trial and commands:
                # The noise is measured after the commands, so what they flag does not count.
                notices += flagging.run_commands(ms, trial, commands)
                survey, found = _survey_if_possible(job, k, trial, scratch)
            else:
                survey = job.survey(k, ms, scratch)[0]
                found = survey.notices
            notices += [each for each in found if cutting or each.code != "source_leakage"]
            counts.append(FlagCounts.of(trial or ms))
            if survey and cutting:
                flagging.cut_on_noise(survey, maxsigma, given["outlier"], counts[k], trial)
            if trial and applying:
                trials.append((ms, trial))
        for ms, trial in trials:
            if given["flagbackup"]:
                versions.append(stack.enter_context(saved_version(ms, trial)))
            adopt_flags(ms, trial)
    return counts, versions, notices


def _survey_if_possible(
    job: NoiseJob, k: int, trial: MeasurementSet, scratch: Path
) -> tuple[NoiseSurvey | None, list[Notice]]:
    """Measure the trial copy of set k. The notices speak of the set itself."""
    try:
        survey = job.survey(k, trial, scratch)[0]
        notices = survey.notices
    except (UnreadableColumn, NoRoom):
        raise
    except InputError as error:
        message = f"The commands ran, but there is no figure and no cut on noise, as {error}"
        survey, notices = None, [Notice("unmeasured", message)]
    names = str(trial.path), str(job.sets[k].path)
    return survey, [Notice(each.code, each.message.replace(*names)) for each in notices]
