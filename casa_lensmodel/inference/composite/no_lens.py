"""Is it a lens? The evidence for the same sky as light that no lens has bent."""

from __future__ import annotations

import math

import numpy as np

from casa_lensmodel.inference.checks.lens_odds import NO_LENS
from casa_lensmodel.inference.composite.fitting import Fitted, Fitter
from casa_lensmodel.inference.composite.growth import Growth
from casa_lensmodel.inference.composite.settings import GROWTH
from casa_lensmodel.models.source.composite.request import SourceRequest
from casa_lensmodel.models.source.composite.source import HeldLens, LensedSource


def sky_without_lens(
    fitter: Fitter, lens_logevidence: float, lens_chi2: float = math.inf, *, is_simple: bool = False
) -> Fitted:
    """Return the best sky with no lens, which is grown as the source of "auto" is.

    Its field and its further components are given up once `lens_logevidence` is out of their reach.
    Nor is it fitted closely while it is far above `lens_chi2`.

    A lens `is_simple` if it fits the data with no field. A field that made up a great lead of such
    a lens would need far more well-measured numbers than it has, so none is tried.
    """
    fitter = Fitter(fitter.observed.knowing(lens_chi2), fitter.journal)
    growth = Growth(fitter, SourceRequest(), GROWTH.max_components_with_no_lens)
    start = LensedSource(HeldLens(NO_LENS), np.zeros(0), fitter.observed.anchors)
    components_alone = growth.without_field([start])[0]
    if is_simple and lens_logevidence - components_alone.logevidence > GROWTH.hopeless_logodds:
        return components_alone
    return growth.with_field(components_alone, lens_logevidence - GROWTH.rival_margin)


def lens_logodds(fitter: Fitter, fitted: Fitted, request: SourceRequest) -> float:
    """Return the log Bayes factor of a fitted lens over no lens. A large one is an upper limit."""
    is_simple = fitted.model.field is None and not fitter.observed.misfits(fitted.evaluation)
    chi2 = fitted.evaluation.chi2
    unlensed = sky_without_lens(fitter, fitted.logevidence, chi2, is_simple=is_simple)
    lensed = fitted
    if not request.is_auto and fitted.logevidence < unlensed.logevidence + GROWTH.rival_margin:
        # The user's source may be too simple, which says nothing against the lens.
        flexible = Growth(fitter, SourceRequest()).run([fitted.model.without_source()])[0]
        lensed = max(fitted, flexible, key=lambda model: model.logevidence)
    return lensed.logevidence - unlensed.logevidence
