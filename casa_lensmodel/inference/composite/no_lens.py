"""Is it a lens? The evidence for the same sky as light that no lens has bent."""

from __future__ import annotations

import numpy as np

from casa_lensmodel.inference.checks.lens_odds import NO_LENS
from casa_lensmodel.inference.composite.fitting import Fitter
from casa_lensmodel.inference.composite.growth import Growth
from casa_lensmodel.inference.composite.settings import GROWTH
from casa_lensmodel.models.source.composite.request import SourceRequest
from casa_lensmodel.models.source.composite.source import HeldLens, LensedSource


def no_lens_logevidence(fitter: Fitter, lens_logevidence: float) -> float:
    """Return the log evidence of the best sky with no lens, which rivals `lens_logevidence`.

    That sky is grown as a source is, and with the same priors. Its field and its further components
    are given up once the lens is out of their reach, so an evidence far below is a lower limit.
    """
    growth = Growth(fitter, SourceRequest(), GROWTH.max_components_with_no_lens)
    start = LensedSource(HeldLens(NO_LENS), np.zeros(0), fitter.observed.anchors)
    best = growth.without_field([start])[0]
    return growth.with_field(best, lens_logevidence - GROWTH.rival_margin).logevidence
