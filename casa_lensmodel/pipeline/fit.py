"""The loop of `lensfit` for the mesh: search for the lens, and again whenever the problem changes.

1. Poorly calibrated data are first calibrated against a rough lens.
2. The lens is located in the first band.
3. If islands of emission prove not to be lensed, or an automatic mask proves to leave out images,
   it is located again.
4. The calibration and the lens take turns.
5. The peak of the evidence of all bands and channels together is climbed, and gives the errors.

`composite_fit` has the loop for a composite source, and chooses between the two.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.fit import Fit
from casa_lensmodel.inference.outcome import Outcome
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.invert import Inversion, calibrate_poor_data, invert, prepare_for_lens
from casa_lensmodel.pipeline.mask_growth import with_images_in_mask
from casa_lensmodel.pipeline.registration import registered
from casa_lensmodel.pipeline.results import LensResult, is_converged, lens_result
from casa_lensmodel.pipeline.search import Basins, LensSearch
from casa_lensmodel.pipeline.selfcal import calibrate_at_lens, with_calibration_errors
from casa_lensmodel.pipeline.settings import LOOP
from casa_lensmodel.pipeline.stopwatch import Stopwatch
from casa_lensmodel.pipeline.unlensed import unexplained_islands, unlensed_notice

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FitContext:
    """What the steps of a fit share."""

    search: LensSearch
    stopwatch: Stopwatch
    # It is told of each version of the first band's data, in case the fit is interrupted.
    observer: Callable[[Dataset], None]


@dataclass(frozen=True)
class FitResult:
    """The best lens, and the source of each band behind it."""

    outcome: Outcome
    lens: LensResult
    inversions: list[Inversion]


def fit_with_mesh(
    datasets: Sequence[Dataset], context: FitContext, cube_folder: Callable[[], Path]
) -> FitResult:
    """Return the best lens for all the bands, with a source on a mesh in each."""
    with context.stopwatch.step("search"):
        fit, datasets = fit_bands(datasets, context)
        outcome = fit.outcome()
    context.search.journal.begin("products")
    return fit_result(outcome, _inversions(fit, datasets, context, cube_folder), context)


def fit_bands(datasets: Sequence[Dataset], context: FitContext) -> tuple[Fit, list[Dataset]]:
    """Return the best lens for all the bands, and their data as the fit leaves them."""
    stopwatch = context.stopwatch
    first, *others = datasets
    first = calibrate_poor_data(
        first, lambda dataset: _locate(dataset, context, blurred=True).lens, stopwatch
    )
    basins = _locate(first, context)
    if first.source.finds_unlensed:
        first, basins = _with_unlensed_islands(first, basins, context)
    if first.mask_source.may_grow:
        first, basins = _with_all_images_masked(first, basins, context)
    if not first.calibration.is_idle:
        first, basins = _calibrated(first, basins, context)
    others = [registered(dataset, basins.lens) for dataset in others]
    others = [prepare_for_lens(dataset, basins.lens, stopwatch) for dataset in others]
    fit = _complete([first, *others], basins, context.search)
    if first.calibration.is_idle:
        return fit, [first, *others]

    # The last steps of the lens may have left the calibration something to do.
    with stopwatch.step("calibrate"):
        recalibrated, gain = calibrate_at_lens(first, fit.lens, first.mean_strength)
    if abs(gain) < LOOP.calibrated_gain:
        first = first.with_calibration(settled=recalibrated.calibration.settled)
    else:
        first, basins = _calibrated(recalibrated, basins.led_by(fit.lens), context)
        fit = _complete([first, *others], basins, context.search)
    return fit, [with_calibration_errors(first, fit.lens), *others]


def _inversions(
    fit: Fit,
    datasets: Sequence[Dataset],
    context: FitContext,
    cube_folder: Callable[[], Path],
) -> list[Inversion]:
    """Invert each band behind the best lens."""
    first = datasets[0]
    # The search's own inversion serves if it was of just the first band, as one plane.
    is_of_first = len(fit.solution.parts) == 1 and fit.likelihood.main.term is first.inverter.term
    known = (fit.likelihood.main, fit.solution) if is_of_first else None
    return [
        invert(
            dataset,
            fit.lens,
            context.stopwatch,
            cube_folder,
            excursions=fit.excursions,
            known=known,
        )
        for dataset in datasets
    ]


def fit_result(outcome: Outcome, inversions: list[Inversion], context: FitContext) -> FitResult:
    """Judge whether the fit converged, and return it with the source of each band."""
    outcome = replace(outcome, remarks=[*context.search.remarks, *outcome.remarks])
    notices = [notice for inversion in inversions for notice in inversion.notices]
    is_calibrated = all(inversion.dataset.calibration.settled for inversion in inversions)
    # Gains can move the sky; they hold it where the uncalibrated data have it, on average.
    gains = inversions[0].dataset.instruments[0].gains
    lens = lens_result(
        outcome,
        context.search.setup.space,
        converged=is_converged(outcome, notices) and is_calibrated,
        evaluations=context.search.evaluations,
        logevidence=sum(inversion.source.logevidence for inversion in inversions),
        position_error=gains.position_error if gains else (0.0, 0.0),
    )
    lens = replace(lens, found_members=context.search.found_members)
    return FitResult(outcome, lens, inversions)


def _locate(dataset: Dataset, context: FitContext, *, blurred: bool = False) -> Basins:
    """Find the basins of the mesh's evidence. A `blurred` search stops at tapered data."""
    context.observer(dataset)
    return context.search.locate(dataset.inverter, dataset.mean_strength, blurred=blurred)


