"""Take a mock's sampling and noise from a real observation, its template."""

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
from casa_lensmodel.pipeline.preparation_settings import MOCKS
from casa_lensmodel.pipeline.surveying import about_original

log = logging.getLogger(__name__)


def copy_template(template: MeasurementSet, path: Path, scratch: Path) -> list[Notice]:
    """Write a copy of the template at `path`, with weights that describe the template's noise.

    The template's weights are kept if they are per channel and agree with its scatter, as they do
    after `lensnoise`. They are also kept if the scatter cannot be measured, or if the source leaks
    into it. Otherwise the measured scatter replaces them.
    """
    write_copy(template, path, lambda block: template.read_cube(block, template.column))
    try:
        survey = NoiseSurvey(MeasurementSet(path, Selection()), MOCKS.bin_seconds, scratch)
        estimates = Estimates(survey)
    except InputError as error:
        reason = str(error).replace(str(path), str(template.path))
        return [Notice("template_weights", f"The template's weights give the noise, as {reason}")]
    ratio = estimates.comparison.ratio.value
    notices = about_original(survey.notices, path, template.path)
    other_notices = [notice for notice in notices if notice.code != "source_leakage"]
    source_leaks = bool(survey.leak_notices)
    weights_agree = abs(ratio - 1) < MOCKS.weights_agreement
    if weights_agree and (source_leaks or "WEIGHT_SPECTRUM" in template.columns):
        log.info("The template's weights give the noise; they agree with its scatter.")
        return other_notices
    if source_leaks and 1 < ratio < MOCKS.most_leakage:
        message = (
            f"The template's source leaks into its scatter, which is {ratio:.2f} times what its "
            "weights imply, so the weights give the noise. Check them with lensnoise."
        )
        return [Notice("template_weights", message), *other_notices]
    write_weights(estimates)
    return notices
