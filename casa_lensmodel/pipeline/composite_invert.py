"""A composite source behind a known lens: `lensinvert`, and the last step of `lensfit`."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from casa_lensmodel.inference.composite import fit as composite
from casa_lensmodel.inference.composite.fit import Grown
from casa_lensmodel.likelihood.composite.outside import OutsideLight
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.pipeline.composite_source import CompositeSource, mesh_rival
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.invert import (
    Inversion,
    calibrated_for_lens,
    inversion_of,
    invert,
    with_all_images_masked,
)
from casa_lensmodel.pipeline.settings import LOOP
from casa_lensmodel.pipeline.stopwatch import Stopwatch

log = logging.getLogger(__name__)


def invert_as_asked(
    dataset: Dataset,
    lens: Lens,
    stopwatch: Stopwatch,
    cube_folder: Callable[[], Path],
    excursions: Sequence[Sequence[Lens]],
    scales: Scales | None,
) -> Inversion:
    """Return the source that `sourcemodel` asks for, within a mask that holds all its images."""
    if request := dataset.source.composite:
        with stopwatch.step("invert"):
            grown = composite.invert(dataset.inverter, request, lens)
        for _ in range(LOOP.most_mask_growths):
            wider = with_light_in_mask(dataset, grown)
            if wider is None:
                break
            dataset = calibrated_for_lens(wider, lens, stopwatch)
            with stopwatch.step("invert"):
                grown = grown.followed_to(dataset.inverter)
        with stopwatch.step("invert"):
            rival = mesh_rival(grown)
        if not rival.wins:
            with stopwatch.step("measure"):
                source = CompositeSource.behind_held_lens(grown, rival, excursions, scales)
            return composite_inversion(dataset, source, stopwatch, cube_folder)
    dataset, known = with_all_images_masked(dataset, lens, stopwatch)
    return invert(dataset, lens, stopwatch, cube_folder, excursions=excursions, known=known)


def with_light_in_mask(dataset: Dataset, grown: Grown) -> Dataset | None:
    """Return the data with all the model's light in an automatic mask, or None if it is there."""
    if not dataset.mask_source.may_grow:
        return None
    outside = OutsideLight(dataset.inverter, grown.best.model, dataset.beam)
    return dataset.with_points_in_mask(outside.for_mask)


def composite_inversion(
    dataset: Dataset, source: CompositeSource, stopwatch: Stopwatch, cube_folder: Callable[[], Path]
) -> Inversion:
    """Return the results and the warnings of a composite source."""
    inversion = inversion_of(dataset, source.measured, stopwatch, cube_folder)
    return replace(inversion, notices=[*inversion.notices, *source.notices])