def _with_unlensed_islands(
    dataset: Dataset, basins: Basins, context: FitContext
) -> tuple[Dataset, Basins]:
    """Search again with the unexplained islands taken as not lensed, and keep the better result."""
    islands = unexplained_islands(dataset, basins.lens)
    if not islands:
        return dataset, basins
    try:
        with_islands = dataset.with_unlensed(islands)
        new_basins = _locate(with_islands, context)
        gain = new_basins.logevidence() - basins.logevidence()
    except EvaluationError:
        gain = 0.0
    log.info("Taking %d island(s) as not lensed gains %.0f in log evidence", len(islands), gain)
    if gain < LOOP.unlensed_gain:
        context.observer(dataset)
        context.search.turn_to(dataset.inverter)
        return dataset, basins
    return with_islands.with_notice(unlensed_notice(islands)), new_basins


def _with_all_images_masked(
    dataset: Dataset, basins: Basins, context: FitContext
) -> tuple[Dataset, Basins]:
    """Grow the mask and search again, for as long as the best lens has images outside it."""
    for _ in range(LOOP.most_mask_growths):
        best = basins.modes[0]
        solution = basins.objective.usable_near(best.vector, best.strength)[1]
        grown = with_images_in_mask(dataset, solution)
        if grown is None:
            break
        dataset = grown
        basins = _locate(dataset, context)
    return dataset, basins


def _calibrated(dataset: Dataset, basins: Basins, context: FitContext) -> tuple[Dataset, Basins]:
    """Calibrate the data and move the lens in turn, until the calibration gains little."""
    for _ in range(LOOP.most_calibrations):
        with context.stopwatch.step("calibrate"):
            dataset, gain = calibrate_at_lens(dataset, basins.lens, dataset.mean_strength)
        context.observer(dataset)
        basins = basins.followed_to(dataset.inverter)
        if abs(gain) < LOOP.calibrated_gain:
            return dataset, basins
    return dataset.with_calibration(settled=False), basins


def _complete(datasets: Sequence[Dataset], basins: Basins, search: LensSearch) -> Fit:
    """Climb to the peak, with a source for each band, and for each channel that has emission."""
    sources = []
    for dataset in datasets:
        if dataset.has_channels:
            sources += dataset.planes.for_lens_fit(dataset.inverter)
        else:
            sources.append(dataset.inverter)
    return search.complete(basins, sources, datasets[0].source.strength)
