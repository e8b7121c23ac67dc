"""lensnoise: measure the noise, and write it as the weights."""

from __future__ import annotations

import math
from contextlib import ExitStack
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.casa.edits.columns import reserve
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
from casa_lensmodel.casa.ms.selection import select_sets
from casa_lensmodel.casa.observation import open_sets
from casa_lensmodel.casa.passes.noise_estimates import POOLS, Comparison, Estimates
from casa_lensmodel.tasks.noise_job import NoiseJob, log_by_antenna
from casa_lensmodel.tasks.records import record_call, reported


def run(given: dict[str, Any]) -> dict[str, Any]:
    if given["action"] == "restore":
        return _restore(given)
    job, applying = NoiseJob("lensnoise", given), given["action"] == "apply"
    notices: list[Notice] = []
    for ms in job.sets:
        notices += ms.selection.notices(ms.path)
        if applying:
            _require_room(ms)
            notices += undo_unfinished(ms)
        require_whole_weights(ms)

    overall = Comparison()
    by_antenna: dict[str, float] = {}
    with ExitStack() as stack:
        # Every set is measured before any is changed, so a refusal changes none.
        measured = []
        for k, ms in enumerate(job.sets):
            survey, sigmas = job.survey(k, ms, stack.enter_context(job.scratch(ms)))
            measured.append(Estimates(survey))
            found = measured[-1].comparison
            by_antenna |= {job.label(k, name): sigma for name, sigma in sigmas.items()}
            notices += survey.notices + found.notices
            overall.merge(found)
        nominal_weight, image_weight = np.sum([each.image_weights() for each in measured], axis=0)
        for estimates in measured if applying else []:
            _require_room(estimates.ms)
            with backed_up(estimates.ms):
                notices += write_weights(estimates)
    log_by_antenna("median sigma in Jy", by_antenna)
    record_call(job.sets if applying else [], "lensnoise", given)
    return {
        "median_sigma": overall.sigma.value,
        "ratio": overall.ratio.value,
        "noise_inflation": nominal_weight / image_weight if image_weight else 1.0,
        "by_antenna": by_antenna,
        "pooled": dict(zip(POOLS, overall.pools / overall.pools.sum(), strict=True)),
        "columns": sorted({name for ms in job.sets for name in target_columns(ms)}),
        "warnings": reported(notices),
        "products": job.products,
    }


def _require_room(ms: MeasurementSet) -> None:
    """Refuse a set that cannot take the weights, or else lock it until the task ends."""
    reserve(ms, ", or use action='calculate'")
    require_restorable(ms, ", or use action='calculate'")
    size = len(target_columns(ms)) * ms.column_bytes() / 2 + backup_bytes(ms)
    require_room(size, ms.path, "writing the weights and their backup")


def _restore(given: dict[str, Any]) -> dict[str, Any]:
    sets = open_sets(select_sets(given["vis"], datacolumn="data"))
    for ms in sets:
        reserve(ms, "")
        require_backup(ms)
        require_restorable(ms, "")
    notices = [notice for ms in sets for notice in restore_weights(ms)]
    record_call(sets, "lensnoise", given)
    nothing = {
        "median_sigma": math.nan,
        "ratio": math.nan,
        "noise_inflation": math.nan,
        "by_antenna": {},
        "pooled": {},
    }
    return nothing | {"columns": [], "warnings": reported(notices), "products": {"plots": []}}
