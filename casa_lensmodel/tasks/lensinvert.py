"""lensinvert: the source behind a given lens."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.pipeline.calibration import EAST
from casa_lensmodel.pipeline.composite_invert import invert_as_asked
from casa_lensmodel.pipeline.invert import Inversion
from casa_lensmodel.pipeline.loading import load_dataset
from casa_lensmodel.pipeline.opening import GivenLens, open_run
from casa_lensmodel.pipeline.registration import misplacement_notices
from casa_lensmodel.pipeline.stopwatch import Stopwatch
from casa_lensmodel.tasks.config import Parameters
from casa_lensmodel.tasks.config.modelling import read_inversion_config
from casa_lensmodel.tasks.outputs.inversion import BandResult, reserve_bands, write_bands
from casa_lensmodel.tasks.resources import task_resources

log = logging.getLogger(__name__)


def run(parameters: Parameters) -> dict[str, Any]:
    """Invert each band behind the lens, write the products, and return the result."""
    stopwatch = Stopwatch()
    config = read_inversion_config(parameters)
    opened = open_run(replace(config.data, lens_is_held=True), config.source, config.given)
    if opened.lens is None:
        raise InputError(
            "lens is empty; give at least its Einstein radius and centre, as in "
            "lens={'thetaE': 1.0, 'dra': 0.1, 'ddec': -0.2}, or an earlier result. "
            "lensfit finds a lens by itself."
        )
    if not opened.uncertainty and config.given.earlier_result.keys() & {"covariance", "excursions"}:
        log.warning("The result given as lens has been edited, so the errors take it as exact.")
    scales = config.given.scales
    outputs = reserve_bands(config, opened.bands, stopwatch)
    with task_resources(config, outputs[0].files.store) as resources:
        results = []
        for band, output in zip(opened.bands, outputs, strict=True):
            # At a given strength, a mask with no emission still sets a limit on the source.
            needs_emission = opened.source.strength is None
            mask_source = replace(output.files.mask_source, must_hold_emission=needs_emission)
            with stopwatch.step("prepare"):
                dataset = load_dataset(band, opened.source, mask_source, resources.executor)
            inversion = invert_as_asked(
                dataset, opened.lens, stopwatch, resources.new_folder, opened.excursions, scales
            )
            lens_keys = {}
            if opened.uncertainty:
                of_source = inversion.source.summary.uncertainties(scales)
                lens_keys = opened.uncertainty.to_dict(of_source, scales)
            with stopwatch.step("measure"):
                notices = _astrometry_notices(inversion, opened.lens, config.given)
            results.append(BandResult(inversion, notices, lens_keys))
        results[0] = replace(results[0], notices=[*opened.notices, *results[0].notices])
        return write_bands(outputs, results)


def _astrometry_notices(inversion: Inversion, lens: Lens, given: GivenLens) -> list[Notice]:
    """Check the place of a lens that comes from a run on other data."""
    earlier = given.earlier_result
    sizes = [band.get("ndata") for band in earlier.get("bands", [earlier])]
    if None in sizes or inversion.source.ndata in sizes:
        return []
    offset_is_solved = inversion.dataset.calibration.errors[0, EAST] > 0
    # Point images show a misplaced lens by themselves, and the mesh is very slow for them.
    if offset_is_solved or inversion.source.summary.images:
        return []
    return misplacement_notices(inversion.dataset, lens)
