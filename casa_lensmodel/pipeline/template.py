"""A mock's sampling and noise, from a real observation."""

from __future__ import annotations

import logging
from pathlib import Path

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.casa.edits.derived_set import write_copy
from casa_lensmodel.casa.edits.reweighting import write_weights
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.selection import Selection
from casa_lensmodel.casa.passes.noise_estimates import Estimates
from casa_lensmodel.casa.passes.noise_survey import NoiseSurvey

log = logging.getLogger(__name__)

_AGREEMENT = 0.1
_MOST_LEAKAGE = (
    30.0  # a scatter further above the weights' sigma means that they are not calibrated
)
_BIN_SECONDS = 1200.0


def copy_template(template: MeasurementSet, path: Path, scratch: Path) -> list[Notice]:
    """A copy whose weights are the template's noise: its own where they agree with its scatter,
    as after lensnoise, and otherwise that scatter.
    """
    write_copy(template, path, lambda block: template.read_cube(block, template.column))
    try:
        survey = NoiseSurvey(MeasurementSet(path, Selection()), _BIN_SECONDS, scratch)
        found = (estimates := Estimates(survey)).comparison
    except InputError as error:
        reason = str(error).replace(str(path), str(template.path))
        return [Notice("template_weights", f"The template's weights give the noise, as {reason}")]
    ratio = found.ratio.value
    notices = [
        Notice(each.code, each.message.replace(str(path), str(template.path)))
        for each in survey.notices
    ]
    leaking = bool(survey.leak_notices)
    others = [each for each in notices if each.code != "source_leakage"]
    if abs(ratio - 1) < _AGREEMENT and (leaking or "WEIGHT_SPECTRUM" in template.columns):
        log.info("The template's weights give the noise; they agree with its scatter.")
        return others
    if leaking and 1 < ratio < _MOST_LEAKAGE:
        message = (
            f"The template's source leaks into its scatter, which is {ratio:.2f} times what its "
            "weights imply, so the weights give the noise. Check them with lensnoise."
        )
        return [Notice("template_weights", message), *others]
    write_weights(estimates)
    return notices
