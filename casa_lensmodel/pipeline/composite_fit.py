"""The loop of `lensfit` for a composite source. It has the steps of `pipeline.fit`, for one band.

With `sourcemodel="auto"`, a source that the mesh explains better is left to the mesh.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, InputError
from casa_lensmodel.inference.checks.convergence import rival_notice
from casa_lensmodel.inference.composite import fit as composite
from casa_lensmodel.inference.composite.doubles import with_twin_tried
from casa_lensmodel.inference.composite.fit import Grown
from casa_lensmodel.inference.composite.lenses import FreeLenses
from casa_lensmodel.inference.composite.settings import GROWTH
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.starting_lenses import starting_lenses
from casa_lensmodel.models.mass.images import find_images
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.mass.rays import cast
from casa_lensmodel.models.source.parametric.unlensed import UnlensedComponent
from casa_lensmodel.pipeline.composite_invert import composite_inversion, with_light_in_mask
from casa_lensmodel.pipeline.composite_selfcal import (
    calibrate_against_simple_source,
    calibrate_and_regrow,
    calibration_results,
    grown_afresh,
    is_far_from_calibrated,
)
from casa_lensmodel.pipeline.composite_source import (
    CompositeSource,
    leaving_failure_to_mesh,
    mesh_rival,
)
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.disc import DiscFit, DiscSource
from casa_lensmodel.pipeline.fit import FitContext, FitResult, fit_result, fit_with_mesh
from casa_lensmodel.pipeline.settings import LOOP
from casa_lensmodel.pipeline.unlensed import unexplained_islands, unlensed_notice

log = logging.getLogger(__name__)


def fit_as_asked(
    datasets: Sequence[Dataset],
    context: FitContext,
    cube_folder: Callable[[], Path],
    scales: Scales | None,
) -> FitResult:
    """Return the best lens, with the source that `sourcemodel` asks for."""
    if request := datasets[0].source.composite:
        (dataset,) = datasets
        with leaving_failure_to_mesh(request):
            if result := _fit_composite(dataset, context, cube_folder, scales):
                return result
    return fit_with_mesh(datasets, context, cube_folder)


def _fit_composite(
    loaded: Dataset, context: FitContext, cube_folder: Callable[[], Path], scales: Scales | None
) -> FitResult | None:
    """Return the best lens with a composite source, or None if the mesh does better."""
    stopwatch = context.stopwatch
    with stopwatch.step("search"):
        dataset, grown = _grow(loaded, context)
    with stopwatch.step("invert"):
        rival = mesh_rival(grown)
    if rival.wins:
        log.info("The mesh explains the data better, so the lens is fitted with that")
        return None
    plan = context.search.setup.plan
    with stopwatch.step("search"):
        fit = composite.complete(
            grown, replace(plan, posterior="none") if grown.request.disc else plan
        )
    dataset, effect = calibration_results(dataset, fit.fitter, fit.fitted, stopwatch)
    context.search.journal.begin("products")
    with stopwatch.step("measure"):
        mean = CompositeSource.of(grown, fit.fitted, fit.tracks, rival, scales)
    source: CompositeSource | DiscSource = mean
    outcome = fit.outcome
    if grown.request.disc:
        with stopwatch.step("disc"):
            disc = DiscFit(dataset, grown, mean.measured)
            fit = composite.complete(disc.grown, plan, outcome.lens_logodds)
            source = disc.source(fit.fitted, fit.tracks, scales)
        # A disc is fitted behind the best lens only, so any rival of that lens still stands.
        rivals = [rival_notice() for notice in outcome.notices if notice.code == "rival_mode"]
        outcome = replace(fit.outcome, notices=[*fit.outcome.notices, *rivals])
    inversion = composite_inversion(dataset, source, effect, stopwatch, cube_folder)
    return fit_result(outcome, [inversion], context)


def _grow(dataset: Dataset, context: FitContext) -> tuple[Dataset, Grown]:
    """Return the data as the search leaves them, and the models that it has grown on them."""
    if is_far_from_calibrated(dataset):
        dataset, grown = _grow_after_first_calibration(dataset, context)
    else:
        grown = _locate(dataset, context, is_calibrated=dataset.calibration.is_idle)
    search = context.search
    first_inverter = dataset.inverter
    if dataset.calibration.is_idle:  # Otherwise the residuals may be those of the calibration.
        grown = search.with_large_galaxy(grown)
    if dataset.source.finds_unlensed:
        dataset, grown = _with_unlensed_islands(dataset, grown, context)
        if dataset.inverter is not first_inverter:
            search.allow_another_search()
    turn_to = partial(_turn_to, context=context)
    dataset, grown = calibrate_and_regrow(dataset, grown, context.stopwatch, turn_to)
    if grown.leaves_residual and not dataset.calibration.is_idle:
        # The errors of the calibration may have hidden the right lens from the search.
        grown = _locate(dataset, context, [grown.lens])
        dataset, grown = calibrate_and_regrow(dataset, grown, context.stopwatch, turn_to)
    dataset, grown = _with_mask_grown(dataset, grown, context)
    settled = grown
    if dataset.inverter is not first_inverter:
        grown = search.reconsidered(grown)
    grown = with_twin_tried(grown)
    grown = search.with_small_galaxies(search.with_large_galaxy(grown))
    if grown is settled:
        return dataset, grown
    dataset, grown = calibrate_and_regrow(dataset, grown, context.stopwatch, turn_to)
    return _with_mask_grown(dataset, grown, context)


def _with_mask_grown(dataset: Dataset, grown: Grown, context: FitContext) -> tuple[Dataset, Grown]:
    """Widen the mask until it holds the model's light, or until the search is going nowhere."""
    turn_to = partial(_turn_to, context=context)
    is_worth_searching = True
    for _ in range(LOOP.most_composite_mask_growths):
        wider = with_light_in_mask(dataset, grown)
        if wider is None:
            break
        dataset = wider
        turn_to(dataset)
        grown = grown.followed_to(dataset.inverter)
        if grown.leaves_residual and is_worth_searching:
            # The lens may be wrong, and have put light where the narrower mask could not see it.
            regrown = _locate(dataset, context, [grown.lens])
            gain = regrown.best.logevidence - grown.best.logevidence
            if gain > 0:
                grown = regrown
            if dataset.calibration.is_idle and grown.loses_to_no_lens:
                log.warning("Two searches have found no lens that beats none, so the search stops.")
                break
            if dataset.calibration.is_idle and gain < GROWTH.rival_margin:
                log.warning("A second search has found no better lens, so no more are made.")
                is_worth_searching = False
        dataset, grown = calibrate_and_regrow(dataset, grown, context.stopwatch, turn_to)
    return dataset, grown


