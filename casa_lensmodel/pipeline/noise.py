"""Measure the noise and write it as the weights, or undo that. This is the work of `lensnoise`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.casa.edits.columns import require_whole_set, reserve
from casa_lensmodel.casa.edits.reweighting import target_columns, write_weights
from casa_lensmodel.casa.edits.weight_backups import (
    backed_up,
    backup_bytes,
    require_backup,
    require_restorable,
    require_whole_weights,
    restore_weights,
    undo_unfinished,
)
from casa_lensmodel.casa.ms.disk import require_room
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.selection import SetSelection
from casa_lensmodel.casa.observation import open_sets
from casa_lensmodel.casa.passes.noise_estimates import POOLS, Comparison, Estimates
from casa_lensmodel.pipeline.surveying import (
    OR_CALCULATE,
    NoiseSurveyor,
    SurveyConfig,
    log_by_antenna,
    scratch_beside,
)


@dataclass(frozen=True)
class NoiseConfig:
    """Which noise is measured, and whether it is written as the weights."""

    survey: SurveyConfig
    applies: bool  # False only reports


@dataclass(frozen=True)
class RestoreConfig:
    """The sets that get their original weights back."""

    sets: list[SetSelection]


@dataclass(frozen=True)
class NoiseResult:
    """The measured noise. The defaults are those of a run that measures nothing."""

    applied_to: list[MeasurementSet]
    notices: list[Notice]
    median_sigma: float = math.nan  # in Jy
    ratio: float = math.nan  # the median of the measured sigma over that of the old weights
    # The variance of an image, over what it would be if the channels shared no noise.
    noise_inflation: float = math.nan
    by_antenna: dict[str, float] = field(default_factory=dict)  # the median sigma in Jy
    pooled: dict[str, float] = field(default_factory=dict)  # the share of the data, by `POOLS`
    columns: list[str] = field(default_factory=list)  # that take the weights
    plots: list[Path] = field(default_factory=list)


def measure_noise(config: NoiseConfig) -> NoiseResult:
    """Measure the noise of the sets, and write it as their weights if that is asked.

    Every set is measured before any is changed, so a refusal changes none.
    """
    surveyor = NoiseSurveyor(config.survey)
    sets = surveyor.sets
    notices: list[Notice] = []
    for ms in sets:
        notices += ms.selection.notices(ms.path)
        if config.applies:
            _reserve_for_weights(ms)
            notices += undo_unfinished(ms)
        require_whole_weights(ms)

    overall = Comparison()
    by_antenna: dict[str, float] = {}
    estimates_by_set = []
    with ExitStack() as cleanups:
        for number, ms in enumerate(sets):
            surveyed = surveyor.survey(number, ms, cleanups.enter_context(scratch_beside(ms)))
            estimates = Estimates(surveyed.survey)
            estimates_by_set.append(estimates)
            # An antenna has a different noise in each set, so its label names the set.
            prefix = f"{number}:" if len(sets) > 1 else ""
            for name, sigma in surveyed.antenna_sigmas.items():
                by_antenna[prefix + name] = sigma
            notices += surveyed.survey.notices + estimates.comparison.notices
            overall.merge(estimates.comparison)
        inflation = _noise_inflation(estimates_by_set)
        if config.applies:
            for estimates in estimates_by_set:
                _reserve_for_weights(estimates.ms)
                with backed_up(estimates.ms):
                    notices += write_weights(estimates)
    log_by_antenna("median sigma in Jy", by_antenna)
    return NoiseResult(
        applied_to=sets if config.applies else [],
        notices=notices,
        median_sigma=overall.sigma.value,
        ratio=overall.ratio.value,
        noise_inflation=inflation,
        by_antenna=by_antenna,
        pooled=dict(zip(POOLS, overall.pools / overall.pools.sum(), strict=True)),
        columns=sorted({name for ms in sets for name in target_columns(ms)}),
        plots=surveyor.plots,
    )


def _noise_inflation(estimates_by_set: Sequence[Estimates]) -> float:
    """Return the sum of the measured weights, over what they are worth in an image."""
    weights = [estimates.image_weights() for estimates in estimates_by_set]
    nominal_weight, image_weight = np.sum(weights, axis=0)
    return nominal_weight / image_weight if image_weight else 1.0


def _reserve_for_weights(ms: MeasurementSet) -> None:
    """Refuse a set that cannot take the weights, or else lock it until the task ends."""
    require_whole_set(ms.path, OR_CALCULATE)
    reserve(ms, OR_CALCULATE)
    require_restorable(ms, OR_CALCULATE)
    # A column of weights is real, and so half the size of one of visibilities.
    size = len(target_columns(ms)) * ms.column_bytes() / 2 + backup_bytes(ms)
    require_room(size, ms.path, "writing the weights and their backup")


def restore_original_weights(config: RestoreConfig) -> NoiseResult:
    """Put back the weights from each set's backup, once all the sets are known to allow it."""
    sets = open_sets(config.sets)
    for ms in sets:
        reserve(ms, "")
        require_backup(ms)
        require_restorable(ms, "")
    notices: list[Notice] = []
    for ms in sets:
        notices += restore_weights(ms)
    return NoiseResult(applied_to=sets, notices=notices)
