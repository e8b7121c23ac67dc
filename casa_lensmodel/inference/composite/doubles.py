"""Try the twin of a lens that makes only two images.

Two images hardly say which of them lies inside the critical curve. The lens that is reflected
through their midpoint swaps those roles, and a few components can fit behind it better than behind
the true lens. So the twin is given a whole source of its own, field and all.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, InputError
from casa_lensmodel.inference.composite.fit import Grown
from casa_lensmodel.inference.composite.growth import Growth, distinct
from casa_lensmodel.inference.composite.lenses import behind_free, space_of
from casa_lensmodel.inference.composite.settings import GROWTH
from casa_lensmodel.models.mass.images import find_images
from casa_lensmodel.models.mass.lens import Lens

log = logging.getLogger(__name__)


def with_twin_tried(grown: Grown) -> Grown:
    """Return the models, with one more that has grown behind the twin of the best lens."""
    best = grown.best
    twin = twin_of(best.model.lens, best.model.frame.centre)
    if twin is None or grown.fitter.observed.is_costly:
        return grown
    space = space_of(best.model).around(best.model.lens, [twin])
    if not _is_elsewhere(space.admitted(twin), best.model.lens):  # The user has placed the lens.
        return grown
    growth = Growth(grown.fitter, grown.request)
    empty = behind_free(best.model.without_source(), space, twin)
    try:
        rival = growth.without_field([empty])[0]
        if not _is_elsewhere(rival.model.lens, best.model.lens):
            return grown
        rival = growth.with_field(rival, best.logevidence - GROWTH.rival_margin)
    except EvaluationError:
        return grown
    gain = rival.logevidence - best.logevidence
    log.info("With its two images the other way round, the lens gains %.1f in log evidence", gain)
    return replace(grown, fits=distinct([*grown.fits, rival]))


def twin_of(lens: Lens, source: np.ndarray) -> Lens | None:
    """Return the lens that swaps the two images of a source, or None if it has more or fewer."""
    try:
        places, magnifications = find_images(lens, source)
    except InputError:  # The image is a ring.
        return None
    places = places[np.abs(magnifications) > GROWTH.faint_image * np.abs(magnifications).max()]
    if len(places) != 2:
        return None
    dra, ddec = places.sum(axis=0) - (lens.dra, lens.ddec)
    twin = lens.changed({"dra": dra, "ddec": ddec})
    return twin if _is_elsewhere(twin, lens) else None


def _is_elsewhere(lens: Lens, other: Lens) -> bool:
    distance = math.dist((lens.dra, lens.ddec), (other.dra, other.ddec))
    return distance > GROWTH.twin_distance * other.thetaE