def _grow_after_first_calibration(dataset: Dataset, context: FitContext) -> tuple[Dataset, Grown]:
    """Search with a simple source, calibrate against it, and only then grow the whole source."""
    _turn_to(dataset, context)
    setup = context.search.setup
    journal = context.search.journal
    executor = dataset.observation.executor
    objective = Objective(dataset.inverter, setup.space, None, journal, executor)
    user_lenses = [setup.plan.start] if setup.plan.start else []
    starts = starting_lenses(objective, user_lenses, setup.plan.seed)
    journal.begin("descent")
    vectors = [starts.space.vector(lens) for lens in dict.fromkeys([*starts.close, *starts.rough])]
    family = FreeLenses(starts.space)
    dataset, rough = calibrate_against_simple_source(
        dataset, family, vectors, context.stopwatch, journal
    )
    if dataset.calibration.was_poor:
        # The starts came from a mask that held sidelobes, so the search is made once more.
        return dataset, _locate(dataset, context, [rough.lens])
    _turn_to(dataset, context)
    return dataset, grown_afresh(rough, dataset.inverter)


def _locate(
    dataset: Dataset,
    context: FitContext,
    more_starts: Sequence[Lens] = (),
    *,
    is_calibrated: bool = False,
) -> Grown:
    """Search these data for the lens, from the usual starts and from `more_starts`."""
    context.observer(dataset)
    assert dataset.source.composite
    return context.search.grow(
        dataset.inverter, dataset.source.composite, more_starts, is_calibrated=is_calibrated
    )


