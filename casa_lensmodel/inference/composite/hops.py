"""Move a fitted subhalo out of a false minimum.

A heavy subhalo makes images of its own, finer than the beam, so its cost has minima about a beam
apart. In any of them the smooth lens and the source are nearly right. So other places can be judged
without a fit, from their exact skies and a linear readjustment of all else.
"""

from __future__ import annotations

import itertools
import logging
from dataclasses import replace
from functools import partial

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.composite.fitting import Fitted, Fitter
from casa_lensmodel.inference.composite.lenses import behind_free, space_of
from casa_lensmodel.inference.composite.settings import HOPS
from casa_lensmodel.likelihood.composite.perturbation import Perturbations
from casa_lensmodel.models.mass.lens import Lens

log = logging.getLogger(__name__)


def hopped(fitter: Fitter, fitted: Fitted) -> Fitted:
    """Return the best fit that the last subhalo reaches by hopping to places nearby."""
    along_axis = np.linspace(-1, 1, HOPS.places_per_axis) * HOPS.reach_beams
    offsets = itertools.product((along_axis * fitter.observed.beam.width).tolist(), repeat=2)
    hops = [partial(_with_last_moved, east=east, north=north) for east, north in offsets]
    for _ in range(HOPS.most_hops):
        responses = Perturbations(fitter.likelihood, fitted.curvature).responses(hops)
        gains = [response.whole_gain for response in responses]
        log.debug("A hop of the subhalo would gain %.1f in log evidence", max(gains))
        if max(gains) < HOPS.least_gain:
            break
        lens = hops[int(np.argmax(gains))](fitted.model.lens)
        try:
            moved = fitter.fit(behind_free(fitted.model, space_of(fitted.model), lens))
        except EvaluationError:
            break
        if moved.logevidence < fitted.logevidence + HOPS.least_gain:
            break
        fitted = moved
    return fitted


def _with_last_moved(lens: Lens, east: float, north: float) -> Lens:
    *others, last = lens.subhalos
    moved = replace(last, dra=last.dra + east, ddec=last.ddec + north)
    return replace(lens, subhalos=(*others, moved))
