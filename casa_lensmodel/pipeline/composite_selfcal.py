"""Calibrate the data against a composite source, in `lensinvert` and `lensfit` alike.

A source that is grown on badly calibrated data gains parts that fit only their errors. That is
slow, and it hides those errors. So such data are first calibrated against a simple source. After
any calibration that changes the data much, the source is grown again from nothing.

The gains can shift the sky, and a free lens can follow them. Nothing forbids that here: the gains'
prior favours the position that the uncalibrated data have on average, and the result adds the
uncertainty of that average to the errors of the lens's centre.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from casa_lensmodel.inference.composite.fit import Grown
from casa_lensmodel.inference.composite.fitting import Fitted, Fitter
from casa_lensmodel.inference.composite.growth import Growth
from casa_lensmodel.inference.composite.observed import Observed
from casa_lensmodel.inference.optimise.journal import Journal
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.models.source.composite.source import LensedSource, LensFamily
from casa_lensmodel.pipeline.composite_sky import CompositeSky
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.loading import with_fresh_mask
from casa_lensmodel.pipeline.selfcal import (
    SelfcalEffect,
    calibrate_against,
    selfcal_effect,
    with_errors_against,
)
from casa_lensmodel.pipeline.settings import COMPOSITE_SELFCAL, LOOP
from casa_lensmodel.pipeline.stopwatch import Stopwatch


def is_far_from_calibrated(dataset: Dataset) -> bool:
    """Whether freshly loaded data needed gains, or have a scale, offset or index to be found."""
    return dataset.calibration.was_poor or bool(dataset.calibration.unknowns)


def calibrate_against_simple_source(
    dataset: Dataset,
    family: LensFamily,
    starts: Sequence[np.ndarray],
    stopwatch: Stopwatch,
    journal: Journal | None = None,
) -> tuple[Dataset, Grown]:
    """Calibrate against a few components with no field, and return the data and those models.

    `starts` are the entries of lenses of the `family`. If the data needed gains, an automatic mask
    is made again. The models are those of the data as they were given.
    """
    request = dataset.source.composite
    assert request
    with stopwatch.step("calibrate"):
        fitter = Fitter(Observed(dataset.inverter), journal)
        empty = [LensedSource(family, entries, fitter.observed.anchors) for entries in starts]
        growth = Growth(fitter, request, COMPOSITE_SELFCAL.rough_components)
        rough = Grown(fitter, request, growth.without_field(empty))
        dataset, _ = _calibrate(dataset, rough)
        if dataset.calibration.was_poor:
            dataset = with_fresh_mask(dataset)
    return dataset, rough


def calibrate_and_regrow(
    dataset: Dataset,
    grown: Grown,
    stopwatch: Stopwatch,
    turn_to: Callable[[Dataset], None] = lambda dataset: None,
) -> tuple[Dataset, Grown]:
    """Calibrate the data and grow the source in turn, until the calibration gains little.

    `turn_to` is told of each version of the data, before any model is fitted to it.
    """
    if dataset.calibration.is_idle:
        return dataset, grown
    for _ in range(LOOP.most_calibrations):
        with stopwatch.step("calibrate"):
            dataset, gain = _calibrate(dataset, grown)
        turn_to(dataset)
        if abs(gain) < LOOP.calibrated_gain:
            return dataset, grown.followed_to(dataset.inverter)
        grown = grown_afresh(grown, dataset.inverter)
    return dataset.with_calibration(settled=False), grown


def calibration_results(
    dataset: Dataset, fitter: Fitter, fitted: Fitted, stopwatch: Stopwatch
) -> tuple[Dataset, SelfcalEffect | None]:
    """Return the data with the errors of their calibration, and the effect of any gains."""
    if dataset.calibration.is_idle:
        return dataset, None
    with stopwatch.step("calibrate"):
        sky = CompositeSky.of(fitter.likelihood, fitted, COMPOSITE_SELFCAL.for_results)
        if dataset.calibration.unknowns:
            dataset = with_errors_against(dataset, sky.refitted(dataset.inverter))
        if not dataset.calibration.request.selfcal:
            return dataset, None
        return dataset, selfcal_effect(dataset, sky.with_lens_held())


def _calibrate(dataset: Dataset, grown: Grown) -> tuple[Dataset, float]:
    """Return the data calibrated against the best model, and the log evidence gained."""
    sky = CompositeSky.of(grown.fitter.likelihood, grown.best, COMPOSITE_SELFCAL.for_turns)
    return calibrate_against(dataset, sky)


def grown_afresh(grown: Grown, inverter: Inverter) -> Grown:
    """Grow a source from nothing on changed data, behind each lens of `grown` and no other."""
    fitter = grown.fitter.turned_to(inverter)
    starts = [
        LensedSource(fitted.model.lenses, fitted.model.lens_entries, fitter.observed.anchors)
        for fitted in grown.fits
    ]
    return Grown(fitter, grown.request, Growth(fitter, grown.request).run(starts))
