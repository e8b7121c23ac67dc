"""Grow an automatic mask until it holds every image of the detected source."""

from __future__ import annotations

import numpy as np

from casa_lensmodel.likelihood.counterimages import arcs_beyond_mask, images_outside
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.pipeline.dataset import Dataset


def with_images_in_mask(dataset: Dataset, solution: Solution) -> Dataset | None:
    """Return the data with the solution's counter-images and cut-off arcs added to the mask.

    Returns None if the mask already holds them, or if it is the user's.
    """
    if not dataset.mask_source.may_grow:
        return None
    counterimages = images_outside(dataset.inverter, solution, dataset.beam).points
    cut_off_arcs = arcs_beyond_mask(dataset.inverter, solution, dataset.beam)
    return dataset.with_points_in_mask(np.vstack([counterimages, cut_off_arcs]))