def _turn_to(dataset: Dataset, context: FitContext) -> None:
    """Tell the observer and the journal that the fit now works on these data."""
    context.observer(dataset)
    context.search.turn_to(dataset.inverter)


def _with_unlensed_islands(
    dataset: Dataset, grown: Grown, context: FitContext
) -> tuple[Dataset, Grown]:
    """Search again with the unexplained islands taken as not lensed, and keep the better result."""
    islands = unexplained_islands(dataset, grown.lens, partial(_is_surely_lensed, dataset, grown))
    if not islands:
        return dataset, grown
    try:
        with_islands = dataset.with_unlensed(islands)
        regrown = _locate(with_islands, context, [grown.lens])
        gain = regrown.best.logevidence - grown.best.logevidence
    except EvaluationError:
        gain = -np.inf
    log.info("Taking %d island(s) as not lensed gains %.0f in log evidence", len(islands), gain)
    # A component of the source fits an island that has no counter-image about as well. But it would
    # count towards the source's flux and size, so there the island has the benefit of the doubt.
    are_single = all(_is_imaged_once(grown.lens, island) for island in islands)
    if gain < (-LOOP.unlensed_gain if are_single else LOOP.unlensed_gain):
        _turn_to(dataset, context)
        return dataset, grown
    return with_islands.with_notice(unlensed_notice(islands)), regrown


def _is_surely_lensed(dataset: Dataset, grown: Grown, island: UnlensedComponent) -> bool:
    """Say whether an island is one of a point's images, or is fitted with a counter-image."""
    for point in grown.best.model.points:
        distances = np.linalg.norm(point.images[:, :2] - island.place, axis=1)
        if point.nimages > 1 and distances.min() < 2 * dataset.beam.major:
            return True
    return not grown.leaves_residual and _has_masked_counter_image(dataset, grown.lens, island)


def _has_masked_counter_image(dataset: Dataset, lens: Lens, island: UnlensedComponent) -> bool:
    """Say whether the mask holds an island, and a counter-image too bright to be missed."""
    positions, magnifications = _images_of(lens, island)
    if len(positions) < 2:
        return False
    grid = dataset.data.grid
    own = np.linalg.norm(positions - island.place, axis=1).argmin()
    pixels = np.rint(grid.indices(positions)).astype(int)
    is_masked = ((pixels >= 0) & (pixels < grid.shape)).all(axis=1)
    is_masked[is_masked] = dataset.inverter.mask[tuple(pixels[is_masked].T)]
    if not is_masked[own]:
        return False
    own_sigma = dataset.cleaned.restored[tuple(pixels[own])] / dataset.cleaned.rms
    # A more magnified image may be resolved, and then peaks no higher.
    sigmas = own_sigma * np.minimum(np.abs(magnifications / magnifications[own]), 1.0)
    return bool(np.delete(is_masked & (sigmas > LOOP.sure_counter_image_sigma), own).any())


def _is_imaged_once(lens: Lens, island: UnlensedComponent) -> bool:
    return len(_images_of(lens, island)[0]) == 1


def _images_of(lens: Lens, island: UnlensedComponent) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions and the magnifications of the images of what lies behind an island."""
    try:
        return find_images(lens, cast(lens, island.place[None])[0])
    except InputError:  # The image is a ring.
        return np.zeros((0, 2)), np.zeros(0)
