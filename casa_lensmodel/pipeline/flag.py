"""Flag by commands, then by measured noise. This is the work of `lensflag`."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.casa.edits.columns import reserve
from casa_lensmodel.casa.edits.flag_commands import require_casa_opens, run_commands
from casa_lensmodel.casa.edits.flag_counts import FlagCounts
from casa_lensmodel.casa.edits.flag_trials import adopt_flags, trial_copy
from casa_lensmodel.casa.edits.flag_versions import require_version_room, saved_version
from casa_lensmodel.casa.edits.noise_flags import flag_on_noise
from casa_lensmodel.casa.edits.weight_backups import require_whole_weights
from casa_lensmodel.casa.ms.access import UnreadableColumn
from casa_lensmodel.casa.ms.disk import NoRoom
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.passes.noise_survey import NoiseSurvey
from casa_lensmodel.pipeline.preparation_settings import FLAGGING
from casa_lensmodel.pipeline.surveying import (
    OR_CALCULATE,
    NoiseSurveyor,
    SurveyConfig,
    about_original,
    log_by_antenna,
    scratch_beside,
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FlagConfig:
    """What is flagged, and whether the flags are written."""

    survey: SurveyConfig
    commands: list[dict[str, str]]  # the settings of each, as `flagdata` names them
    maxsigma: float  # in Jy; 0 for no limit
    outlier: float  # times the baseline's median sigma; 0 for no limit
    applies: bool  # False only reports
    backs_up: bool  # whether the old flags are first saved as a version

    @property
    def limits_noise(self) -> bool:
        return bool(self.maxsigma or self.outlier)

    @property
    def writes_flags(self) -> bool:
        return self.applies and (bool(self.commands) or self.limits_noise)


@dataclass(frozen=True)
class FlagResult:
    """The fractions of the selected cells that are flagged, and what was written."""

    flagged_before: float
    flagged_after: float
    by_antenna: dict[str, float]  # after flagging
    versions: list[str]  # the names under which the old flags are saved
    plots: list[Path]
    applied_to: list[MeasurementSet]
    notices: list[Notice]


@dataclass(frozen=True)
class _Trial:
    """What flagging would do to one set."""

    copy: MeasurementSet | None  # holds the new flags; None if counting them needed no copy
    counts: FlagCounts
    notices: list[Notice]


def flag_sets(config: FlagConfig) -> FlagResult:
    """Flag the sets. Every set is tried before any is changed, so a refusal changes none."""
    surveyor = NoiseSurveyor(config.survey)
    sets = surveyor.sets
    for ms in sets:
        _require_flaggable(ms, config)
    flagged_before, cells_before = np.sum([FlagCounts.of(ms).total for ms in sets], axis=0)

    trials = []
    versions = []
    with ExitStack() as cleanups:
        for number in range(len(sets)):
            trials.append(_try_flagging(surveyor, number, config, cleanups))
        for ms, trial in zip(sets, trials, strict=True):
            if config.applies and trial.copy:
                if config.backs_up:
                    versions.append(cleanups.enter_context(saved_version(ms, trial.copy)))
                adopt_flags(ms, trial.copy)

    flagged_after, cells_after = np.sum([trial.counts.total for trial in trials], axis=0)
    by_antenna = _fractions_by_antenna(sets, trials)
    log.info(
        "Flagged: %.3f%% before, %.3f%% after",
        100 * flagged_before / cells_before,
        100 * flagged_after / cells_after,
    )
    log_by_antenna("the fraction flagged", by_antenna)
    notices = [notice for trial in trials for notice in trial.notices]
    newly_flagged = (flagged_after - flagged_before) / max(cells_before - flagged_before, 1)
    if newly_flagged > FLAGGING.heavy_share:
        notices.append(_heavy_flagging_notice(newly_flagged, versions))
    return FlagResult(
        flagged_before=flagged_before / cells_before,
        flagged_after=flagged_after / cells_after,
        by_antenna=by_antenna,
        versions=versions,
        plots=surveyor.plots,
        applied_to=sets if config.applies else [],
        notices=notices,
    )


def _require_flaggable(ms: MeasurementSet, config: FlagConfig) -> None:
    """Refuse a set that cannot be flagged as asked. One to be changed is locked for the task."""
    saves_version = config.writes_flags and config.backs_up
    if config.applies:
        reserve(ms, OR_CALCULATE)
    require_whole_weights(ms)
    if config.commands or saves_version:
        require_casa_opens(ms)
    if saves_version:
        require_version_room(ms)


def _try_flagging(
    surveyor: NoiseSurveyor, number: int, config: FlagConfig, cleanups: ExitStack
) -> _Trial:
    """Work out the new flags of set `number`, and leave it unchanged.

    The copy that holds them lasts until `cleanups` is closed.
    """
    ms = surveyor.sets[number]
    notices = list(ms.selection.notices(ms.path))
    scratch = cleanups.enter_context(scratch_beside(ms))
    copy = trial_copy(ms, scratch) if config.commands or config.writes_flags else None
    if copy and config.commands:
        # The noise is measured after the commands, so what they flag does not count.
        notices += run_commands(ms, copy, config.commands)
        survey, survey_notices = _survey_if_possible(surveyor, number, copy, scratch)
    else:
        survey = surveyor.survey(number, ms, scratch).survey
        survey_notices = survey.notices
    if not config.limits_noise:
        survey_notices = [notice for notice in survey_notices if notice.code != "source_leakage"]
    notices += survey_notices
    counts = FlagCounts.of(copy or ms)
    if survey and config.limits_noise:
        flag_on_noise(survey, config.maxsigma, config.outlier, counts, copy)
    return _Trial(copy, counts, notices)


def _survey_if_possible(
    surveyor: NoiseSurveyor, number: int, copy: MeasurementSet, scratch: Path
) -> tuple[NoiseSurvey | None, list[Notice]]:
    """Measure the trial copy of set `number`. The notices speak of the set itself."""
    try:
        survey = surveyor.survey(number, copy, scratch).survey
        notices = survey.notices
    except (UnreadableColumn, NoRoom):
        raise
    except InputError as error:
        message = f"The commands ran, but there is no figure and no cut on noise, as {error}"
        survey = None
        notices = [Notice("unmeasured", message)]
    return survey, about_original(notices, copy.path, surveyor.sets[number].path)


def _fractions_by_antenna(
    sets: Sequence[MeasurementSet], trials: Sequence[_Trial]
) -> dict[str, float]:
    """Return the fraction flagged of each antenna that has data, over all the sets."""
    totals: defaultdict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for ms, trial in zip(sets, trials, strict=True):
        for name, counts in zip(ms.antenna_names, trial.counts.by_antenna.T, strict=True):
            totals[name] += counts
    return {name: flagged / cells for name, (flagged, cells) in totals.items() if cells}


def _heavy_flagging_notice(share: float, versions: Sequence[str]) -> Notice:
    message = f"This flags {share:.0%} of the data that were left. Check the figure and the limits."
    if versions:
        message += f" flagmanager restores the version {versions[0]!r}."
    return Notice("heavy_flagging", message)
