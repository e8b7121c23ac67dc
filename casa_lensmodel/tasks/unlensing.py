"""`unlensed="auto"`: which islands of emission a lens does not account for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.start.neighbours import unlensed_candidates
from casa_lensmodel.likelihood.counterimages import REACH, images_outside
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.parametric.unlensed import Component
from casa_lensmodel.pipeline.dataset import Scene

_SHARE = 0.5


def unexplained(scene: Scene, islands: Sequence[Component], lens: Lens) -> list[Component]:
    """Those that keep most of their flux when they compete for it with the lensed source.

    Behind a true image, the source is held by the other images, and takes the flux.
    """
    if not islands:
        return []
    inverter = scene.trying(islands, scene.mask.pixels)
    assert inverter.light is not None
    solution = inverter.invert(lens, None, 0.0, "preconditioner")
    sky = scene.data.grid.cell_arcsec**2 * solution.system.plane.to_pixels(solution.rough.values)
    predicted = images_outside(inverter, solution, scene.beam).points
    found = zip(islands, inverter.light.components, inverter.light.solved(sky), strict=True)
    return [
        suspect
        for suspect, first, last in found
        if last.flux > _SHARE * first.flux
        and not (np.linalg.norm(predicted - first.place, axis=1) < 2 * scene.beam.major).any()
    ]


def far_from(scene: Scene, lens: Lens) -> list[Component]:
    """The unexplained islands that are too far from a given lens to be multiply imaged."""
    grid, mask, centre = scene.data.grid, scene.mask.pixels, np.array([lens.dra, lens.ddec])
    far = np.linalg.norm(grid.positions(np.argwhere(mask)) - centre, axis=1) > REACH * lens.thetaE
    if far.all() or not far.any():
        return []
    found = unlensed_candidates(scene.cleaned, grid)
    outer = [each for each in found if np.linalg.norm(each.place - centre) > REACH * lens.thetaE]
    return unexplained(scene, outer, lens)


def announcement(components: Sequence[Component]) -> Notice:
    places = "; ".join(f"dra={each.dra:.4g}, ddec={each.ddec:.4g}" for each in components)
    message = (
        f"The emission at {places} arcsec is modelled as not lensed; see the result's unlensed. "
        "If it is an image of the source, use unlensed='none'."
    )
    return Notice("unlensed_found", message)
