"""Is it a lens? The evidence for the same sky as light that no lens has bent."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from casa_lensmodel.inference.checks.lens_odds import NO_LENS
from casa_lensmodel.inference.composite.fitting import Fitted, Fitter
from casa_lensmodel.inference.composite.growth import Growth
from casa_lensmodel.inference.composite.settings import GROWTH
from casa_lensmodel.models.source.composite.request import SourceRequest
from casa_lensmodel.models.source.composite.source import HeldLens, LensedSource


def lens_logodds(fitter: Fitter, fitted: Fitted, request: SourceRequest) -> float:
    """Return the log Bayes factor of a fitted lens over the best sky with no lens.

    That sky is grown as the source of "auto" is. Its field and its further components are given up
    once the lens is out of their reach, so a large factor is an upper limit.
    """
    growth = Growth(fitter, SourceRequest(), GROWTH.max_components_with_no_lens)
    start = LensedSource(HeldLens(NO_LENS), np.zeros(0), fitter.observed.anchors)
    components_alone = growth.without_field([start])[0]
    unlensed = growth.with_field(components_alone, fitted.logevidence - GROWTH.rival_margin)
    lensed = fitted
    if not request.is_auto and fitted.logevidence < unlensed.logevidence + GROWTH.rival_margin:
        # The user's source may be too simple, which says nothing against the lens.
        empty = replace(fitted.model, components=(), field=None)
        flexible = Growth(fitter, SourceRequest()).run([empty])[0]
        lensed = max(fitted, flexible, key=lambda model: model.logevidence)
    return lensed.logevidence - unlensed.logevidence
