"""Move a fitted subhalo out of a false minimum.

A heavy subhalo makes images of its own, finer than the beam, so its cost has minima about a beam
apart. In any of them the smooth lens and the source are nearly right. So other places can be judged
without a fit, from their exact skies and a linear readjustment of all else.

A broad subhalo may also be the blur of a compact one that lies somewhere within it. A compact start
reaches the true one from one or two of its Einstein radii away.
"""

from __future__ import annotations

import itertools
import logging
import math
from dataclasses import replace
from functools import partial

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.composite.fitting import Fitted, Fitter
from casa_lensmodel.inference.composite.lenses import behind_free, space_of
from casa_lensmodel.inference.composite.settings import HOPS
from casa_lensmodel.likelihood.composite.perturbation import Perturbations
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.mass.rays import halo_deflection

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
        space = space_of(fitted.model).around(lens, [])
        try:
            moved = fitter.fit(behind_free(fitted.model, space, lens))
        except EvaluationError:
            break
        if moved.logevidence < fitted.logevidence + HOPS.least_gain:
            break
        fitted = moved
    return fitted


def compact_within(halo: Subhalo, scales: Scales | None, beam_width: float) -> list[Subhalo]:
    """Return the compact subhaloes of which a broad one may be the blur, the central one first."""
    if not ("rt" in halo.keys and halo.rt > beam_width):
        return []
    radius = HOPS.blurred_beams * beam_width
    ((deflection, _),) = halo_deflection(halo, scales, np.array([[halo.dra + radius, halo.ddec]]))
    einstein_radius = math.sqrt(HOPS.blurred_factor * radius * deflection)
    if halo.profile == "truncated":
        size = {"thetaE": einstein_radius}
    else:
        assert scales is not None
        size = {"mass": math.pi * einstein_radius**2 * scales.critical_density}
    compact = halo.changed(size | {"rt": beam_width / 2})
    if einstein_radius < beam_width:  # The hops reach far enough.
        return [compact]
    steps = itertools.product((0.0, -2 * einstein_radius, 2 * einstein_radius), repeat=2)
    return [replace(compact, dra=halo.dra + east, ddec=halo.ddec + north) for east, north in steps]


def _with_last_moved(lens: Lens, east: float, north: float) -> Lens:
    *others, last = lens.subhalos
    moved = replace(last, dra=last.dra + east, ddec=last.ddec + north)
    return replace(lens, subhalos=(*others, moved))
