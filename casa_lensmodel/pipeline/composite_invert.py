"""A composite source behind a known lens: `lensinvert`, and the last step of `lensfit`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from casa_lensmodel.inference.composite import fit as composite
from casa_lensmodel.inference.composite.checks import unsettled_notice
from casa_lensmodel.inference.composite.fit import Grown
from casa_lensmodel.likelihood.composite.outside import OutsideLight
from casa_lensmodel.likelihood.composite.overlooked import overlooked_light, overlooked_notice
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.source.composite.source import HeldLens
from casa_lensmodel.pipeline.composite_selfcal import (
    calibrate_against_simple_source,
    calibrate_and_regrow,
    calibration_results,
    is_far_from_calibrated,
)
from casa_lensmodel.pipeline.composite_source import (
    CompositeSource,
    MeshRival,
    leaving_failure_to_mesh,
    mesh_rival,
)
from casa_lensmodel.pipeline.cube_free import FreePlanes, free_source
from casa_lensmodel.pipeline.cube_source import CubeSource
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.disc import DiscFit, DiscSource
from casa_lensmodel.pipeline.invert import (
    Inversion,
    inversion_of,
    invert,
    prepare_for_lens,
    with_all_images_masked,
    with_distant_islands,
)
from casa_lensmodel.pipeline.registration import registered, with_offset_errors
from casa_lensmodel.pipeline.selfcal import SelfcalEffect
from casa_lensmodel.pipeline.settings import LOOP
from casa_lensmodel.pipeline.stopwatch import Stopwatch


def invert_as_asked(
    dataset: Dataset,
    lens: Lens,
    stopwatch: Stopwatch,
    cube_folder: Callable[[], Path],
    excursions: Sequence[Sequence[Lens]],
    scales: Scales | None,
) -> Inversion:
    """Return the source that `sourcemodel` asks for, after calibrating and growing the mask."""
    with stopwatch.step("calibrate"):
        dataset = registered(dataset, lens)
    if request := dataset.source.composite:
        with leaving_failure_to_mesh(request):
            calibrated, grown = grow_behind(dataset, lens, stopwatch)
            with stopwatch.step("invert"):
                rival = mesh_rival(grown)
            if not rival.wins:
                calibrated, effect = calibration_results(
                    calibrated, grown.fitter, grown.best, stopwatch
                )
                moves = with_offset_errors(excursions, calibrated, lens)
                source = _measured(calibrated, grown, rival, moves, scales, stopwatch)
                return composite_inversion(calibrated, source, effect, stopwatch, cube_folder)
        # The mesh starts afresh, as gains that were solved against a worse model would bias it.
        dataset = dataset.with_mesh_source()
    dataset = prepare_for_lens(dataset, lens, stopwatch)
    dataset, known = with_all_images_masked(dataset, lens, stopwatch)
    return invert(dataset, lens, stopwatch, cube_folder, excursions=excursions, known=known)


def _measured(
    dataset: Dataset,
    grown: Grown,
    rival: MeshRival,
    excursions: Sequence[Sequence[Lens]],
    scales: Scales | None,
    stopwatch: Stopwatch,
) -> CompositeSource | DiscSource:
    """Measure the source that has `grown`, or the disc that starts from it."""
    if not grown.request.disc:
        with stopwatch.step("measure"):
            return CompositeSource.behind_held_lens(grown, rival, excursions, scales)
    with stopwatch.step("disc"):
        mean = CompositeSource.of(grown, grown.best, (), rival, scales)
        disc = DiscFit(dataset, grown, mean.measured)
        fitter = disc.grown.fitter
        fitted = fitter.final_fit(disc.grown.best)
        source = disc.source(fitted, composite.tracks_through(fitter, fitted, excursions), scales)
    if not fitted.settled:
        source.notices.append(unsettled_notice())
    return source


def grow_behind(dataset: Dataset, lens: Lens, stopwatch: Stopwatch) -> tuple[Dataset, Grown]:
    """Return the data, masked and calibrated, and the source that is grown on them."""
    request = dataset.source.composite
    assert request
    if is_far_from_calibrated(dataset):
        dataset, _ = calibrate_against_simple_source(
            dataset, HeldLens(lens), [np.zeros(0)], stopwatch
        )
    dataset = with_distant_islands(dataset, lens, stopwatch)
    with stopwatch.step("invert"):
        grown = composite.invert(dataset.inverter, request, lens)
        dataset, grown = calibrate_and_regrow(dataset, grown, stopwatch)
        for _ in range(LOOP.most_composite_mask_growths):
            wider = with_light_in_mask(dataset, grown)
            if wider is None:
                break
            grown = grown.followed_to(wider.inverter)
            dataset, grown = calibrate_and_regrow(wider, grown, stopwatch)
    return dataset, grown


def with_light_in_mask(dataset: Dataset, grown: Grown) -> Dataset | None:
    """Return the data with the mask grown to hold all the source's light.

    Returns None if the mask already holds it, or if it is the user's.
    """
    if not dataset.mask_source.may_grow:
        return None
    points = OutsideLight(dataset.inverter, grown.best.model, dataset.beam).for_mask
    # Only a source that can grow could fit more light, and only a good fit shows it.
    if grown.request.is_pixellated and not grown.leaves_residual:
        overlooked = overlooked_light(dataset.inverter, grown.best.evaluation, dataset.beam)
        if len(overlooked):
            points = np.vstack([points, overlooked])
            dataset = dataset.with_notice(overlooked_notice(overlooked))
    return dataset.with_points_in_mask(points)


def composite_inversion(
    dataset: Dataset,
    source: CompositeSource | DiscSource,
    effect: SelfcalEffect | None,
    stopwatch: Stopwatch,
    cube_folder: Callable[[], Path],
) -> Inversion:
    """Return the results and the warnings of a composite source."""
    planes: CubeSource | None = None
    if isinstance(source, DiscSource):
        planes = source.planes
    elif dataset.has_channels:
        with stopwatch.step("planes"):
            planes = FreePlanes(dataset, free_source(dataset, source.measured))
    inversion = inversion_of(dataset, source.measured, planes, effect, stopwatch, cube_folder)
    return replace(inversion, notices=[*inversion.notices, *source.notices])
